"""The compiled parts of `embed` and `read`, which handle types, gradients and sharding."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from readme_jax.jax.carriers import Carrier
from readme_jax.jax.values import ValueRange, eight_bit, with_gradient_of

# A strength is clipped to plus or minus this. It is far beyond the useful range, and keeps the
# network's float32 values from overflowing.
MAX_ABS_STRENGTH = 50


@partial(jax.jit, static_argnums=(0, 1))
def embed(
    carrier: Carrier, values: ValueRange, image: jax.Array, bits: jax.Array, strength: jax.Array
) -> jax.Array:
    """Returns the image with the bits hidden in it, in the image's own type and sharding."""

    def mark(image: jax.Array, bits: jax.Array, strength: jax.Array) -> jax.Array:
        fixed, bits, strength = jax.lax.stop_gradient((image, bits, strength))
        pixels = eight_bit(_in_range(fixed, values))
        marked = carrier.embed_bits(pixels, bits > jnp.zeros_like(bits), _usable(strength))
        if image.dtype == jnp.uint8:
            return jnp.where(jnp.isfinite(strength), marked, image)
        floats = values.from_levels(marked, image.dtype)
        return with_gradient_of(image, jnp.where(jnp.isfinite(strength), floats, jnp.nan))

    return _partitioned(mark, jax.typeof(image).sharding.spec, image, bits, strength)


@partial(jax.jit, static_argnums=(0, 1))
def read(carrier: Carrier, values: ValueRange, image: jax.Array, strength: jax.Array) -> jax.Array:
    """Returns the `(64, 64)` log-odds of the image's bits, or NaN if the strength is not finite."""

    def log_odds(image: jax.Array, strength: jax.Array) -> jax.Array:
        found = carrier.read_bits(_in_range(image, values), _usable(strength))
        return jnp.where(jnp.isfinite(strength), found.astype(jnp.float32), jnp.nan)

    return _partitioned(log_odds, PartitionSpec(), image, strength)


def _partitioned(function: Callable[..., jax.Array], result: Any, *arrays: jax.Array) -> jax.Array:
    """Returns `function(*arrays)`. On an explicit mesh, its sharding is the spec `result`.

    Explicit sharding would require a sharding for every intermediate step, so the mesh's axes are
    made automatic while the function runs.
    """
    # The barrier stops XLA from constant-folding an image that the trace closes over, which would
    # take minutes.
    arrays = tuple(map(jax.lax.optimization_barrier, arrays))
    for array in arrays:
        if (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
            sharding = NamedSharding(mesh, result)
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=sharding)(
                *arrays
            )
    return function(*arrays)


def _in_range(image: jax.Array, values: ValueRange) -> jax.Array:
    """Scales a float image to [0, 1], with NaN as black. A uint8 image is returned unchanged."""
    if image.dtype == jnp.uint8:
        return image
    return values.to_unit(jnp.where(jnp.isnan(image), values.low, image))


def _usable(strength: jax.Array) -> jax.Array:
    """Returns the strength as a finite float32: NaN becomes 0, and extreme values are clipped."""
    level = jnp.where(jnp.isnan(strength), 0, strength.astype(jnp.float32))
    return level.clip(-MAX_ABS_STRENGTH, MAX_ABS_STRENGTH)
