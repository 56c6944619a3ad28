"""The thumbnail that a seal binds, and its Haar transform."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array

# Plain means would let in fine texture, which every resize and JPEG changes; this halves the noise.
SMOOTHING = np.array([1, 3, 3, 1], np.float32) / 8
THERE_AND_BACK = np.array([3, 10, 3], np.float32) / 16
# From a 2×2 block, row by row, to its mean and its differences across, down and diagonally.
HAAR = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float32)
CORNERS = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]


def smoothed_and_halved(plane: Array) -> Array:
    """From means on a grid twice as fine to a thumbnail's plane."""
    smooth = cv2.sepFilter2D(
        plane, -1, SMOOTHING, SMOOTHING, anchor=(1, 1), borderType=cv2.BORDER_REPLICATE
    )
    return smooth[::2, ::2]


def doubled(plane: Array) -> Array:
    """Enlarges a plane to twice its side, bilinearly.

    This is four times the transpose of `smoothed_and_halved`. So of all the changes that have a
    given effect on the thumbnail, the one with least energy has this form.
    """
    return cv2.resize(plane, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)


def doubled_then_halved(plane: Array) -> Array:
    """`smoothed_and_halved(doubled(plane))`, in one step."""
    taps = THERE_AND_BACK
    return cv2.sepFilter2D(plane, -1, taps, taps, borderType=cv2.BORDER_REPLICATE)


def haar(plane: Array, levels: int) -> Array:
    """Flat: each level's three bands of differences, finest first; then the means that are left."""
    parts = []
    for _ in range(levels):
        corners = np.array([plane[corner] for corner in CORNERS])
        bands = HAAR / 4 @ corners.reshape(4, -1)
        parts.append(bands[1:].ravel())
        plane = bands[0].reshape(corners.shape[1:])
    return np.concatenate([*parts, plane.ravel()])


def from_haar(coefficients: Array, levels: int) -> Array:
    side, end = round(len(coefficients) ** 0.5) >> levels, len(coefficients)
    plane = coefficients[end - side**2 :]
    for _ in range(levels):
        bands = np.concatenate([plane.ravel(), coefficients[end - 4 * side**2 : end - side**2]])
        corners = (HAAR @ bands.reshape(4, -1)).reshape(4, side, side)
        side *= 2
        plane = np.empty((side, side), corners.dtype)
        for corner, values in zip(CORNERS, corners, strict=True):
            plane[corner] = values
    return plane
