"""The paper's mark: a message in the A patches, and its rehearsed errors painted in the B patches.

A is the top half of the frame and B the bottom, so that marking B can reach A's pixels, through
JPEG's colour upsampling, along one line only.
"""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image

from readme_jax.imaging.frame import PATCH, Array, crop, recompose
from readme_jax.networks.backbone import Backbone
from readme_jax.paper import erpa
from readme_jax.paper.dcss import OFFSETS

REHEARSED_QUALITY = 50


def patches_of(frame: Array) -> Array:
    """`(N, 3, 128, 128)` in [-1, 1], from a square RGB frame of bytes."""
    patches = crop(frame, len(frame) // PATCH) * np.float32(1 / 127.5)
    patches -= 1
    return patches


def jpeg(pixels: Array, quality: int = REHEARSED_QUALITY) -> Array:
    stored = io.BytesIO()
    Image.fromarray(pixels).save(stored, "JPEG", quality=quality)
    return np.asarray(Image.open(stored))


def write(
    backbone: Backbone,
    frame: Array,
    message: Array,
    rehearse: Callable[[Array], Array],
    strength: float = 0.0,
    offsets: tuple[int, ...] = OFFSETS,
) -> Array:
    """The change to `frame`, in grey levels. `rehearse` gives the frame that a change leads to."""
    patches, half, grid = patches_of(frame), len(message), len(frame) // PATCH
    change = np.zeros_like(patches)
    change[:half] = (backbone.encode(patches[:half], message, strength) - patches[:half]) * 127.5
    errors = (backbone.decode(patches_of(rehearse(recompose(change, grid)))[:half]) > 0) ^ message
    painted = erpa.paint_patches(errors, offsets)
    change[half:] = (backbone.encode(patches[half:], painted, strength) - patches[half:]) * 127.5
    return recompose(change, grid)


def error_chances(painted_log_odds: Array, weights: erpa.ErpaWeights | None = None) -> Array:
    """For each bit of the A patches, ERPA's chance that it is wrong, from the B patches."""
    return erpa.decode_patches(painted_log_odds > 0, weights or erpa.shipped_weights())
