"""The signed summary of a picture: mean brightness and colour on a grid, in plain arithmetic."""

from dataclasses import dataclass
from functools import lru_cache

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box

OFFSETS = (0, 128, 128)
LEVELS = 16  # equal steps between a plane's lowest and highest mean
ALPHA_EDGES = np.array([0, 0.5, 127.5, 254.5, 255])  # clear, mostly clear, mostly opaque, opaque


@dataclass(frozen=True)
class Plane:
    lowest: int
    highest: int
    steps: Array  # (n, n), from 0 to 15

    def bounds(self) -> tuple[Array, Array]:
        step = (self.highest - self.lowest) / LEVELS
        return self.lowest + self.steps * step, self.lowest + (self.steps + 1) * step


@dataclass(frozen=True)
class Summary:
    planes: tuple[Plane, ...]
    alpha: Array | None = None  # version 1: (12, 12) classes, between ALPHA_EDGES
    alpha_digest: bytes = b""


class Means:
    """Exact means over any rectangles, counting a pixel that is cut by its share."""

    def __init__(self, pixels: Array, box: Box, visible: Box) -> None:
        depth = cv2.CV_32S if pixels.shape[0] * pixels.shape[1] < 1 << 23 else cv2.CV_64F
        self.table = np.atleast_3d(cv2.integral(pixels, sdepth=depth))
        self.box, self.visible = box, visible
        self._grids: dict[int, tuple[Array, Array]] = {}

    def on_grid(self, count: int) -> tuple[Array, Array]:
        """Each cell's mean over its visible part, and the share of it that is visible."""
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
        means, shares = self.on_grid(count)
        return means @ TO_YCBCR[index] + OFFSETS[index], shares


@lru_cache(maxsize=32)
def _cuts(
    start: float, end: float, first: float, last: float, count: int, length: int
) -> tuple[Array, Array, Array]:
    """Along one side: the table's lines by each edge, their weights in each cell, its span."""
    edges = np.linspace(start, end, count + 1).clip(first, last)
    below = np.minimum(edges.astype(int), length - 2)
    share = edges - below
    at_edges = np.hstack([np.diag(1 - share), np.diag(share)])
    return np.concatenate([below, below + 1]), at_edges[1:] - at_edges[:-1], np.diff(edges)


def planes_of(means: Means, grids: tuple[int, ...]) -> tuple[Plane, ...]:
    planes = []
    for index, count in enumerate(grids):
        values = means.plane(index, count)[0].clip(0, 255)
        lowest, highest = int(np.floor(values.min())), int(np.ceil(values.max()))
        steps = (values - lowest) * LEVELS / max(highest - lowest, 1)
        planes.append(Plane(lowest, highest, np.minimum(steps.astype(int), LEVELS - 1)))
    return tuple(planes)
