"""Searching an index for one copy: which candidates to try, in what order, and when to stop."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice

from readme_jax.explain import log
from readme_jax.imaging.geometry import Affine
from readme_jax.imaging.view import View
from readme_jax.networks.backbone import Backbone
from readme_jax.records.bindings import fingerprint
from readme_jax.records.boxes import Damaged
from readme_jax.records.record import Record
from readme_jax.tracing.identification import largest_piece
from readme_jax.tracing.index import Index
from readme_jax.tracing.landmarks import shipped_projection
from readme_jax.tracing.registration import Query, Reference, TracedCopy, placement_of, register
from readme_jax.tracing.results import Trace
from readme_jax.tracing.signings import Signings
from readme_jax.tracing.trial import Trial, rival_messages
from readme_jax.tracing.voting import Candidate, rank_candidates
from readme_jax.tracing.warping import scaling

# If the first query finds nothing, these follow, each as its pixels and its squeeze. The small one
# suits a small crop, of which the index knows only the coarse points. The others suit a slant.
FURTHER_QUERIES = ((50_000, (1, 1)), (80_000, (0.6, 1)), (80_000, (1, 0.6)))
# Candidates that are looked at, and those of them that may be registered, which is the slow step.
MAX_CANDIDATES = 40
MAX_REGISTRATIONS = 6
# Chance seldom gives this many votes. Only a few candidates with fewer are tried, and only until
# some signing has passed.
SURE_VOTES = 5
MAX_UNSURE_REGISTRATIONS = 2
# Of the records with the copy's fingerprint, so many are tried for one that the keys vouch for.
MAX_FINGERPRINT_RECORDS = 10
UPRIGHT, MIRRORED = 1, 2  # EXIF orientations
# With no mark to prove it, a likeness is reported only if it covers this much of both pictures.
MIN_LIKENESS_SHARE = 0.04
# A likeness that covers this much of the copy leaves nothing more to look for.
EXPLAINED_SHARE = 0.9


class CandidateSearch:
    """The state of one search. Use it once, in one thread."""

    def __init__(self, backbone: Backbone, signings: Signings, index: Index, view: View) -> None:
        self._backbone, self._signings, self._index = backbone, signings, index
        self._view, self._copy = view, TracedCopy(view)
        self._traces: list[Trace] = []
        self._registrations = 0
        self._placed: set[int] = set()  # pictures
        self._ruled_on: set[str] = set()  # signings that were scored where one of them passed

    def run(self) -> Trace | None:
        """Gives the largest piece that passes, or else the clearest likeness, or else None."""
        first = self._candidates(Query(self._copy))
        self._try([pair for pair in first if pair[1].votes >= SURE_VOTES])
        if not self._is_done():
            rest = [pair for pair in first if pair[1].votes < SURE_VOTES]
            for pixels, squeeze in FURTHER_QUERIES:
                rest += self._candidates(Query(self._copy, pixels, squeeze))
            self._try(_by_total_votes(rest))
        if not self._is_done():
            self._try_fingerprints()
        if passed := [each for each in self._traces if each.passed]:
            return largest_piece(passed)
        clearest = max(self._traces, key=self._likeness, default=None)
        return clearest if clearest and self._likeness(clearest) >= MIN_LIKENESS_SHARE else None

    def _is_done(self) -> bool:
        most_pixels = EXPLAINED_SHARE * self._copy.grey.size
        return any(each.passed or each.placement.area > most_pixels for each in self._traces)

    def _likeness(self, trace: Trace) -> float:
        """Gives the lesser of the shares of the copy and of the signed picture that are alike."""
        placement = trace.placement
        return min(float(placement.covered.mean()), placement.area / self._copy.grey.size)

    def _candidates(self, query: Query) -> list[tuple[Query, Candidate]]:
        probes = shipped_projection().probes(query.landmarks.descriptors)
        ranked = rank_candidates(query.landmarks, probes, self._index.hits(probes))[:MAX_CANDIDATES]
        log.debug("tracing: the candidates' votes are %s", [each.votes for each in ranked])
        return [(query, each) for each in ranked]

    def _try(self, candidates: list[tuple[Query, Candidate]]) -> None:
        """Registers candidates in turn. One that passes does not end it: there may be more."""
        unsure = 0
        for query, candidate in candidates:
            is_sure = candidate.votes >= SURE_VOTES
            if self._registrations == MAX_REGISTRATIONS or candidate.picture in self._placed:
                continue
            if not is_sure and (self._is_done() or unsure == MAX_UNSURE_REGISTRATIONS):
                continue
            group = self._index.signings(candidate.picture)
            if not group.keys() <= self._ruled_on and (record := self._first_record(group)):
                self._registrations += 1
                unsure += not is_sure
                with suppress(Damaged):
                    self._register(query, candidate, record, group)

    def _register(
        self, query: Query, candidate: Candidate, record: Record, group: dict[str, bytes | None]
    ) -> None:
        reference = Reference(record)
        to_longer_side = scaling(*reference.size / reference.size.max())
        rough = query.to_copy @ candidate.similarity @ to_longer_side
        if placement := register(self._copy, query, reference, rough):
            trial = self._trial(record, reference, group)
            self._traces.append(found := trial.at(placement))
            self._placed.add(candidate.picture)
            if found.passed:
                self._ruled_on.update(trial.messages)

    def _try_fingerprints(self) -> None:
        """Tries the copy as a whole picture, since skies and flat art have few landmarks."""
        size, rgb = self._copy.size, self._view.rgb
        for orientation, turned in ((UPRIGHT, rgb), (MIRRORED, rgb[:, ::-1])):
            near = self._signings.lookalikes(fingerprint(turned))
            if record := self._first_record(islice(near, MAX_FINGERPRINT_RECORDS)):
                whole = Affine.scaling(*size).then(Affine.turning(size, orientation)).matrix
                with suppress(Damaged):
                    found = self._trial(record, Reference(record)).at(
                        placement_of(self._copy, whole)
                    )
                    # Nothing has shown that their detail agrees, so only the mark counts here.
                    if found.passed:
                        self._traces.append(found)
                        return

    def _trial(
        self, record: Record, reference: Reference, group: dict[str, bytes | None] | None = None
    ) -> Trial:
        messages = rival_messages(self._signings, record, self._index, group)
        return Trial(self._backbone, self._signings.record, self._copy, record, reference, messages)

    def _first_record(self, mark_ids: Iterable[str]) -> Record | None:
        return next(filter(None, map(self._signings.record, mark_ids)), None)


def _by_total_votes(pairs: list[tuple[Query, Candidate]]) -> list[tuple[Query, Candidate]]:
    """Keeps each picture's best query, and puts first the pictures that all queries favour."""
    best: dict[int, tuple[Query, Candidate]] = {}
    totals = Counter[int]()
    for query, candidate in sorted(pairs, key=lambda pair: -pair[1].votes):
        best.setdefault(candidate.picture, (query, candidate))
        totals[candidate.picture] += candidate.votes - 1  # any one hit agrees with itself
    return [best[picture] for picture, _ in totals.most_common()]
