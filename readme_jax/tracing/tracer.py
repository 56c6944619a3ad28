"""Tracing a copy to the signing that it came from.

1. The index, and the store's fingerprints, propose pictures.                      `voting.py`
2. A record of each is read from the store, and checked against the keys.          `signings.py`
3. The copy is placed on that record's reference.                                  `registration.py`
4. Its cells are read there, and scored against every signing of that picture.     `scoring.py`

Looking alike never names a signing. Only the last step can.
"""

import os
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from readme_jax.explain import log
from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine
from readme_jax.imaging.view import View
from readme_jax.keys.keyring import Keyring
from readme_jax.networks.backbone import Backbone
from readme_jax.records.bindings import fingerprint
from readme_jax.records.boxes import Damaged
from readme_jax.records.places import is_url, path_text
from readme_jax.records.record import Record
from readme_jax.tracing.freshness import Freshness, index_path
from readme_jax.tracing.identification import identify, largest_piece
from readme_jax.tracing.index import Inaccessible, Index, Unusable, reading
from readme_jax.tracing.landmarks import shipped_projection
from readme_jax.tracing.messages import content_of
from readme_jax.tracing.reading import read_placed
from readme_jax.tracing.registration import Copy, Reference, placement_of, register, settle
from readme_jax.tracing.results import IndexState, Outcome, Placement, Search, Trace
from readme_jax.tracing.signings import Signings
from readme_jax.tracing.voting import Candidate, rank_candidates
from readme_jax.tracing.warping import scaling
from readme_jax.urls import without_credentials

# Candidates that are looked at, and those of them that may be registered, which is the slow step.
MAX_CANDIDATES = 40
MAX_REGISTRATIONS = 6
# Chance seldom gives this many votes. Only a few candidates with fewer are tried, and only until
# some signing has passed.
SURE_VOTES = 5
MAX_UNSURE_REGISTRATIONS = 2
# Of the records with the copy's fingerprint, so many are tried for one that the keys vouch for.
MAX_FINGERPRINT_RECORDS = 10
# With no mark to prove it, a likeness is reported only if it covers this much of both pictures.
MIN_LIKENESS_SHARE = 0.04


@dataclass(frozen=True)
class _Attempt:
    """A trace at one placement, with the ids of all the signings that were scored there."""

    trace: Trace
    scored: frozenset[str]


class Tracer:
    """Traces copies to the signings in one store. Threads may share one.

    Its methods raise `ReadmeError` if the store cannot be read, but never for a bad index.

    Args:
        records: the store's folder or URL. With None, only `identify` can find anything.
        index: the landmark index, if it is not the one in the store's folder.
        keys: only what one of these signed is ever reported. Their dates are not checked.
        backbone: the `robust` scheme's.
    """

    def __init__(
        self, records: StrPath | None, index: StrPath | None, keys: Keyring, backbone: Backbone
    ) -> None:
        place = None if records is None else path_text("records", records)
        self._backbone = backbone
        # What a user must run to bring the index up to date.
        self.indexing_command = shlex.join(
            ["readme-jax", "records", "index", without_credentials(place or "")]
            + ([] if index is None else ["--index", os.fspath(index)])
        )
        self._signings = Signings(place, keys, backbone)
        self._path: Path | None = None if place is None else index_path(place, index)
        self._freshness = Freshness(self._signings, is_folder=bool(place and not is_url(place)))

    @property
    def has_index(self) -> bool:
        """Whether there is a landmark index to search. It may still turn out to be unusable."""
        return self._path is not None and os.path.lexists(self._path)

    def trace(self, view: View) -> Search:
        """Searches the index for the signed picture that this one holds a piece of."""
        if self._path is None:
            return Search(None, IndexState.NONE)
        if not os.path.lexists(self._path):
            return Search(None, *self._freshness.without_index())
        try:
            with reading(self._path) as index:
                self._freshness.check_store(self._path, index)
                found = self._search(view, index)
                if found and found.passed:
                    return Search(found, IndexState.CURRENT)
                return Search(found, self._freshness.state(self._path, index))
        except (Unusable, Inaccessible) as problem:
            log.debug("tracing: the landmark index %s", problem)
            return Search(None, IndexState.UNUSABLE, str(problem))

    def identify(self, view: View, record: Record, homography: Array) -> Trace:
        """Scores a copy that is known to look like a record, against every signing of its picture.

        It needs no index, though one makes it quicker.

        Args:
            homography: `(3, 3)`, from the signed picture as a unit square to the view's pixels.

        Raises:
            Damaged: if the record's reference cannot be decoded.
        """
        messages = self._messages_like(record, self._lookalikes_anyway(record))
        return self._at_known_place(Copy(view), record, homography, messages).trace

    def signings_of(self, record: Record) -> list[str]:
        """Lists the ids of the signings that a copy of this record's picture is scored against."""
        messages = self._messages_like(record, self._lookalikes_anyway(record))
        own = record.statement.mark_id
        return [own, *(name for name in messages if name != own and self._signings.holds(name))]

    def _search(self, view: View, index: Index) -> Trace | None:
        copy = Copy(view)
        attempts = list(self._by_landmarks(copy, index))
        if not any(each.trace.passed for each in attempts):
            attempts += self._by_fingerprint(view, copy, index)
        traces = [each.trace for each in attempts]
        if passed := [each for each in traces if each.passed]:
            return largest_piece(passed)
        alike = [each for each in traces if _is_clear_likeness(each.placement, copy)]
        return max(alike, key=lambda each: each.placement.covered.sum(), default=None)

    def _by_landmarks(self, copy: Copy, index: Index) -> Iterator[_Attempt]:
        """Yields an attempt for each of the index's best candidates that can be registered."""
        probes = shipped_projection().probes(copy.landmarks.descriptors)
        candidates = rank_candidates(copy.landmarks, probes, index.hits(probes))[:MAX_CANDIDATES]
        log.debug("tracing: the candidates' votes are %s", [each.votes for each in candidates])
        registered, unsure, ruled_on = 0, 0, set[str]()
        for candidate in candidates:
            is_sure = candidate.votes >= SURE_VOTES
            if not is_sure and (ruled_on or unsure >= MAX_UNSURE_REGISTRATIONS):
                continue
            group = index.signings(candidate.picture)
            if group.keys() <= ruled_on or not (record := self._first_record(group)):
                continue
            attempt = self._register(copy, record, candidate, group, index)
            if attempt:
                ruled_on |= attempt.scored if attempt.trace.passed else set()
                yield attempt
            registered, unsure = registered + 1, unsure + (not is_sure)
            if registered == MAX_REGISTRATIONS:
                return

    def _register(
        self,
        copy: Copy,
        record: Record,
        candidate: Candidate,
        group: dict[str, bytes | None],
        index: Index,
    ) -> _Attempt | None:
        with suppress(Damaged):
            reference = Reference(record)
            rough = candidate.similarity @ scaling(*reference.size / reference.size.max())
            if placement := register(copy, reference, rough):
                cached = self._lookalikes(record, index) | group
                messages = self._messages_like(record, cached)
                attempt = self._score(copy, record, reference, placement, messages)
                return self._on_own_reference(copy, attempt, record, messages)
        return None

    def _by_fingerprint(self, view: View, copy: Copy, index: Index) -> Iterator[_Attempt]:
        """Tries the copy as a whole picture, since skies and flat art have few landmarks."""
        for orientation, rgb in ((1, view.rgb), (2, view.rgb[:, ::-1])):
            near = self._signings.lookalikes(fingerprint(rgb), MAX_FINGERPRINT_RECORDS)
            if record := self._first_record(near):
                whole = Affine.scaling(*copy.size).then(Affine.turning(copy.size, orientation))
                messages = self._messages_like(record, self._lookalikes(record, index))
                with suppress(Damaged):
                    reference, placement = Reference(record), placement_of(copy, whole.matrix)
                    attempt = self._score(copy, record, reference, placement, messages)
                    if attempt.trace.passed:
                        yield self._on_own_reference(copy, attempt, record, messages)
                        return

    def _at_known_place(
        self, copy: Copy, record: Record, homography: Array, messages: dict[str, bytes]
    ) -> _Attempt:
        """Scores the copy where it is said to lie, and if need be, where its detail fits best."""
        reference = Reference(record)
        attempt = self._score(copy, record, reference, placement_of(copy, homography), messages)
        if not attempt.trace.passed and (better := settle(copy, reference, homography)):
            second = self._score(copy, record, reference, better, messages)
            if second.trace.outcome is not Outcome.UNMARKED:
                return second
        return attempt

    def _score(
        self,
        copy: Copy,
        record: Record,
        reference: Reference,
        placement: Placement,
        messages: dict[str, bytes],
    ) -> _Attempt:
        readings = read_placed(self._backbone, copy, reference, placement)
        found = identify(readings, placement, record, messages, self._signings.record)
        log.debug(
            "tracing: %d cells were scored against %d signings; %s has %.1f, which is %s",
            placement.covered.sum(),
            len(messages),
            found.record.statement.mark_id,
            found.score,
            found.outcome.name.lower().replace("_", " "),
        )
        return _Attempt(found, frozenset(messages))

    def _on_own_reference(
        self, copy: Copy, attempt: _Attempt, placed_on: Record, messages: dict[str, bytes]
    ) -> _Attempt:
        """Places the copy again if its mark is a lookalike's, such as another slide of one talk.

        The outline would otherwise leave out all that the two pictures do not share.
        """
        found = attempt.trace
        names = found.record.statement.mark_id, placed_on.statement.mark_id
        if len({content_of(messages.get(name)) for name in names}) > 1:
            reference = Reference(found.record)
            if placement := settle(copy, reference, found.placement.homography):
                again = self._score(copy, found.record, reference, placement, messages)
                return again if again.trace.passed else attempt
        return attempt

    def _first_record(self, mark_ids: Iterable[str]) -> Record | None:
        return next(filter(None, map(self._signings.record, mark_ids)), None)

    def _lookalikes(self, record: Record, index: Index | None) -> dict[str, bytes | None]:
        """Gives the ids of the records that look like this one, with the index's messages.

        The store itself is asked, so that a stale or damaged index cannot hide a rival signing.
        """
        near = self._signings.lookalikes(bytes.fromhex(record.statement.fingerprint))
        return dict.fromkeys(near) | (index.messages(near) if index else {})

    def _lookalikes_anyway(self, record: Record) -> dict[str, bytes | None]:
        """Does `_lookalikes` with the index if that is usable, and otherwise without it."""
        if self._path and self.has_index:
            with suppress(Unusable, Inaccessible), reading(self._path) as index:
                return self._lookalikes(record, index)
        return self._lookalikes(record, None)

    def _messages_like(self, record: Record, cached: dict[str, bytes | None]) -> dict[str, bytes]:
        """Gives the record's own message, which need not be in the store, and the others'."""
        name = record.statement.mark_id
        own = self._signings.message_of(record, cached.get(name))
        others = self._signings.messages({n: m for n, m in cached.items() if n != name})
        return ({name: own} if own else {}) | others


def _is_clear_likeness(placement: Placement, copy: Copy) -> bool:
    return bool(
        min(placement.covered.mean(), placement.area / copy.grey.size) >= MIN_LIKENESS_SHARE
    )
