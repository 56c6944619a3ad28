"""The compiled bodies of `embed` and `read`: types, gradients and sharding around a carrier."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from readme_jax.jax.carriers import Carrier
from readme_jax.jax.values import ValueRange, eight_bit, with_gradient_of

FARTHEST_STRENGTH = 50  # either way; far past any use, and short of where float32 overflows


@partial(jax.jit, static_argnums=(0, 1))
def embed(
    carrier: Carrier, values: ValueRange, image: jax.Array, bits: jax.Array, strength: jax.Array
) -> jax.Array:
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
    def log_odds(image: jax.Array, strength: jax.Array) -> jax.Array:
        found = carrier.read_bits(_in_range(image, values), _usable(strength))
        return jnp.where(jnp.isfinite(strength), found.astype(jnp.float32), jnp.nan)

    return _partitioned(log_odds, PartitionSpec(), image, strength)


def _partitioned(function: Callable[..., jax.Array], result: Any, *arrays: jax.Array) -> jax.Array:
    """Under explicit sharding, leaves the steps between input and result to the compiler."""
    # XLA would otherwise take minutes to work through an image that is a constant of the trace.
    arrays = tuple(map(jax.lax.optimization_barrier, arrays))
    for array in arrays:
        if (mesh := jax.typeof(array).sharding.mesh).explicit_axes:
            sharding = NamedSharding(mesh, result)
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=sharding)(
                *arrays
            )
    return function(*arrays)


def _in_range(image: jax.Array, values: ValueRange) -> jax.Array:
    if image.dtype == jnp.uint8:
        return image
    return values.to_unit(jnp.where(jnp.isnan(image), values.low, image))


def _usable(strength: jax.Array) -> jax.Array:
    level = jnp.where(jnp.isnan(strength), 0, strength.astype(jnp.float32))
    return level.clip(-FARTHEST_STRENGTH, FARTHEST_STRENGTH)
