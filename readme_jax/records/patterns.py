"""Recording and checking a picture's own pixel-scale texture, such as a halftone's dots.

Such a pattern is too fine for the record's small JPEG, but the eye sees it as extra brightness. A
forger could draw on a halftone by making it stronger or weaker in places. So the record also signs
a coarse map of that extra brightness.
"""

from base64 import b64decode, b64encode

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.geometry import Affine, Placement
from readme_jax.imaging.view import FullView
from readme_jax.records.reference import png_text
from readme_jax.robust.claim.bounds import BLOCKS, enlarged

LEVELS_SIDE = 64  # the side of the signed map of the brightness that the pattern adds
LEVELS_STEP = 2  # levels are rounded to multiples of this, so that their PNG stays small
# The copy's map may differ from the signed one by `TOLERANCE_LEVELS + TOLERANCE_SHARE * level`.
TOLERANCE_LEVELS = 7.0
TOLERANCE_SHARE = 0.1
MAX_GAIN = 1.6  # the largest factor by which sharpening or enlarging may strengthen a pattern
NEIGHBOURS = np.ones((3, 3), np.uint8)


def blocks_text(blocks: Array) -> str | None:
    """Packs a `(32, 32)` mask for the statement's `patterned`. Returns None if it is empty."""
    return b64encode(np.packbits(blocks).tobytes()).decode() if blocks.any() else None


def blocks_from(text: str | None) -> Array:
    """Unpacks the statement's `patterned` to a `(32, 32)` mask."""
    bits = np.frombuffer(b64decode(text or ""), np.uint8)
    return np.unpackbits(np.resize(bits, BLOCKS**2 // 8)).reshape(BLOCKS, BLOCKS) == 1


def levels_text(full: FullView, blocks: Array) -> str | None:
    """Returns a base64 PNG of the brightness that pixel-scale texture adds in the given blocks.

    This becomes the statement's `pattern_levels`. It is None if no block is selected.
    """
    if not blocks.any():
        return None
    levels = full.on_grid(full.pattern, Affine.scaling(*full.size), LEVELS_SIDE)
    levels = levels * enlarged(blocks, LEVELS_SIDE)[..., None]
    return png_text((np.rint(levels / LEVELS_STEP) * LEVELS_STEP).clip(0, 255).astype(np.uint8))


def pattern_differs(levels: Array, blocks: Array, full: FullView, placement: Placement) -> bool:
    """Whether the pixel-scale texture in these blocks is locally stronger or weaker than signed.

    Resizing and compression change such texture by about the same factor everywhere, so the signed
    `levels` are first multiplied by the factor that fits the copy best.
    """
    chosen = enlarged(blocks, LEVELS_SIDE)
    if not chosen.any():
        return False
    signed = resize(levels, (LEVELS_SIDE, LEVELS_SIDE)).astype(np.float32)
    copy = full.on_grid(full.pattern, placement, LEVELS_SIDE)
    strong = chosen[..., None] & (signed > max(signed[chosen].max() / 2, LEVELS_STEP))
    gain = np.median(copy[strong] / signed[strong]) if strong.any() else 1.0
    expected = signed * np.float32(np.clip(gain, 0, MAX_GAIN))
    # A slight misalignment moves some texture into neighbouring entries of the map, so the
    # tolerance is larger where the map changes quickly.
    spill = cv2.morphologyEx(expected, cv2.MORPH_GRADIENT, NEIGHBOURS)
    allowed = TOLERANCE_LEVELS + TOLERANCE_SHARE * (expected + spill)
    return bool((np.abs(copy - expected) > allowed)[chosen].any())
