"""Downsampling a picture in two ways: by averaging its sRGB levels, or its linear light.

The two agree in a smooth area. They differ where the picture has pixel-scale texture, such as a
halftone. The eye sees such an area as brighter than the mean of its levels.
"""

import math

import cv2
import numpy as np

from readme_jax.imaging.frame import Array

STRIP = 64  # rows that are processed at a time, so that they stay in the CPU's cache
# In sRGB, light is about proportional to (level + TOE) ** 2.4.
TOE = 14.0
# The exponent of sRGB's curve, 2.4, minus 1. It comes from the curve's second-order expansion.
VARIANCE_WEIGHT = 1.4
# Pixel-scale texture is measured in small squares, with at most this many along the picture's
# longer side. The signed bounds on fine detail use the same resolution.
MAX_CELLS = 512


def halved(pixels: Array) -> Array:
    """Means of 2×2 pixels. An odd side's last row or column is repeated."""
    odd_rows, odd_columns = pixels.shape[0] % 2, pixels.shape[1] % 2
    channels = pixels.shape[2:]
    if odd_rows or odd_columns:
        pixels = cv2.copyMakeBorder(pixels, 0, odd_rows, 0, odd_columns, cv2.BORDER_REPLICATE)
    half = cv2.resize(pixels, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return half.reshape(*half.shape[:2], *channels)


def mean_levels(pixels: Array, factor: int) -> Array:
    """Means over squares of `factor` pixels, which is a power of two."""
    for _ in range(factor.bit_length() - 1):
        pixels = halved(pixels)
    return pixels


def mean_light(pixels: Array, factor: int, levels: Array | None = None) -> Array:
    """Returns, for each square of `factor` pixels, the level that emits the square's mean light.

    It is estimated from the square's mean and variance, which is several times as quick as
    applying sRGB's curve to every pixel. Pass the `mean_levels` if they are known.
    """
    mean = (mean_levels(pixels, factor) if levels is None else levels).astype(np.float32)
    variance = _mean_squares(pixels, factor) - mean * mean  # rounding may take it just below 0
    mean += TOE
    return np.sqrt((mean * mean + VARIANCE_WEIGHT * variance).clip(0)) - np.float32(TOE)


def _mean_squares(pixels: Array, factor: int) -> Array:
    """Returns the mean of the squared levels in each square of `factor` pixels."""
    height, width, channels = pixels.shape
    columns, rows = math.ceil(width / factor), max(STRIP, factor)
    strips = []
    for top in range(0, height, rows):
        strip = _filled_out(_filled_out(pixels[top : top + rows], factor, 0), factor, 1)
        bands = strip.reshape(-1, factor, columns * factor * channels)
        squares = np.zeros(bands.shape[::2], np.float32)
        for row in range(factor):
            cv2.accumulateSquare(bands[:, row], squares)
        strips.append(squares.reshape(-1, factor * channels) @ _averaging(factor, channels))
    return np.concatenate(strips).reshape(-1, columns, channels)


def _filled_out(pixels: Array, factor: int, axis: int) -> Array:
    """Pads one axis to a multiple of `factor`, repeating the same pixels as `mean_levels` does.

    If the mean and the mean square were padded differently, the variance would be wrong there.
    """
    length = pixels.shape[axis]
    places = list(range(length - length % factor, length))
    if not places:
        return pixels
    for level in range(factor.bit_length() - 1):
        if len(places) >> level & 1:
            places += places[-(1 << level) :]
    return np.concatenate([pixels, pixels.take(places[length % factor :], axis)], axis)


def _averaging(factor: int, channels: int) -> Array:
    """Returns the matrix that turns a square's column sums into one mean for each channel."""
    return np.tile(np.eye(channels, dtype=np.float32), (factor, 1)) / factor**2


def cell_side(size: tuple[int, int]) -> int:
    """Returns the side, in pixels, of the squares over which pixel-scale texture is measured."""
    return max(2, 1 << math.ceil(math.log2(max(1, max(size) / MAX_CELLS))))
