"""The thumbnail that a seal binds, and its Haar transform."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array

# Plain means would let in fine texture, which every resize and JPEG changes; this halves the noise.
SMOOTHING = np.array([1, 3, 3, 1], np.float32) / 8
# From a 2×2 block, row by row, to its mean and its differences across, down and diagonally.
HAAR = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float32)


def halved(plane: Array) -> Array:
    """From means on a grid twice as fine to a thumbnail's plane."""
    smooth = cv2.sepFilter2D(
        plane, -1, SMOOTHING, SMOOTHING, anchor=(1, 1), borderType=cv2.BORDER_REPLICATE
    )
    return smooth[::2, ::2]


def doubled(plane: Array) -> Array:
    """The transpose of `halved`, times four: of all changes with some effect, the faintest."""
    return cv2.resize(plane, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)


def haar(plane: Array, levels: int) -> Array:
    """Flat: each level's three bands of differences, finest first; then the means that are left."""
    parts = []
    for _ in range(levels):
        side = len(plane) // 2
        bands = HAAR / 4 @ plane.reshape(side, 2, side, 2).transpose(1, 3, 0, 2).reshape(4, -1)
        parts.append(bands[1:].ravel())
        plane = bands[0].reshape(side, side)
    return np.concatenate([*parts, plane.ravel()])


def from_haar(coefficients: Array, levels: int) -> Array:
    side, end = round(len(coefficients) ** 0.5) >> levels, len(coefficients)
    plane = coefficients[end - side**2 :]
    for _ in range(levels):
        bands = np.concatenate([plane.ravel(), coefficients[end - 4 * side**2 : end - side**2]])
        blocks = (HAAR @ bands.reshape(4, -1)).reshape(2, 2, side, side)
        side *= 2
        plane = blocks.transpose(2, 0, 3, 1).reshape(side, side)
    return plane
