"""Writing and reading the 64×64 cells of a frame, and measuring how clearly they read."""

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
TRUSTS = (1.0, 0.6)  # factors on the log-odds: the decoder cannot always tell how noisy a copy is
SLIVERS = 6  # a cell that lacks one part in so many still reads


def frame_of(brightness: Array, box: Box | None = None) -> Array:
    """`(1024, 1024)` in [-1, 1], from grey levels. Floats, since the mark is under one level."""
    scaled = cv2.addWeighted(brightness, 1 / 127.5, brightness, 0, -1, dtype=cv2.CV_32F)
    return resample(scaled, box or (0, 0, scaled.shape[1], scaled.shape[0]), (FRAME, FRAME))


def grey_patches(frame: Array, contrast: float = 1.0) -> Array:
    """Of the frame, or of whole rows of its patches."""
    patches = frame.reshape(-1, PATCH, GRID, PATCH).swapaxes(1, 2).reshape(-1, 1, PATCH, PATCH)
    if contrast != 1:
        patches *= np.float32(contrast)
    return np.broadcast_to(patches, (len(patches), *PIXELS))


def write_cells(backbone: Backbone, patches: Array, bits: Array, strength: Array | float) -> Array:
    """The change, `(1024, 1024)` in grey levels, that makes the cells carry `(64, 64)` bits."""
    change = backbone.encode(patches, cells_to_patches(bits), strength)[:, :1] - patches[:, :1]
    change *= 127.5
    return recompose(change)[..., 0]


def mark_for(backbone: Backbone, levels: Array, bits: Array, strengths: Array) -> Array:
    """`write_cells` for a square of grey levels: 512 a side if the backbone `has_half`, or 1024."""
    if not backbone.has_half:
        return write_cells(backbone, grey_patches(levels / 127.5 - 1), bits, strengths)
    patches = _half_patches(levels)
    patches -= np.float32(127.5)
    return recompose(backbone.encode_half(patches, cells_to_patches(bits), strengths))[..., 0]


def read_cells(backbone: Backbone, frame: Array, scale: float) -> Array:
    """`(64, 64)` log-odds, for a fine or a coarse mark."""
    return patches_to_cells(read_patches(backbone, frame, scale))


def read_patches(backbone: Backbone, frame: Array, scale: float) -> Array:
    """`(patches, 64)` log-odds, of the frame or of whole rows of its patches."""
    if not backbone.has_half:
        return backbone.decode(grey_patches(frame, 1 / scale))
    half = resize(frame, (HALF, len(frame) // 2))
    half *= np.float32(127.5 / scale)
    return backbone.decode_half(_half_patches(half))


def _half_patches(half: Array) -> Array:
    side = PATCH // 2
    return half.reshape(-1, side, GRID, side).swapaxes(1, 2).reshape(-1, 1, side, side)


def cells_within(box: Box, visible: Box) -> Array:
    """`(64, 64)`, true for the cells of `box` that can be seen, but for a sliver."""
    masks = []
    for (start, end), (first, last) in ((box[1::2], visible[1::2]), (box[::2], visible[::2])):
        edges, sliver = np.linspace(start, end, CELLS + 1), (end - start) / CELLS / SLIVERS
        masks.append((edges[:-1] > first - sliver) & (edges[1:] < last + sliver))
    return np.outer(*masks)


def evidence(log_odds: Array, bits: Array) -> Array:
    """What each cell's reading says for its known bit, in bits: at most 1, below 0 if wrong."""
    return 1 - np.logaddexp(0, np.where(bits, -log_odds, log_odds)) / np.log(2)


def information(log_odds: Array, bits: Array) -> float:
    """Bits a cell. The code needs about 0.45."""
    return max(float(evidence(log_odds * trust, bits).mean()) for trust in TRUSTS)


BUSIEST = 0.12  # of the cells: sharpening, and resizing in linear light, disturb these first


def contrast_of(fine: Array) -> Array:
    """`(64, 64)`, from a picture's brightness at 512×512."""
    quarter = resize(fine, (256, 256))
    return resize(cv2.absdiff(quarter, cv2.blur(quarter, (3, 3))), (CELLS, CELLS))


def clarity_of(contrast: Array, evidence: Array) -> Clarity:
    """From those two values for each of the same cells."""
    # The busiest go by rank, since a threshold would take in all the equal cells of a blank page.
    ranked = np.argsort(contrast, axis=None, kind="stable")
    busy = evidence.ravel()[ranked[int(np.ceil((1 - BUSIEST) * (ranked.size - 1))) :]]
    return Clarity(float(evidence.mean()), float(busy.mean()))
