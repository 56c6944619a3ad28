"""The signed bounds on fine detail, so that what was calm cannot be given thin lettering.

Every array here has brightness first, and then colour.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.claim.bins import Grid
from readme_jax.robust.claim.planes import Planes

AREAS, BLOCKS = 4, 32  # along a side: an area has one bound, which each calm block in it must meet
BOUNDS = np.array([[1.6, 4, 9, np.inf], [1.2, 2.8, 5.5, np.inf]])  # root mean squares, in levels
# What a copy may reach: sharpening scales the detail, and the mark and JPEG add their own.
LIMITS = np.array([[1.5], [1.2]]) * BOUNDS + [[4], [1.3]]


def calm_detail(planes: Planes, grid: Grid, bins: Array) -> Array:
    """`(2, 32, 32)`: what the thumbnail misses in each block that the bins show as calm, or 0."""
    side = grid.side // 2
    finest = np.asarray(bins[: 3 * side**2].reshape(3, side, side).any(0), np.float32)
    busy = resize(cv2.dilate(finest, np.ones((3, 3))), (BLOCKS, BLOCKS)) > 0
    light, colour = _finest_power(planes.fine), _finest_power(planes.fine_colour).sum(2)
    return np.where(busy, 0, np.sqrt([light, colour]))


def _finest_power(plane: Array) -> Array:
    """In each block, of what a grid four times as coarse would miss."""
    side = len(plane)
    coarse = resize(resize(plane, (side // 2,) * 2), (side // 4,) * 2)
    rest = plane - cv2.resize(coarse, (side, side), interpolation=cv2.INTER_LINEAR)
    return resize(rest * rest, (BLOCKS, BLOCKS))


def classes_of(detail: Array) -> Array:
    """`(2, 4, 4)`: the least bound that each area meets."""
    most = detail.reshape(2, AREAS, BLOCKS // AREAS, AREAS, -1).max((2, 4))
    return np.array(list(map(np.searchsorted, BOUNDS, most)))


def limits_of(classes: Array) -> Array:
    """`(2, 32, 32)`."""
    limits = np.take_along_axis(LIMITS[:, None], classes, 2)
    return limits.repeat(BLOCKS // AREAS, 1).repeat(BLOCKS // AREAS, 2)
