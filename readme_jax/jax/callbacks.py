"""Calls host code from a traced function, on one device or on many."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec


def on_host(fill: Callable[..., None], results: Any, *operands: jax.Array) -> Any:
    """Calls `fill(outputs, *operands)` on the host with NumPy arrays, and returns the outputs.

    `results` gives the outputs' shapes and types. `fill` must write all of them, and must not keep
    any array, because on a CPU device they are XLA's own memory.

    On a CPU we use `buffer_callback`, because `jax.pure_callback` can deadlock there. It copies a
    large operand on JAX's thread pool, whose threads may all be in callbacks that wait for such a
    copy.
    """

    def in_place(_: Any, outputs: Any, *arrays: Any) -> None:
        fill(jax.tree.map(np.asarray, outputs), *map(np.asarray, arrays))

    def through_copies(*arrays: Any) -> Any:
        outputs = jax.tree.map(lambda result: np.empty(result.shape, result.dtype), results)
        fill(outputs, *map(np.asarray, arrays))
        return outputs

    def from_accelerator(*arrays: jax.Array) -> Any:
        return jax.pure_callback(through_copies, results, *arrays, vmap_method="sequential")

    from_cpu = buffer_callback(in_place, results, vmap_method="sequential")
    return jax.lax.platform_dependent(*operands, cpu=from_cpu, default=from_accelerator)


def once_per_picture(
    function: Callable[..., Any], pixels: jax.Array, flags: jax.Array, device_count: int
) -> Any:
    """Runs `function(pixels, flags, chosen)` on each device's part of a batch.

    `flags` has one value for each picture. `function` returns uint8 arrays that start with the
    batch's axes. The first of those arrays holds the pixels.

    Signing is random, but every replica of an array must be equal. So if several devices hold the
    same pictures, `chosen` is true on only one, and `function` must return zeros on the others. A
    sum over those devices then gives each of them the chosen device's results.
    """
    mesh = jax.typeof(pixels).sharding.mesh
    if mesh.empty and device_count > 1:  # the program is sharded, but the array's type has no mesh
        mesh = AbstractMesh((device_count,), ("devices",), (AxisType.Auto,))
    free = [name for name in mesh.axis_names if name not in mesh.manual_axes]
    spec = _batch_spec(flags, mesh)
    split = {name for entry in spec for name in (entry if isinstance(entry, tuple) else [entry])}
    # The mesh axes along which devices hold the same pictures.
    copies = (*(name for name in free if name not in split), *_manual_copies(pixels, mesh))
    copies = tuple(name for name in copies if mesh.shape[name] > 1)

    def share(pixels: jax.Array, flags: jax.Array) -> Any:
        chosen = _is_first(copies) if copies else jnp.array(True)
        # `shard_map` assumes that a callback's results are equal on all devices. Adding a zero that
        # is derived from the pixels tells it that they vary between devices as the pixels do.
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


def _is_first(axes: tuple[str, ...]) -> jax.Array:
    """Returns true only on the device whose index is 0 along the given mesh axes.

    This equals `axis_index(axes) == 0`, which JAX 0.8 cannot compile in a nested `shard_map`.
    """
    first = (jnp.arange(jax.lax.axis_size(axes)) == 0).astype(jnp.int32)
    return jnp.asarray(jax.lax.psum_scatter(first, axes) > 0)


def _batch_spec(flags: jax.Array, mesh: Any) -> PartitionSpec:
    """Returns how to split the batch among the mesh's devices.

    On an explicit mesh, the array's own sharding is kept. On an automatic mesh, the first axis of
    the batch is split over each mesh axis whose size divides what remains of it.
    """
    if mesh.explicit_axes or not flags.ndim:
        return jax.typeof(flags).sharding.spec
    names, left = [], len(flags)
    for name, size, kind in zip(mesh.axis_names, mesh.axis_sizes, mesh.axis_types, strict=True):
        if kind == AxisType.Auto and left % size == 0:
            names.append(name)
            left //= size
    return PartitionSpec(tuple(names) or None)


def _manual_copies(pixels: jax.Array, mesh: Any) -> list[str]:
    """Returns the axes of the caller's `shard_map` along which all devices have equal pixels."""
    return [
        name
        for name in mesh.manual_axes
        if name in _varying_axes(jax.lax.axis_index(name)) - _varying_axes(pixels)
    ]


def _varying_axes(array: jax.Array) -> frozenset[str]:
    """Returns the `shard_map` axes along which the array may differ between devices.

    Under `check_vma=False` JAX does not track this, and the set is always empty. Older versions of
    JAX keep it in the attribute `vma`.
    """
    kind = jax.typeof(array)
    return frozenset(
        kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
    )
