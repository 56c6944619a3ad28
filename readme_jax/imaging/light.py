"""Reducing a picture by averaging its levels, and by averaging its light as the eye does.

The two agree in a smooth area. They differ where the picture holds a pattern that is finer than
the reduction, which the eye sees as a brighter area and a mean of levels does not see at all.
"""

import math

import cv2
import numpy as np

from readme_jax.imaging.frame import Array

STRIP = 64  # rows at a time, to stay in the cache
# sRGB's light is (level + 14) to the power of 2.4, so variance counts 1.4 times as in a square.
TOE, BEND = 14.0, 1.4
MOST_CELLS = 512  # along the longer side; no cell is then finer than the seal's bound on detail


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
    """For the same squares, the level that gives off their mean light, as floats.

    It is estimated from each square's mean and variance, which is several times as quick as
    taking every pixel through sRGB's curve. Pass the `mean_levels` if they are known.
    """
    mean = (mean_levels(pixels, factor) if levels is None else levels).astype(np.float32)
    variance = _mean_squares(pixels, factor) - mean * mean  # rounding may take it just below 0
    mean += TOE
    return np.sqrt((mean * mean + BEND * variance).clip(0)) - np.float32(TOE)


def _mean_squares(pixels: Array, factor: int) -> Array:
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
    """Completes the last squares with the pixels that halving them again and again repeats.

    A mean and a mean square that weighed those differently would give a variance that is not there.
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
    """The matrix that takes the sums of a square's columns to each channel's mean."""
    return np.tile(np.eye(channels, dtype=np.float32), (factor, 1)) / factor**2


def cell_side(size: tuple[int, int]) -> int:
    """The side, in pixels, of the squares in which a picture's fine pattern is measured."""
    return max(2, 1 << math.ceil(math.log2(max(1, max(size) / MOST_CELLS))))
