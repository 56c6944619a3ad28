"""Where alpha is wholly clear or wholly opaque, so that nothing faint can be written there."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box
from readme_jax.robust.claim.bins import ALPHA_GRID
from readme_jax.robust.claim.detail import AREAS, BLOCKS

PURE, MOST_IMPURE = 1, 6  # levels from 0 or 255: as signed, and after resizing or lossy coding
OPAQUE_BIN = round(255 / ALPHA_GRID.rulings[0].step)


def impurity(alpha: Array, box: Box, bins: Array) -> Array:
    """`(32, 32)`: how far any pixel strays, in each block that the bins show as clear or opaque."""
    edges = np.asarray(bins[: 3 * BLOCKS**2].reshape(3, BLOCKS, BLOCKS).any(0), np.uint8)
    means = bins[-((BLOCKS // 2) ** 2) :].reshape(BLOCKS // 2, -1).repeat(2, 0).repeat(2, 1)
    most = least = alpha
    for axis, (start, end) in enumerate((box[1::2], box[::2])):
        cuts = np.linspace(start, end, BLOCKS, endpoint=False).clip(0, alpha.shape[axis] - 1)
        most = np.maximum.reduceat(most, cuts.astype(int), axis)
        least = np.minimum.reduceat(least, cuts.astype(int), axis)
    strays = np.select([means == 0, means == OPAQUE_BIN], [most, 255 - least])
    return np.where(cv2.dilate(edges, np.ones((3, 3))), 0, strays)


def pure_areas(strays: Array) -> Array:
    """`(4, 4)`."""
    return np.asarray(strays.reshape(AREAS, BLOCKS // AREAS, AREAS, -1).max((1, 3)) <= PURE)
