"""Embeds the `paper` scheme's watermark: a message, and a map of the errors expected in it.

The message goes in the top half of the picture (the paper's A patches), and the errors in the
bottom half (the B patches). JPEG's chroma upsampling lets a change in B leak into neighbouring
pixels of A. With this layout, that happens only along the line where the two halves meet.
"""

import io
from collections.abc import Callable

import numpy as np
from PIL import Image

from readme_jax.imaging.frame import PATCH, Array, crop, recompose
from readme_jax.networks.backbone import Backbone
from readme_jax.paper import erpa
from readme_jax.paper.dcss import OFFSETS

# The signer compresses at this JPEG quality to learn which bits will be read wrongly.
REHEARSED_QUALITY = 50


def patches_of(frame: Array) -> Array:
    """Cuts a square frame of RGB bytes into `(N, 3, 128, 128)` patches, scaled to [-1, 1]."""
    patches = crop(frame, len(frame) // PATCH) * np.float32(1 / 127.5)
    patches -= 1
    return patches


def jpeg(pixels: Array, quality: int = REHEARSED_QUALITY) -> Array:
    """Returns the pixels after saving them as a JPEG and decoding it."""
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
    """Returns the change to `frame`, in grey levels, that embeds a message and its likely errors.

    Args:
        frame: `(side, side, 3)` RGB bytes.
        message: `(patches / 2, 64)` bits, one row for each patch in the top half of the frame.
        rehearse: Given a change, returns the watermarked frame after simulated compression. The
            bits that read wrongly from it are recorded in the bottom half, by error painting
            (ERPA).
    """
    patches, half, grid = patches_of(frame), len(message), len(frame) // PATCH
    change = np.zeros_like(patches)
    change[:half] = (backbone.encode(patches[:half], message, strength) - patches[:half]) * 127.5
    errors = (backbone.decode(patches_of(rehearse(recompose(change, grid)))[:half]) > 0) ^ message
    painted = erpa.paint_patches(errors, offsets)
    change[half:] = (backbone.encode(patches[half:], painted, strength) - patches[half:]) * 127.5
    return recompose(change, grid)


def error_chances(painted_log_odds: Array, weights: erpa.ErpaWeights | None = None) -> Array:
    """Returns the probability that each message bit was read wrongly, by ERPA's decoder.

    `painted_log_odds` is what was read from the patches in which the signer recorded the expected
    errors. It and the result are `(patches, 64)`.
    """
    return erpa.decode_patches(painted_log_odds > 0, weights or erpa.shipped_weights())
