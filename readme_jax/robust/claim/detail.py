"""The signed bound on fine detail, so that what was calm cannot be given thin lettering."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.claim.bins import Grid

AREAS, BLOCKS = 4, 32  # along a side: an area has one bound, which each calm block in it must meet
BOUNDS = np.array([1, 1.6, 2.5, 4, 6.5, 10, 16, np.inf])  # root mean square, in grey levels


def calm_detail(fine: Array, grid: Grid, bins: Array) -> Array:
    """`(32, 32)`: detail finer than 128 px in each block that the bins show as calm, or else 0."""
    side = grid.side // 2
    finest = np.float32(1) * (bins[: 3 * side**2].reshape(3, side, side) != 0).max(0)
    busy = resize(cv2.dilate(finest, np.ones((3, 3))), (BLOCKS, BLOCKS)) > 0
    coarse = resize(resize(fine, (256, 256)), (128, 128))
    rest = fine - cv2.resize(coarse, fine.shape, interpolation=cv2.INTER_LINEAR)
    return np.where(busy, 0, np.sqrt(resize(rest * rest, (BLOCKS, BLOCKS))))


def classes_of(detail: Array) -> Array:
    """`(4, 4)`: the least bound that each area meets."""
    return np.searchsorted(BOUNDS, detail.reshape(AREAS, BLOCKS // AREAS, AREAS, -1).max((1, 3)))


def bounds_of(classes: Array) -> Array:
    return np.kron(BOUNDS[classes], np.ones((BLOCKS // AREAS,) * 2))
