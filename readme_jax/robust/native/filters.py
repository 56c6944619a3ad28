"""OpenCV's resizing filters, as a few taps for each output pixel along one axis.

`jax.image.resize` has other filters, and multiplies by a dense matrix. These tables are made with
NumPy while tracing, and grow with an image's side, not its area.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from readme_jax.imaging.frame import Array

BLOCK = 32  # output pixels in one product; a larger block multiplies by more zeros


class Filter(NamedTuple):
    sources: Array  # (outputs, taps): the input pixels of each output pixel
    weights: Array  # (outputs, taps)

    def __call__(self, plane: jax.Array) -> jax.Array:
        """Resizes along the first axis: each block of output rows is one small matrix product."""
        count = len(self.sources)
        padded = (np.pad(table, ((0, -count % BLOCK), (0, 0)), "edge") for table in self)
        rows, matrices = _dense(*(table.reshape(-1, BLOCK, table.shape[1]) for table in padded))
        blocks = plane.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        product = jnp.matmul(matrices.astype(plane.dtype), blocks, precision="highest")
        return product.reshape(-1, plane.shape[1])[:count]

    def matrix(self) -> Array:
        """Dense, `(inputs, outputs)`."""
        return _dense(self.sources[None], self.weights[None])[1][0].T.astype(np.float32)

    def then(self, second: "Filter") -> "Filter":
        """One filter that does the work of both."""
        count = len(second.sources)
        sources = self.sources[second.sources].reshape(count, -1)
        weights = (self.weights[second.sources] * second.weights[..., None]).reshape(count, -1)
        return Filter(sources, weights)


def linear(length: int, count: int) -> Filter:
    sources, away = _neighbours(length, count, length / count, 1)
    return Filter(sources, 1 - away)


def cubic(length: int, count: int, end: float | None = None) -> Filter:
    """The output covers the input up to `end`, which may lie inside its last pixel."""
    sources, away = _neighbours(length, count, (end or length) / count, 2)
    near, far = (1.25 * away - 2.25) * away**2 + 1, -0.75 * (away - 1) * (away - 2) ** 2
    return Filter(sources, np.where(away < 1, near, far))


def area(length: int, count: int) -> Filter:
    """For shrinking only."""
    step = length / count
    sources, away = _neighbours(length, count, step, int(step / 2 + 1.5))
    return Filter(sources, ((step + 1) / 2 - away).clip(0, 1) / step)


def blur(length: int) -> Filter:
    """The mean of three pixels, reflected at the ends."""
    sources = sliding_window_view(np.pad(np.arange(length), 1, "reflect"), 3)
    return Filter(sources, np.full(sources.shape, 1 / 3))


def _dense(sources: Array, weights: Array) -> tuple[Array, Array]:
    """For `(blocks, outputs, taps)`: the input pixels that each block needs, and its matrix."""
    first = sources.min((1, 2))
    places = sources - first[:, None, None]
    matrices = np.zeros((*sources.shape[:2], places.max() + 1))
    blocks, outputs, _ = np.indices(sources.shape)
    np.add.at(matrices, (blocks, outputs, places), weights)
    rows = (first[:, None] + np.arange(matrices.shape[2])).clip(max=sources.max())
    return rows.astype(np.int32), matrices


def _neighbours(length: int, count: int, step: float, reach: int) -> tuple[Array, Array]:
    """The input pixels on either side of each output pixel's centre, and how far off they are."""
    centres = step * (np.arange(count)[:, None] + 0.5) - 0.5
    sources = np.floor(centres).astype(int) + np.arange(1 - reach, reach + 1)
    return sources.clip(0, length - 1), np.abs(sources - centres)
