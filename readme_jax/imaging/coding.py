"""Measuring how coarsely a copy was compressed, by its file or by the traces in its pixels."""

import math

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture, eight_bit

BLOCK, SAMPLED = 8, 1200  # pixels along a JPEG block, and the blocks that are looked at
STEPS = np.arange(3, 41, dtype=np.float32)  # the signer itself may leave finer ones
COARSE = 8  # a file that declares this step has no need of a closer look
LEAST_COEFFICIENTS, LEAST_AGREEMENT = 30, 0.55
VIDEO_CODEC_STEP = 16  # WebP and AVIF flatten faint detail at every quality that sites use
LUMA = np.array([0.299, 0.587, 0.114], np.float32)
# The transform's lowest frequency across a block.
COSINE = (np.cos((np.arange(BLOCK) + 0.5) * np.pi / BLOCK) / 32**0.5).astype(np.float32)


def coding_step(picture: Picture) -> float:
    """JPEG's step for its lowest frequency: 2 at quality 92, 6 at 75 and 11 at 50. 0 if lossless.

    A copy that was decoded and saved again keeps the traces, unless it was resized or cropped.
    """
    source = picture.source
    if not source.lossless and not source.tables:
        return VIDEO_CODEC_STEP
    declared = source.tables[0][1] if source.tables else 0
    return float(declared if declared >= COARSE else max(declared, _traced_step(picture)))


def _traced_step(picture: Picture) -> float:
    """The largest step on whose multiples the blocks' coefficients lie (Fan and de Queiroz)."""
    coefficients = np.abs(_sampled_brightness(picture).sum(1) @ COSINE)
    nonzero = coefficients > STEPS[:, None] / 2
    agreement = (np.cos(2 * np.pi * coefficients / STEPS[:, None]) * nonzero).sum(1)
    counts = nonzero.sum(1)
    found = (counts >= LEAST_COEFFICIENTS) & (agreement > LEAST_AGREEMENT * counts)
    return float(STEPS[found].max(initial=0))


def _sampled_brightness(picture: Picture) -> Array:
    """`(blocks, 8, 8)`, evenly spread over the picture."""
    rows, columns = (side // BLOCK for side in picture.pixels.shape[:2])
    stride = max(1, math.ceil(math.sqrt(rows * columns / SAMPLED)))
    whole = picture.pixels[: rows * BLOCK, : columns * BLOCK]
    blocks = whole.reshape(rows, BLOCK, columns, BLOCK, whole.shape[2])[::stride, :, ::stride]
    samples = eight_bit(blocks).swapaxes(1, 2).astype(np.float32)
    brightness = samples @ LUMA if picture.mode == "RGB" else samples[..., 0]
    return brightness.reshape(-1, BLOCK, BLOCK)
