"""The signed summary of a picture: its mean brightness and colour on a coarse grid."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box

OFFSETS = (0, 128, 128)  # added to Y, Cb and Cr, so that each lies between 0 and 255
LEVELS = 16  # equal steps between a plane's lowest and highest mean
# Format version 1 signs which of four ranges each grid cell's mean alpha is in: clear, mostly
# clear, mostly opaque or opaque. These are the edges of the ranges.
ALPHA_EDGES = np.array([0, 0.5, 127.5, 254.5, 255])


@dataclass(frozen=True)
class Plane:
    """One channel's means on a grid, quantised to 16 steps between the lowest and the highest."""

    lowest: int
    highest: int
    steps: Array  # (n, n): the step, from 0 to 15, in which each cell's mean lies

    def bounds(self) -> tuple[Array, Array]:
        """Returns two `(n, n)` arrays: the least and the most that each cell's mean can be."""
        step = (self.highest - self.lowest) / LEVELS
        return self.lowest + self.steps * step, self.lowest + (self.steps + 1) * step


@dataclass(frozen=True)
class Summary:
    planes: tuple[Plane, ...]  # Y, Cb and Cr
    # Only in format version 1: for each of 12×12 grid cells, which of the ranges between
    # `ALPHA_EDGES` its mean alpha is in.
    alpha: Array | None = None
    alpha_digest: bytes = b""  # version 1: the start of the SHA-256 of the alpha channel


class Means:
    """Computes exact means on grids over a picture, from its integral image.

    A pixel that a grid line cuts counts in proportion to its area on each side.

    Args:
        pixels: `(height, width)` or `(height, width, channels)` bytes.
        box: The box that a grid divides. It may extend beyond the pixels.
        visible: The part of `box` whose pixels count.
    """

    def __init__(self, pixels: Array, box: Box, visible: Box) -> None:
        depth = cv2.CV_32S if pixels.shape[0] * pixels.shape[1] < 1 << 23 else cv2.CV_64F
        self.table = np.atleast_3d(cv2.integral(pixels, sdepth=depth))
        self.box, self.visible = box, visible
        self._grids: dict[int, tuple[Array, Array]] = {}

    def on_grid(self, count: int) -> tuple[Array, Array]:
        """Returns the means on a grid of `count` × `count` cells, and how much of each is visible.

        The means are `(count, count, channels)`, and cover only each cell's visible part. The
        visible shares are `(count, count)`.
        """
        if count not in self._grids:
            self._grids[count] = self._on_grid(count)
        return self._grids[count]

    def _on_grid(self, count: int) -> tuple[Array, Array]:
        (left, top, right, bottom), (height, width, channels) = self.box, self.table.shape
        rows, down, heights = _cuts(top, bottom, *self.visible[1::2], count, height)
        columns, across, widths = _cuts(left, right, *self.visible[::2], count, width)
        samples = (channels * columns + np.arange(channels)[:, None]).ravel()
        corners = self.table.reshape(height, -1).take(rows, 0).take(samples, 1).astype(float)
        sums = ((down @ corners).reshape(-1, len(columns)) @ across.T).reshape(count, channels, -1)
        areas = np.outer(heights, widths)
        whole = (right - left) * (bottom - top) / count**2
        return sums.swapaxes(1, 2) / np.maximum(areas, 1e-9)[..., None], areas / whole

    def plane(self, index: int, count: int) -> tuple[Array, Array]:
        """Returns one channel's means on a square grid, and the visible share of each grid cell.

        `index` is 0, 1 or 2 for Y, Cb or Cr, and `count` is the number of cells along a side.
        """
        means, shares = self.on_grid(count)
        return means @ TO_YCBCR[index] + OFFSETS[index], shares


@lru_cache(maxsize=32)
def _cuts(
    start: float, end: float, first: float, last: float, count: int, length: int
) -> tuple[Array, Array, Array]:
    """Returns what is needed to sum `count` cells along one axis of an integral image.

    Args:
        start: Where the grid starts along that axis, as `end` is where it ends.
        first: Where the visible part starts, as `last` is where it ends.
        length: The integral image's size along that axis.

    Returns:
        The indices of the integral image's lines on either side of each cell edge; the matrix that
        turns those lines into each cell's sum; and each cell's visible length.
    """
    edges = np.linspace(start, end, count + 1).clip(first, last)
    below = np.minimum(edges.astype(int), length - 2)
    share = edges - below
    at_edges = np.hstack([np.diag(1 - share), np.diag(share)])
    return np.concatenate([below, below + 1]), at_edges[1:] - at_edges[:-1], np.diff(edges)


def planes_of(means: Means, grids: tuple[int, ...]) -> tuple[Plane, ...]:
    """Returns the quantised Y, Cb and Cr planes. `grids` gives the cells along a side of each."""
    planes = []
    for index, count in enumerate(grids):
        values = means.plane(index, count)[0].clip(0, 255)
        lowest, highest = int(np.floor(values.min())), int(np.ceil(values.max()))
        steps = (values - lowest) * LEVELS / max(highest - lowest, 1)
        planes.append(Plane(lowest, highest, np.minimum(steps.astype(int), LEVELS - 1)))
    return tuple(planes)
