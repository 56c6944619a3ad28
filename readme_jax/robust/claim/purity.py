"""Where alpha is wholly clear or wholly opaque, so that nothing faint can be written there."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box
from readme_jax.robust.claim.bins import ALPHA_GRID
from readme_jax.robust.claim.detail import BLOCKS, enlarged, most_by_area

PURE, MOST_IMPURE = 1, 6  # levels from 0 or 255: as signed, and after resizing or lossy coding
OPAQUE_BIN = round(255 / ALPHA_GRID.rulings[0].step)


def impurity(alpha: Array, box: Box, bins: Array) -> Array:
    """`(32, 32)`: how far any pixel strays, in each block that the bins show as clear or opaque."""
    most = least = alpha
    for axis, (start, end) in enumerate((box[1::2], box[::2])):
        cuts = np.linspace(start, end, BLOCKS, endpoint=False).clip(0, alpha.shape[axis] - 1)
        most = np.maximum.reduceat(most, cuts.astype(int), axis)
        least = np.minimum.reduceat(least, cuts.astype(int), axis)
    return np.select([clear_blocks(bins), _flat_blocks(bins, OPAQUE_BIN)], [most, 255 - least])


def clear_blocks(bins: Array) -> Array:
    """`(32, 32)`: the blocks that the alpha seal's bins show as clear."""
    return _flat_blocks(bins, 0)


def _flat_blocks(bins: Array, mean_bin: int) -> Array:
    edges = np.asarray(bins[: 3 * BLOCKS**2].reshape(3, BLOCKS, BLOCKS).any(0), np.uint8)
    means = enlarged(bins[-((BLOCKS // 2) ** 2) :].reshape(BLOCKS // 2, -1), BLOCKS)
    return (means == mean_bin) & (cv2.dilate(edges, np.ones((3, 3))) == 0)


def pure_areas(strays: Array) -> Array:
    """`(4, 4)`."""
    return most_by_area(strays) <= PURE
