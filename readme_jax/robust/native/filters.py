"""OpenCV's resizing filters in JAX, along one axis at a time.

`jax.image.resize` would not match OpenCV's results, and multiplies by a dense matrix. Here each
output pixel is a weighted sum of a few input pixels, its taps. The tables of taps are built with
NumPy while tracing, and grow with an image's side rather than its area.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from readme_jax.imaging.frame import Array

# Resizing computes this many output pixels with each matrix product. A larger block would waste
# more time multiplying by zeros.
BLOCK_PIXELS = 32


class Filter(NamedTuple):
    sources: Array  # (outputs, taps): the input pixels of each output pixel
    weights: Array  # (outputs, taps)

    def __call__(self, plane: jax.Array) -> jax.Array:
        """Resizes along the first axis: each block of output rows is one small matrix product."""
        count = len(self.sources)
        padded = (np.pad(table, ((0, -count % BLOCK_PIXELS), (0, 0)), "edge") for table in self)
        rows, matrices = _dense(
            *(table.reshape(-1, BLOCK_PIXELS, table.shape[1]) for table in padded)
        )
        blocks = plane.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)
        product = jnp.matmul(matrices.astype(plane.dtype), blocks, precision="highest")
        return product.reshape(-1, plane.shape[1])[:count]

    def matrix(self) -> Array:
        """Returns the filter as a dense `(inputs, outputs)` matrix."""
        return _dense(self.sources[None], self.weights[None])[1][0].T.astype(np.float32)

    def then(self, second: "Filter") -> "Filter":
        """Returns one filter that equals applying this filter and then `second`."""
        count = len(second.sources)
        sources = self.sources[second.sources].reshape(count, -1)
        weights = (self.weights[second.sources] * second.weights[..., None]).reshape(count, -1)
        return Filter(sources, weights)


def linear(length: int, count: int) -> Filter:
    """Returns the filter that resizes `length` pixels to `count` by linear interpolation."""
    sources, distance = _neighbours(length, count, length / count, 1)
    return Filter(sources, 1 - distance)


def cubic(length: int, count: int, end: float | None = None) -> Filter:
    """Returns the filter that resizes `length` pixels to `count` by cubic interpolation.

    If `end` is given, the output spans the input only from 0 to `end`, which may be fractional.
    """
    sources, distance = _neighbours(length, count, (end or length) / count, 2)
    # The cubic convolution kernel with a = -0.75, as in OpenCV, within one pixel and beyond it.
    near, far = (
        (1.25 * distance - 2.25) * distance**2 + 1,
        -0.75 * (distance - 1) * (distance - 2) ** 2,
    )
    return Filter(sources, np.where(distance < 1, near, far))


def area(length: int, count: int) -> Filter:
    """Returns the filter that shrinks `length` pixels to `count` by averaging."""
    step = length / count
    sources, distance = _neighbours(length, count, step, int(step / 2 + 1.5))
    return Filter(sources, ((step + 1) / 2 - distance).clip(0, 1) / step)


def blur(length: int) -> Filter:
    """Returns the filter that averages each pixel with its two neighbours, mirroring the edges."""
    sources = sliding_window_view(np.pad(np.arange(length), 1, "reflect"), 3)
    return Filter(sources, np.full(sources.shape, 1 / 3))


def _dense(sources: Array, weights: Array) -> tuple[Array, Array]:
    """Converts `(blocks, outputs, taps)` tables to a small dense matrix for each block.

    Returns the indices of the input pixels that each block reads, and the matrices that apply to
    them.
    """
    first = sources.min((1, 2))
    places = sources - first[:, None, None]
    matrices = np.zeros((*sources.shape[:2], places.max() + 1))
    blocks, outputs, _ = np.indices(sources.shape)
    np.add.at(matrices, (blocks, outputs, places), weights)
    rows = (first[:, None] + np.arange(matrices.shape[2])).clip(max=sources.max())
    return rows.astype(np.int32), matrices


def _neighbours(length: int, count: int, step: float, reach: int) -> tuple[Array, Array]:
    """Returns the `2 * reach` input pixels nearest to each output pixel, and their distances.

    `step` is the width of an output pixel, in input pixels. Indices past an edge repeat the edge.
    """
    centres = step * (np.arange(count)[:, None] + 0.5) - 0.5
    sources = np.floor(centres).astype(int) + np.arange(1 - reach, reach + 1)
    return sources.clip(0, length - 1), np.abs(sources - centres)
