"""Calling the host from a trace, with pictures as the operands, on one device or on many."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from readme_jax.imaging.frame import Array

PIECE_BYTES = 100_000


class Pieces:
    """The uint8 pixels that reached the host, in the parts in which they crossed."""

    def __init__(self, parts: Sequence[Any]) -> None:
        self._parts = [np.asarray(part) for part in parts]

    def picture(self, index: int, shape: tuple[int, ...]) -> Array:
        """Joins only the parts of one picture, so that a batch is never copied whole."""
        size, step = math.prod(shape), self._parts[0].size
        first, skipped = divmod(index * size, step)
        parts = self._parts[first : first + math.ceil((skipped + size) / step)]
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return joined[skipped : skipped + size].reshape(shape)


def on_host(function: Callable[..., Any], results: Any, pixels: jax.Array, *rest: Any) -> Any:
    """Calls `function(Pieces, *rest)` through `jax.pure_callback`.

    From a CPU device, the pixels cross in parts that are small enough for JAX to copy at once. It
    hands a larger copy to its thread pool, all of whose threads may be in callbacks that wait for
    such a copy.
    """

    def callback(parts: list[Any], *others: Any) -> Any:
        return function(Pieces(parts), *map(np.asarray, others))

    def whole(flat: jax.Array, *others: Any) -> Any:
        return jax.pure_callback(callback, results, [flat], *others, vmap_method="sequential")

    def in_parts(flat: jax.Array, *others: Any) -> Any:
        parts = jnp.split(flat, list(range(PIECE_BYTES, flat.size, PIECE_BYTES)))
        return jax.pure_callback(callback, results, parts, *others, vmap_method="sequential")

    return jax.lax.platform_dependent(pixels.ravel(), *rest, cpu=in_parts, default=whole)


def once_per_picture(
    function: Callable[[jax.Array, jax.Array, jax.Array], Any], pixels: jax.Array, flags: jax.Array
) -> Any:
    """Runs `function(pixels, flags, chosen)` on each device's share of a batch.

    `flags` has the batch's shape. Each result is uint8 and starts with that shape, and the first
    is pixels. Where several devices hold the same pictures, one is chosen. The others must give
    zeros, and then receive its results: two signings differ, and copies of an array must not.
    """
    mesh = jax.typeof(pixels).sharding.mesh
    free = [name for name in mesh.axis_names if name not in mesh.manual_axes]
    spec = _batch_spec(flags, mesh)
    split = {name for entry in spec for name in (entry if isinstance(entry, tuple) else [entry])}
    copies = (*(name for name in free if name not in split), *_manual_copies(pixels, mesh))
    copies = tuple(name for name in copies if mesh.shape[name] > 1)

    def share(pixels: jax.Array, flags: jax.Array) -> Any:
        chosen = jax.lax.axis_index(copies) == 0 if copies else jnp.array(True)
        # JAX takes a callback's results to be the same on all devices, until they meet this.
        varying = jnp.zeros_like(pixels, shape=())
        results = jax.tree.map(lambda x: x + varying, function(pixels, flags, chosen))
        return jax.lax.psum(results, copies) if copies else results

    if not free:
        return share(pixels, flags)
    mapped = jax.shard_map(share, mesh=mesh, axis_names=set(free), in_specs=spec, out_specs=spec)
    if not mesh.explicit_axes:
        return mapped(pixels, flags)
    whole_pictures = NamedSharding(mesh, jax.typeof(flags).sharding.spec)
    first, *others = mapped(jax.sharding.reshard(pixels, whole_pictures), flags)
    return jax.sharding.reshard(first, jax.typeof(pixels).sharding), *others


def _batch_spec(flags: jax.Array, mesh: Any) -> PartitionSpec:
    """An explicit mesh says how the batch is split. An automatic one is used as far as it fits."""
    if mesh.explicit_axes or not flags.ndim:
        return jax.typeof(flags).sharding.spec
    names, left = [], len(flags)
    for name, size, kind in zip(mesh.axis_names, mesh.axis_sizes, mesh.axis_types, strict=True):
        if kind == AxisType.Auto and left % size == 0:
            names.append(name)
            left //= size
    return PartitionSpec(tuple(names) or None)


def _manual_copies(pixels: jax.Array, mesh: Any) -> list[str]:
    """The axes of the caller's `shard_map` along which the pixels are known to be the same."""
    return [
        name
        for name in mesh.manual_axes
        if name in _varying_axes(jax.lax.axis_index(name)) - _varying_axes(pixels)
    ]


def _varying_axes(array: jax.Array) -> frozenset[str]:
    """Empty for every array under `check_vma=False`. JAX 0.10 renamed the attribute."""
    kind = jax.typeof(array)
    return frozenset(
        kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
    )
