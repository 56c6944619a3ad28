"""From an image to its frame, and from a change back to the image, as `imaging/` does them.

An image is `(H, W, 3)`: uint8, or float in [0, 1]. The view is not rounded to whole levels as it is
there, so that reading has a gradient.
"""

from functools import reduce
from operator import add

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from readme_jax.imaging.change import PROBE_SIDE, RARELY_CLIPPED
from readme_jax.imaging.frame import FRAME
from readme_jax.imaging.view import WORKING_SIDE, reduction
from readme_jax.robust.native.filters import Filter, area, blur, cubic, linear
from readme_jax.robust.native.network import patch_first, patch_last

LUMA = (0.299, 0.587, 0.114)
PROBE_STEP = 2  # levels
LEAST_RESPONSE = 0.5  # so a change is at most doubled where channels are clipped


def half_frame(image: Array, kind: DTypeLike) -> Array:
    """The frame at half resolution, `(512, 512)`, in grey levels about mid-grey."""
    height, width, _ = image.shape
    factor = reduction((width, height), WORKING_SIDE)
    padded = jnp.pad(image, ((0, -height % factor), (0, -width % factor), (0, 0)))
    bands = padded.reshape(-1, factor, padded.shape[1] // factor, 3 * factor)
    sums = reduce(add, (bands[:, row].astype(kind) for row in range(factor)))
    luma = np.tile(LUMA, factor) * (1 if image.dtype == jnp.uint8 else 255)
    view = jnp.matmul(sums, luma.astype(kind), precision="highest")
    return _to_half(width, factor)(_to_half(height, factor)(view).T).T - 127.5


def _to_half(length: int, factor: int) -> Filter:
    """From sums of `factor` pixels, of which the last may have fewer."""
    reduced = -(-length // factor)
    starts = np.arange(reduced)[:, None]
    means = Filter(starts, 1 / np.minimum(length - factor * starts, factor))
    edge_to_edge = cubic(reduced, reduced, length / factor)
    to_frame = area(reduced, FRAME) if reduced > FRAME else cubic(reduced, FRAME)
    return means.then(edge_to_edge).then(to_frame).then(area(FRAME, FRAME // 2))


def brightness(rgb: Array) -> Array:
    return LUMA[0] * rgb[..., 0] + LUMA[1] * rgb[..., 1] + LUMA[2] * rgb[..., 2]


def add_change(pixels: Array, change: Array) -> Array:
    """Adds `(1024, 1024)` grey levels to uint8 pixels, with ordered dither."""
    height, width, _ = pixels.shape
    resize = linear if min(height, width) >= FRAME else cubic
    change = resize(FRAME, height)(resize(FRAME, width)(_compensated(change, pixels).T).T)
    levels = jnp.floor(change + _thresholds(height, width))
    return (pixels.astype(change.dtype) + levels[..., None]).clip(0, 255).astype(jnp.uint8)


def _thresholds(height: int, width: int) -> Array:
    """`change.BAYER`, tiled, in (0, 1). As a table, XLA would spend seconds folding it."""
    row, column = (lax.broadcasted_iota(jnp.int32, (height, width), axis) for axis in (0, 1))
    mixed = row ^ column
    order = (mixed & 1) << 3 | (row & 1) << 2 | mixed & 2 | (row & 2) >> 1
    return (order.astype(jnp.float32) + 0.5) / 16


def _compensated(change: Array, pixels: Array) -> Array:
    """Allows for channels that are clipped, and so cannot follow the change up or down."""
    rows, columns = (np.arange(PROBE_SIDE) * side // PROBE_SIDE for side in pixels.shape[:2])
    probe = pixels[rows][:, columns].astype(jnp.float32)
    clipped = ((probe == 0) | (probe == 255)).mean(dtype=jnp.float32)
    room = [brightness(x.clip(max=PROBE_STEP)) / PROBE_STEP for x in (probe, 255 - probe)]
    response = patch_last(jnp.stack(room), blur(PROBE_SIDE).matrix())
    gains = jnp.where(clipped < RARELY_CLIPPED, 1, 1 / response.clip(min=LEAST_RESPONSE))
    down, up = patch_first(gains, linear(PROBE_SIDE, FRAME).matrix())
    return change * jnp.where(change > 0, up, down)
