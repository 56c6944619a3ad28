"""The checks on the seal: the thumbnail's bins, and the bounds on finer detail."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.robust.claim.bounds import (
    BLOCKS,
    BOUNDS,
    UNBOUNDED,
    calm_blocks,
    enlarged,
    limits_of,
    pattern_excess,
)
from readme_jax.robust.claim.planes import as_rgb
from readme_jax.robust.claim.quantiser import QUANTISERS
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.seal_decoder import DecodedSeal
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Grade, Observation, log

# Times the slack, and the limit on detail. A copy that is less far over is only unconfirmed.
CLEARLY_OVER, FAR_OVER, FAR_MORE_DETAIL = 1.3, 2.0, 1.5
# Of the picture. Training copies whose seal JPEG had spoilt had over 0.09, and most photos 0.01.
MUCH_CLIPPED = 0.04
COLOUR_MOVED = 3.0  # noise units; lossless copies of the training pictures stayed under 1
VIVID = 25  # levels of Cb and Cr in the signed thumbnail


def check_seal(content: Content) -> Iterator[Finding]:
    if content.claim.seal is None:
        return
    side, seal = QUANTISERS[content.claim.quantiser].side, content.seal
    if seal is None:
        yield Finding(Observation.SEAL_NOT_TRIED, side)
        return
    undone = content.filtered is not None
    if seal.bins is None:
        log.debug("seal: it stays shut")
        shut = Observation.VIVID_SEAL_SHUT if _much_clipped(content) else Observation.SEAL_SHUT
        yield Finding(Observation.SEAL_FAILS_UNFILTERED if undone else shut, side)
        return
    detail, strayed, cells = detail_excess(content, seal.bins), seal.overshoot.max(), None
    log.debug(
        "seal: it opens, with %.2f of its slack used, and %.2f of its detail", strayed, detail.max()
    )
    holds = strayed <= 1 and detail.max() <= 1
    if undone:
        found = Observation.SEAL_HOLDS_UNFILTERED if holds else Observation.SEAL_FAILS_UNFILTERED
    elif holds and (moved := _moved_colour(content, seal)).any():
        found, cells = Observation.SEAL_STRAYS_CLEARLY, seal.cells_of(moved)
    elif holds:
        found = (
            Observation.NEW_PATTERN
            if _has_new_pattern(content, seal.bins)
            else Observation.SEAL_HOLDS
        )
    elif (strayed > FAR_OVER and not _much_clipped(content)) or detail.max() > FAR_MORE_DETAIL:
        found = Observation.MUCH_NEW_DETAIL if detail.max() > 1 else Observation.SEAL_STRAYS_FAR
        cells = seal.cells_of(seal.overshoot > 1) | (detail > 1)
    elif strayed > CLEARLY_OVER:
        found, cells = Observation.SEAL_STRAYS_CLEARLY, seal.cells_of(seal.overshoot > 1)
    else:
        found = Observation.NEW_DETAIL if detail.max() > 1 else Observation.SEAL_STRAYS
    yield Finding(found, side, cells=cells, reference=as_rgb(seal.nearest_planes()))


def detail_excess(content: Content, bins: Array) -> Array:
    """`(64, 64)`, above 1 where a calm block has more detail than was signed."""
    assert content.claim.detail is not None
    detail = content.planes.detail * calm_blocks(QUANTISERS[content.claim.quantiser], bins)
    excess = (detail / limits_of(content.claim.detail)).max(0)
    return enlarged(_looser_at_rim(excess, content), CELLS)


def _much_clipped(content: Content) -> bool:
    share = content.clipped_cells.mean()
    log.debug("seal: clipping may have moved %.3f of it; much is %g", share, MUCH_CLIPPED)
    return bool(content.view.full.coding_step and share > MUCH_CLIPPED)


def _moved_colour(content: Content, seal: DecodedSeal) -> Array:
    """The coefficients of colour that lie further outside their bins than a lossless copy's may.

    The slack is for compression. Halving the colour of vivid lettering moves it at any quality.
    """
    quantiser = seal.quantiser
    if content.conditions.grade < Grade.LOSSLESS:
        return np.zeros(len(seal.slack), bool)
    _, blue, red = seal.nearest_planes()
    vivid = quantiser.spread(cv2.dilate(np.hypot(blue, red), np.ones((3, 3)))) > VIVID
    strays = np.where(vivid, 0, seal.overshoot * seal.slack / seal.seen.noise)
    strays[: quantiser.side**2] = 0
    log.debug(
        "seal: colour strays by %.1f times its noise; the limit is %g", strays.max(), COLOUR_MOVED
    )
    return np.asarray(strays > COLOUR_MOVED)


def _has_new_pattern(content: Content, bins: Array) -> bool:
    """Whether a pattern is stronger than the copy's detail, and the signed bounds, can explain."""
    classes = content.claim.detail
    assert classes is not None
    calm = calm_blocks(QUANTISERS[content.claim.quantiser], bins)
    detail = np.minimum(content.planes.detail, np.where(calm, limits_of(classes, BOUNDS), np.inf))
    plain = calm & (enlarged(classes[0], BLOCKS) == 0)
    excess = pattern_excess(content.view.full, content.reading.alignment.placement, detail, plain)
    bounded = enlarged(classes.min(0), len(excess)) != UNBOUNDED
    most = _looser_at_rim(excess, content)[bounded].max(initial=0)
    log.debug("pattern: %.2f of what is allowed", most)
    return bool(most > 1)


def _looser_at_rim(excess: Array, content: Content) -> Array:
    """A border bleeds into the outermost thirty-second of the picture."""
    depth = len(excess) // BLOCKS
    inner = np.ones(np.subtract(excess.shape, 2 * depth))
    return np.asarray(excess / np.pad(inner, depth, constant_values=content.conditions.seal_rim))
