"""What a record signs about a picture's own fine pattern, such as a halftone's dots.

A pattern is finer than the reference, and the eye sees it as extra brightness. So a forger could
draw on a halftone by making its pattern stronger or weaker. The record holds the pattern's level.
"""

from base64 import b64decode, b64encode

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.geometry import Affine, Placement
from readme_jax.imaging.view import FullView
from readme_jax.records.reference import png_text
from readme_jax.robust.claim.bounds import BLOCKS, enlarged

LEVELS_SIDE = 64  # of the grid on which the pattern's level is signed
LEVELS_STEP = 2  # levels are rounded to multiples of this, so that their PNG stays small
# A copy's pattern may differ from the signed one by so many levels, and this share of it besides.
TOLERANCE_LEVELS = 7.0
TOLERANCE_SHARE = 0.1
MAX_GAIN = 1.6  # the factor by which sharpening or enlarging may strengthen a whole pattern
NEIGHBOURS = np.ones((3, 3), np.uint8)


def blocks_text(blocks: Array) -> str | None:
    """Packs a `(32, 32)` mask for the statement's `patterned`. Returns None if it is empty."""
    return b64encode(np.packbits(blocks).tobytes()).decode() if blocks.any() else None


def blocks_from(text: str | None) -> Array:
    """Unpacks the statement's `patterned` to a `(32, 32)` mask."""
    bits = np.frombuffer(b64decode(text or ""), np.uint8)
    return np.unpackbits(np.resize(bits, BLOCKS**2 // 8)).reshape(BLOCKS, BLOCKS) == 1


def levels_text(full: FullView, blocks: Array) -> str | None:
    """Returns the statement's `pattern_levels`: a PNG of the pattern in the given blocks."""
    if not blocks.any():
        return None
    levels = full.on_grid(full.pattern, Affine.scaling(*full.size), LEVELS_SIDE)
    levels = levels * enlarged(blocks, LEVELS_SIDE)[..., None]
    return png_text((np.rint(levels / LEVELS_STEP) * LEVELS_STEP).clip(0, 255).astype(np.uint8))


def pattern_differs(levels: Array, blocks: Array, full: FullView, placement: Placement) -> bool:
    """Whether the copy's pattern is locally stronger or weaker than was signed, in these blocks.

    Resizing and compression change a pattern by about the same factor everywhere, so the signed
    levels are first scaled by the factor that fits the copy best.
    """
    chosen = enlarged(blocks, LEVELS_SIDE)
    if not chosen.any():
        return False
    signed = resize(levels, (LEVELS_SIDE, LEVELS_SIDE)).astype(np.float32)
    copy = full.on_grid(full.pattern, placement, LEVELS_SIDE)
    strong = chosen[..., None] & (signed > max(signed[chosen].max() / 2, LEVELS_STEP))
    gain = np.median(copy[strong] / signed[strong]) if strong.any() else 1.0
    expected = signed * np.float32(np.clip(gain, 0, MAX_GAIN))
    # A shift of a fraction of a square carries some of the pattern into its neighbours.
    spill = cv2.morphologyEx(expected, cv2.MORPH_GRADIENT, NEIGHBOURS)
    allowed = TOLERANCE_LEVELS + TOLERANCE_SHARE * (expected + spill)
    return bool((np.abs(copy - expected) > allowed)[chosen].any())
