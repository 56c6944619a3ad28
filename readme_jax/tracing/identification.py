"""Decides which watermark a copy carries, when its picture may have been signed many times."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import cv2
import numpy as np

from readme_jax.explain import log
from readme_jax.imaging.frame import Array
from readme_jax.records.record import Record
from readme_jax.tracing.results import Identity, Registration, Trace
from readme_jax.tracing.scoring import (
    MARK_SEEN_SCORE,
    PASS_SCORE,
    cell_bits,
    is_well_ahead,
    score,
    shared_score,
)

# Two matches cover the same part of the copy if each one's outline fills at least this share of the
# convex hull of both.
SAME_PIECE_SHARE = 0.6
LOGGED_SCORES = 3


def identify(
    readings: Array,
    placement: Registration,
    lookalike: Record,
    messages: Mapping[str, bytes],
    read_record: Callable[[str], Record | None],
) -> Trace:
    """Scores the copy's watermark against each candidate signature, and returns the best match.

    A signature is named only if its score passes the threshold and is well ahead of the others.

    Args:
        readings: `(n, 64, 64)` log-odds of the watermark's bits, read in `n` ways. Each candidate
            is scored on the one that suits it best.
        lookalike: the record whose stored picture the copy was aligned with.
        messages: the bytes that each candidate's watermark carries, by `mark_id`.
        read_record: returns a candidate's record, or None if it was withdrawn.
    """
    scores = {name: score(readings, cell_bits(message)) for name, message in messages.items()}
    ranked = sorted(scores, key=lambda name: -scores[name].max())
    leaders: list[tuple[float, Record]] = []
    for name in ranked:
        its_score = float(scores[name].max())
        # Written so that a score which is not a number can never pass.
        contends = (
            not is_well_ahead(leaders[0][0], its_score) if leaders else its_score >= PASS_SCORE
        )
        if not contends:
            break
        if record := lookalike if name == lookalike.statement.mark_id else read_record(name):
            leaders.append((its_score, record))

    highest = ", ".join(f"{name} {scores[name].max():.1f}" for name in ranked[:LOGGED_SCORES])
    log.debug("tracing: scored %d signings; the highest: %s", len(ranked), highest)

    record = leaders[0][1] if leaders else lookalike
    name = record.statement.mark_id
    bits = cell_bits(messages[name]) if name in messages else None
    own_scores = scores.get(name, np.zeros(len(readings)))
    if leaders:
        identity = Identity.NAMED if len(leaders) == 1 else Identity.SEVERAL
    elif bits is not None and _shows_another_signing(readings, bits, own_scores):
        identity = Identity.OTHER_SIGNING
    else:
        identity = Identity.UNMARKED
    return Trace(
        identity=identity,
        record=record,
        rivals=tuple(rival for _, rival in leaders[1:]),
        score=float(own_scores.max()),
        placement=placement,
        log_odds=readings[own_scores.argmax()],
        bits=bits,
    )


def _shows_another_signing(readings: Array, bits: Array, own_scores: Array) -> bool:
    """Returns whether the copy has a watermark of this picture, but with a different signature.

    Some watermark bits are nearly the same each time a picture is signed, and the rest depend on
    the signature. The answer is yes if the shared bits are detected, and score at least as high as
    the signature's bits (`own_scores`). With the right signature, its bits would score higher even
    in a degraded copy, because there are more of them.
    """
    return bool(shared_score(readings, bits).max() >= max(MARK_SEEN_SCORE, own_scores.max()))


def largest_piece(passed: Sequence[Trace]) -> Trace:
    """Reduces several watermark matches to one, for the largest matched part of the copy.

    The same part can match two stored pictures, if a signed picture was cropped and signed again.
    Unless one scores well ahead, both signatures are then reported as possible sources.
    """
    largest = max(passed, key=lambda each: each.placement.area)
    same = [each for each in passed if _is_same_piece(each.placement, largest.placement)]
    best = max(same, key=lambda each: each.score)
    close = [each for each in same if not is_well_ahead(best.score, each.score)]
    rivals = {
        record.statement.mark_id: record
        for each in sorted(close, key=lambda each: -each.score)
        for record in (each.record, *each.rivals)
    }
    del rivals[best.record.statement.mark_id]
    return replace(
        best,
        identity=Identity.SEVERAL if rivals else Identity.NAMED,
        rivals=tuple(rivals.values()),
        more_pictures=len(same) < len(passed),
    )


def _is_same_piece(first: Registration, second: Registration) -> bool:
    # The hull of both stands in for their union, since OpenCV's intersection of polygons is not
    # reliable where their edges coincide.
    hull = cv2.convexHull(np.vstack([first.outline, second.outline]).astype(np.float32))
    return min(first.area, second.area) >= SAME_PIECE_SHARE * cv2.contourArea(hull)
