"""The Haar transform of the signed thumbnail, and the filters that halve and double a plane."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array

# The low-pass filter that is applied before halving a plane. Plain 2×2 means would alias fine
# texture into the thumbnail, where it acts as noise, since every resize and JPEG changes it. This
# filter removes half of that noise.
SMOOTHING_KERNEL = np.array([1, 3, 3, 1], np.float32) / 8
ROUND_TRIP_KERNEL = np.array([3, 10, 3], np.float32) / 16  # equals doubling and then halving
# Maps a 2×2 block's pixels, row by row, to their sum and their horizontal, vertical and diagonal
# differences.
HAAR = np.array([[1, 1, 1, 1], [1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]], np.float32)
CORNERS = [np.s_[row::2, column::2] for row in (0, 1) for column in (0, 1)]


def smoothed_and_halved(plane: Array) -> Array:
    """Low-pass filters a `(2n, 2n)` plane and halves it, giving an `(n, n)` thumbnail plane."""
    smooth = cv2.sepFilter2D(
        plane,
        -1,
        SMOOTHING_KERNEL,
        SMOOTHING_KERNEL,
        anchor=(1, 1),
        borderType=cv2.BORDER_REPLICATE,
    )
    return smooth[::2, ::2]


def doubled(plane: Array) -> Array:
    """Enlarges a plane to twice its side, bilinearly.

    This is four times the transpose of `smoothed_and_halved`. So of all the changes that have a
    given effect on the thumbnail, the one with least energy has this form.
    """
    return cv2.resize(plane, None, fx=2, fy=2, interpolation=cv2.INTER_LINEAR)


def doubled_then_halved(plane: Array) -> Array:
    """Returns `smoothed_and_halved(doubled(plane))`, computed more quickly with one filter."""
    taps = ROUND_TRIP_KERNEL
    return cv2.sepFilter2D(plane, -1, taps, taps, borderType=cv2.BORDER_REPLICATE)


def haar(plane: Array, levels: int) -> Array:
    """Returns the Haar wavelet coefficients of an `(n, n)` plane, as a flat array of n² values.

    Each level's three bands of differences come first, from the finest level. The means that remain
    after the last level come at the end.
    """
    parts = []
    for _ in range(levels):
        corners = np.array([plane[corner] for corner in CORNERS])
        bands = HAAR / 4 @ corners.reshape(4, -1)
        parts.append(bands[1:].ravel())
        plane = bands[0].reshape(corners.shape[1:])
    return np.concatenate([*parts, plane.ravel()])


def from_haar(coefficients: Array, levels: int) -> Array:
    """Inverts `haar`: returns the `(n, n)` plane that has these n² coefficients."""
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
