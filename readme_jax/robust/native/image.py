"""Resizes an image for the networks, and adds the watermark to it, as `imaging/` does but in JAX.

An image is `(H, W, 3)`: uint8, or float in [0, 1]. Unlike `imaging/`, this does not round the
reduced image to whole levels, so that reading has a gradient.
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
# The trial change with which `_compensated` measures how far brightness can move up or down.
PROBE_STEP_LEVELS = 2
# The floor on the share of a change that survives clipping. `_compensated` divides by that share,
# so it at most doubles a change.
MIN_RESPONSE = 0.5


def half_frame(image: Array, kind: DTypeLike) -> Array:
    """Returns the image's brightness resized to `(512, 512)`, as grey levels minus 127.5."""
    height, width, _ = image.shape
    factor = reduction((width, height), WORKING_SIDE)
    padded = jnp.pad(image, ((0, -height % factor), (0, -width % factor), (0, 0)))
    bands = padded.reshape(-1, factor, padded.shape[1] // factor, 3 * factor)
    sums = reduce(add, (bands[:, row].astype(kind) for row in range(factor)))
    luma = np.tile(LUMA, factor) * (1 if image.dtype == jnp.uint8 else 255)
    view = jnp.matmul(sums, luma.astype(kind), precision="highest")
    return _to_half(width, factor)(_to_half(height, factor)(view).T).T - 127.5


def _to_half(length: int, factor: int) -> Filter:
    """Returns the filter that resizes one axis to 512, after it was summed in groups of `factor`.

    `length` is the number of pixels before summing, so the last group may be smaller than the
    others.
    """
    reduced = -(-length // factor)
    starts = np.arange(reduced)[:, None]
    means = Filter(starts, 1 / np.minimum(length - factor * starts, factor))
    edge_to_edge = cubic(reduced, reduced, length / factor)
    to_frame = area(reduced, FRAME) if reduced > FRAME else cubic(reduced, FRAME)
    return means.then(edge_to_edge).then(to_frame).then(area(FRAME, FRAME // 2))


def brightness(rgb: Array) -> Array:
    return LUMA[0] * rgb[..., 0] + LUMA[1] * rgb[..., 1] + LUMA[2] * rgb[..., 2]


def add_change(pixels: Array, change: Array) -> Array:
    """Resizes a `(1024, 1024)` change in grey levels to fit uint8 pixels, and adds it to them.

    Ordered dithering preserves changes of less than one level on average.
    """
    height, width, _ = pixels.shape
    resize = linear if min(height, width) >= FRAME else cubic
    change = resize(FRAME, height)(resize(FRAME, width)(_compensated(change, pixels).T).T)
    levels = jnp.floor(change + _thresholds(height, width))
    return (pixels.astype(change.dtype) + levels[..., None]).clip(0, 255).astype(jnp.uint8)


def _thresholds(height: int, width: int) -> Array:
    """Returns the dither thresholds in (0, 1): the 4×4 Bayer matrix, tiled over the image.

    They are computed from the coordinates, because XLA would spend seconds constant-folding a
    table.
    """
    row, column = (lax.broadcasted_iota(jnp.int32, (height, width), axis) for axis in (0, 1))
    mixed = row ^ column
    order = (mixed & 1) << 3 | (row & 1) << 2 | mixed & 2 | (row & 2) >> 1
    return (order.astype(jnp.float32) + 0.5) / 16


def _compensated(change: Array, pixels: Array) -> Array:
    """Amplifies the change where colour channels are at 0 or 255.

    Such a channel cannot move further in one direction, so the others must move more to change the
    brightness by the intended amount.
    """
    rows, columns = (np.arange(PROBE_SIDE) * side // PROBE_SIDE for side in pixels.shape[:2])
    probe = pixels[rows][:, columns].astype(jnp.float32)
    clipped = ((probe == 0) | (probe == 255)).mean(dtype=jnp.float32)
    room = [
        brightness(x.clip(max=PROBE_STEP_LEVELS)) / PROBE_STEP_LEVELS for x in (probe, 255 - probe)
    ]
    response = patch_last(jnp.stack(room), blur(PROBE_SIDE).matrix())
    gains = jnp.where(clipped < RARELY_CLIPPED, 1, 1 / response.clip(min=MIN_RESPONSE))
    down, up = patch_first(gains, linear(PROBE_SIDE, FRAME).matrix())
    return change * jnp.where(change > 0, up, down)
