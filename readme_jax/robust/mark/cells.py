"""Embeds and reads one bit in each of a picture's 64×64 cells, and measures their readability."""

import cv2
import numpy as np

from readme_jax.imaging.frame import (
    CELLS,
    FRAME,
    GRID,
    PATCH,
    Array,
    cells_to_patches,
    patches_to_cells,
    recompose,
    resample,
    resize,
)
from readme_jax.imaging.geometry import Box
from readme_jax.networks.backbone import PIXELS, Backbone
from readme_jax.robust.claim.fields import Clarity

HALF = FRAME // 2
# The log-odds are multiplied by each of these factors, and the one that gives the most information
# is used. 0.6 corrects a decoder that is overconfident because a copy is noisier than it looks.
TRUSTS = (1.0, 0.6)
CUT_TOLERANCE_DIVISOR = 6  # a cell still reads with a sixth of its side cut off
# Readability is also measured separately on this share of the cells, those with the most contrast.
# Sharpening, and resizing in linear light, disturb them first.
BUSY_CELL_SHARE = 0.12


def frame_of(brightness: Array, box: Box | None = None) -> Array:
    """Resamples a box of grey levels to the networks' input: a `(1024, 1024)` frame in [-1, 1].

    The box defaults to the whole picture. The frame is kept in floats, because the mark is often
    fainter than one grey level.
    """
    scaled = cv2.addWeighted(brightness, 1 / 127.5, brightness, 0, -1, dtype=cv2.CV_32F)
    return resample(scaled, box or (0, 0, scaled.shape[1], scaled.shape[0]), (FRAME, FRAME))


def grey_patches(frame: Array, contrast: float = 1.0) -> Array:
    """Cuts a frame, or whole rows of its patches, into `(n, 3, 128, 128)` inputs for a network.

    The three channels are equal, and the values are multiplied by `contrast`.
    """
    patches = frame.reshape(-1, PATCH, GRID, PATCH).swapaxes(1, 2).reshape(-1, 1, PATCH, PATCH)
    if contrast != 1:
        patches *= np.float32(contrast)
    return np.broadcast_to(patches, (len(patches), *PIXELS))


def write_cells(backbone: Backbone, patches: Array, bits: Array, strength: Array | float) -> Array:
    """Returns the `(1024, 1024)` change, in grey levels, that makes the cells carry `bits`.

    Args:
        patches: `(64, 3, 128, 128)`, from `grey_patches`.
        bits: `(64, 64)`, one for each cell.
        strength: The encoder's strength: one for all patches, or `(64,)`.
    """
    change = backbone.encode(patches, cells_to_patches(bits), strength)[:, :1] - patches[:, :1]
    change *= 127.5
    return recompose(change)[..., 0]


def mark_for(backbone: Backbone, levels: Array, bits: Array, strengths: Array) -> Array:
    """Returns the change that makes a square of grey levels carry `(64, 64)` bits.

    The square and the change are 512 pixels a side if the backbone has a half-resolution form, and
    1024 otherwise. `strengths` is `(64,)`, one for each patch.
    """
    if not backbone.has_half:
        return write_cells(backbone, grey_patches(levels / 127.5 - 1), bits, strengths)
    patches = _half_patches(levels)
    patches -= np.float32(127.5)
    return recompose(backbone.encode_half(patches, cells_to_patches(bits), strengths))[..., 0]


def read_cells(backbone: Backbone, frame: Array, scale: float) -> Array:
    """Returns the `(64, 64)` log-odds that each cell of a `(1024, 1024)` frame holds a 1.

    `scale` is the watermark's amplitude: the signer's quantisation step times any later change of
    contrast. The frame is divided by it before decoding.
    """
    return patches_to_cells(read_patches(backbone, frame, scale))


def read_patches(backbone: Backbone, frame: Array, scale: float) -> Array:
    """Returns `(patches, 64)` log-odds for a frame, or for whole rows of its patches."""
    if not backbone.has_half:
        return backbone.decode(grey_patches(frame, 1 / scale))
    half = resize(frame, (HALF, len(frame) // 2))
    half *= np.float32(127.5 / scale)
    return backbone.decode_half(_half_patches(half))


def _half_patches(half: Array) -> Array:
    """Cuts a half-resolution frame, 512 pixels wide, into `(n, 1, 64, 64)` patches."""
    side = PATCH // 2
    return half.reshape(-1, side, GRID, side).swapaxes(1, 2).reshape(-1, 1, side, side)


def cells_within(box: Box, visible: Box) -> Array:
    """Returns a `(64, 64)` mask of the cells of `box` that lie almost wholly inside `visible`."""
    masks = []
    for (start, end), (first, last) in ((box[1::2], visible[1::2]), (box[::2], visible[::2])):
        edges, sliver = (
            np.linspace(start, end, CELLS + 1),
            (end - start) / CELLS / CUT_TOLERANCE_DIVISOR,
        )
        masks.append((edges[:-1] > first - sliver) & (edges[1:] < last + sliver))
    return np.outer(*masks)


def evidence(log_odds: Array, bits: Array) -> Array:
    """Returns the information, in bits, that each cell's log-odds give about its true bit.

    It is near 1 for a confident right reading, 0 for no opinion, and negative for a wrong one.
    """
    return 1 - np.logaddexp(0, np.where(bits, -log_odds, log_odds)) / np.log(2)


def information(log_odds: Array, bits: Array) -> float:
    """Returns the mean `evidence` in bits per cell, at the best of the factors in `TRUSTS`.

    The error-correcting code needs about 0.45 to decode.
    """
    return max(float(evidence(log_odds * trust, bits).mean()) for trust in TRUSTS)


def contrast_of(fine: Array) -> Array:
    """Returns each cell's local contrast, `(64, 64)`, from `(512, 512)` grey levels."""
    quarter = resize(fine, (256, 256))
    return resize(cv2.absdiff(quarter, cv2.blur(quarter, (3, 3))), (CELLS, CELLS))


def clarity_of(contrast: Array, evidence: Array) -> Clarity:
    """Returns the watermark's mean information per cell: overall, and where contrast is highest.

    `contrast` and `evidence` hold one value for each of the same cells.
    """
    # The cells with most contrast are picked by rank. A percentile threshold would select every
    # cell of a blank page, where all contrasts are equal.
    ranked = np.argsort(contrast, axis=None, kind="stable")
    busy = evidence.ravel()[ranked[int(np.ceil((1 - BUSY_CELL_SHARE) * (ranked.size - 1))) :]]
    return Clarity(float(evidence.mean()), float(busy.mean()))
