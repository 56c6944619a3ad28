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

# Further keypoint searches to try if the first finds nothing, as (pixel count, (width factor,
# height factor)). The low-resolution one suits a small crop, for which the index has only coarse
# keypoints. The squeezed ones suit a picture that was photographed at an angle.
FURTHER_QUERIES = ((50_000, (1, 1)), (80_000, (0.6, 1)), (80_000, (1, 0.6)))
# The most candidate pictures kept from one lookup, and the most that a whole search aligns with the
# copy. Alignment is the slow step.
MAX_CANDIDATES = 40
MAX_REGISTRATIONS = 6
# A candidate picture with at least `SURE_VOTES` consistent keypoint matches is seldom a
# coincidence. Of the weaker candidates, at most `MAX_UNSURE_REGISTRATIONS` are aligned, and only
# while the search has found no match.
SURE_VOTES = 5
MAX_UNSURE_REGISTRATIONS = 2
# The most records with a similar perceptual hash that are read to find one signed by a trusted key.
MAX_FINGERPRINT_RECORDS = 10
UPRIGHT, MIRRORED = 1, 2  # EXIF orientations
# If no watermark matches, a visual match is reported only if it covers this share of both pictures.
MIN_LIKENESS_SHARE = 0.04
# A candidate with fewer than `SURE_VOTES` must also cover this much of the copy.
MIN_UNSURE_LIKENESS_SHARE = 0.5
# The search stops once a visual match covers this share of the copy.
EXPLAINED_SHARE = 0.9


class CandidateSearch:
    """The state of one search. Use it once, in one thread."""

    def __init__(self, backbone: Backbone, signings: Signings, index: Index, view: View) -> None:
        self._backbone, self._signings, self._index = backbone, signings, index
        self._view, self._copy = view, TracedCopy(view)
        self._traces: list[Trace] = []
        self._registrations = 0
        self._placed: set[int] = set()  # the numbers of the pictures that have been aligned
        # The ids of the records that were scored during a successful watermark match. A candidate
        # picture is skipped if all of its records are in this set.
        self._ruled_on: set[str] = set()

    def run(self) -> Trace | None:
        """Runs the search, and returns the match that covers the largest part of the copy.

        If no watermark matches, it returns the best merely visual match, or None if there is none.
        """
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
        """Returns the matched area's share of the copy or the signed picture, whichever is less."""
        placement = trace.placement
        return min(float(placement.covered.mean()), placement.area / self._copy.grey.size)

    def _candidates(self, query: Query) -> list[tuple[Query, Candidate]]:
        probes = shipped_projection().probes(query.landmarks.descriptors)
        ranked = rank_candidates(query.landmarks, probes, self._index.hits(probes))[:MAX_CANDIDATES]
        log.debug("tracing: the candidates' votes are %s", [each.votes for each in ranked])
        return [(query, each) for each in ranked]

    def _try(self, candidates: list[tuple[Query, Candidate]]) -> None:
        """Aligns and scores each candidate. It goes on after a match, as a collage has several."""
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
            found = trial.at(placement)
            # With few votes, a small part of an unrelated picture can line up by chance.
            is_large = placement.area >= MIN_UNSURE_LIKENESS_SHARE * self._copy.grey.size
            if found.passed or is_large or candidate.votes >= SURE_VOTES:
                self._traces.append(found)
            self._placed.add(candidate.picture)
            if found.passed:
                self._ruled_on.update(trial.messages)

    def _try_fingerprints(self) -> None:
        """Looks the whole copy up by perceptual hash, as skies and flat art have few keypoints."""
        size, rgb = self._copy.size, self._view.rgb
        for orientation, turned in ((UPRIGHT, rgb), (MIRRORED, rgb[:, ::-1])):
            near = self._signings.lookalikes(fingerprint(turned))
            if record := self._first_record(islice(near, MAX_FINGERPRINT_RECORDS)):
                whole = Affine.scaling(*size).then(Affine.turning(size, orientation)).matrix
                with suppress(Damaged):
                    found = self._trial(record, Reference(record)).at(
                        placement_of(self._copy, whole)
                    )
                    # A similar hash is weak evidence, so keep it only if the watermark matches.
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
    """Returns each stored picture's best candidate, the most promising picture first.

    Pictures are ranked by their consistent keypoint matches (`votes`), summed over all queries.
    """
    best: dict[int, tuple[Query, Candidate]] = {}
    totals = Counter[int]()
    for query, candidate in sorted(pairs, key=lambda pair: -pair[1].votes):
        best.setdefault(candidate.picture, (query, candidate))
        # One match is subtracted, since a single match is always consistent with itself.
        totals[candidate.picture] += candidate.votes - 1
    return [best[picture] for picture, _ in totals.most_common()]
