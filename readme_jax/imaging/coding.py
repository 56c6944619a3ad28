"""Measuring how coarsely a copy was compressed, by its file or by the traces in its pixels."""

import math

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture, eight_bit

BLOCK = 8  # the side of a JPEG block
SAMPLED_BLOCKS = 1200
# The JPEG quantisation steps to look for in a picture's pixels. Steps under 3 are left out, because
# the signer's own JPEG output may have them.
STEPS = np.arange(3, 41, dtype=np.float32)
# If a file declares a quantisation step at least this large, its pixels are not searched for the
# step of an earlier JPEG.
COARSE_STEP = 8
MIN_COEFFICIENTS = 30
# A step is accepted if its score is above this threshold. The score is 1 if every DCT coefficient
# is a multiple of the step, and about 0 if they are unrelated to it.
MIN_AGREEMENT = 0.55
# Lossy WebP and AVIF have no JPEG tables, but erase faint detail. They are treated as a JPEG with
# this quantisation step.
VIDEO_CODEC_STEP = 16
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# The DCT's basis function for the lowest horizontal frequency.
COSINE = (np.cos((np.arange(BLOCK) + 0.5) * np.pi / BLOCK) / 32**0.5).astype(np.float32)


def coding_step(picture: Picture) -> float:
    """Returns JPEG's quantisation step for its lowest frequency, or 0 for a lossless picture.

    It is 2 at quality 92, 6 at 75 and 11 at 50. An earlier JPEG's step is also found from the
    pixels, unless the copy was resized or cropped since.
    """
    source = picture.source
    if not source.lossless and not source.tables:
        return VIDEO_CODEC_STEP
    declared = source.tables[0][1] if source.tables else 0
    return float(declared if declared >= COARSE_STEP else max(declared, _step_in_pixels(picture)))


def _step_in_pixels(picture: Picture) -> float:
    """Returns the largest step of which the DCT coefficients are multiples (Fan and de Queiroz)."""
    coefficients = np.abs(_sampled_brightness(picture).sum(1) @ COSINE)
    nonzero = coefficients > STEPS[:, None] / 2
    agreement = (np.cos(2 * np.pi * coefficients / STEPS[:, None]) * nonzero).sum(1)
    counts = nonzero.sum(1)
    found = (counts >= MIN_COEFFICIENTS) & (agreement > MIN_AGREEMENT * counts)
    return float(STEPS[found].max(initial=0))


def _sampled_brightness(picture: Picture) -> Array:
    """Returns the brightness of blocks that are spread evenly over the picture, `(n, 8, 8)`."""
    rows, columns = (side // BLOCK for side in picture.pixels.shape[:2])
    stride = max(1, math.ceil(math.sqrt(rows * columns / SAMPLED_BLOCKS)))
    whole = picture.pixels[: rows * BLOCK, : columns * BLOCK]
    blocks = whole.reshape(rows, BLOCK, columns, BLOCK, whole.shape[2])[::stride, :, ::stride]
    samples = eight_bit(blocks).swapaxes(1, 2).astype(np.float32)
    brightness = samples @ LUMA if picture.mode == "RGB" else samples[..., 0]
    return brightness.reshape(-1, BLOCK, BLOCK)
