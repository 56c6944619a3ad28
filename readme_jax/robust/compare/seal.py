"""Compares a copy with the signed thumbnail (the seal), and with the bounds on finer detail."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.evidence.conditions import Grade
from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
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

# Thresholds on how far a copy's thumbnail coefficients lie outside their signed quantisation bins,
# as multiples of the tolerance for compression.
CLEARLY_OVER_RATIO = 1.3
FAR_OVER_RATIO = 2.0
MUCH_DETAIL_RATIO = 1.5  # fine detail above this multiple of its signed limit is far over it
# If more than this share of the picture has clipped, coloured edges, JPEG alone may stop the signed
# thumbnail from being recovered. The share was over 0.09 in every training copy that failed in this
# way, and it is near 0.01 in most photos.
MUCH_CLIPPED_SHARE = 0.04
# In a lossless copy, a colour coefficient counts as edited if it lies outside its signed bin by
# this many times its expected noise. Lossless copies of the training pictures stayed under 1.
MOVED_COLOUR_NOISE_UNITS = 3.0
# A place in the signed thumbnail counts as vivid if its chroma, the length of (Cb, Cr), exceeds
# this.
VIVID_CHROMA_LEVELS = 25


def check_seal(content: Content) -> Iterator[Finding]:
    """Yields one finding: whether the signed thumbnail is recovered, and how well it matches."""
    if content.claim.seal is None:
        return
    side, seal = QUANTISERS[content.claim.quantiser].side, content.seal
    if seal is None:
        yield Finding(Observation.SEAL_NOT_TRIED, side)
        return
    undone = content.filtered is not None
    if seal.bins is None:
        log.debug("seal: it stays shut")
        vivid = _much_clipped(content) or content.noise_is_magnified
        shut = Observation.VIVID_SEAL_SHUT if vivid else Observation.SEAL_SHUT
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
    elif (
        strayed > FAR_OVER_RATIO and not _much_clipped(content)
    ) or detail.max() > MUCH_DETAIL_RATIO:
        found = Observation.MUCH_NEW_DETAIL if detail.max() > 1 else Observation.SEAL_STRAYS_FAR
        cells = seal.cells_of(seal.overshoot > 1) | (detail > 1)
    elif strayed > CLEARLY_OVER_RATIO:
        found, cells = Observation.SEAL_STRAYS_CLEARLY, seal.cells_of(seal.overshoot > 1)
    else:
        found = Observation.NEW_DETAIL if detail.max() > 1 else Observation.SEAL_STRAYS
    yield Finding(found, side, cells=cells, reference=as_rgb(seal.nearest_planes()))


def detail_excess(content: Content, bins: Array) -> Array:
    """Returns `(64, 64)`: the copy's fine detail, as a multiple of the signed limit on it.

    It is 0 wherever the signed thumbnail, given as its quantised coefficients `bins`, has an edge.
    """
    assert content.claim.detail is not None
    detail = content.planes.detail * calm_blocks(QUANTISERS[content.claim.quantiser], bins)
    excess = (detail / limits_of(content.claim.detail)).max(0)
    return enlarged(_looser_at_rim(excess, content), CELLS)


def _much_clipped(content: Content) -> bool:
    """Whether compression may have clipped too many edges to recover the signed thumbnail."""
    share = content.clipped_cells.mean()
    log.debug("seal: clipping may have moved %.3f of it; much is %g", share, MUCH_CLIPPED_SHARE)
    return bool(content.view.full.coding_step and share > MUCH_CLIPPED_SHARE)


def _moved_colour(content: Content, seal: DecodedSeal) -> Array:
    """Returns a mask of the thumbnail's colour coefficients that have moved in a lossless copy.

    The usual tolerance allows for compression, so a lossless copy gets this stricter test. For
    other copies the mask is empty. Saturated colours are left out, because chroma subsampling moves
    them at any quality.
    """
    quantiser = seal.quantiser
    if content.conditions.grade < Grade.LOSSLESS:
        return np.zeros(len(seal.slack), bool)
    _, blue, red = seal.nearest_planes()
    vivid = quantiser.spread(cv2.dilate(np.hypot(blue, red), np.ones((3, 3)))) > VIVID_CHROMA_LEVELS
    strays = np.where(vivid, 0, seal.overshoot * seal.slack / seal.seen.noise)
    strays[: quantiser.side**2] = 0
    log.debug(
        "seal: colour strays by %.1f times its noise; the limit is %g",
        strays.max(),
        MOVED_COLOUR_NOISE_UNITS,
    )
    return np.asarray(strays > MOVED_COLOUR_NOISE_UNITS)


def _has_new_pattern(content: Content, bins: Array) -> bool:
    """Whether the copy has more pixel-scale texture than the signed picture can have had.

    Such texture, for example a one-pixel checkerboard, can show text that the thumbnail misses. The
    amount allowed grows with the copy's coarser detail, up to the signed bound on that detail.
    """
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
    """Returns `excess` with its outermost blocks scaled down, if the copy has a border.

    `excess` is a square map of the copy's fine detail or texture, as a multiple of its limit.
    Resizing blends a border into the picture's edge, so more is allowed there.
    """
    depth = len(excess) // BLOCKS
    inner = np.ones(np.subtract(excess.shape, 2 * depth))
    return np.asarray(
        excess / np.pad(inner, depth, constant_values=content.conditions.tolerances.seal_rim)
    )
