"""Signs inside traced code, through a callback. The key, clock and records stay on the host."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec
from jax.typing import ArrayLike

from readme_jax.errors import PictureError, ReadmeError
from readme_jax.files.images import FLOAT_SLACK
from readme_jax.imaging.frame import Array
from readme_jax.jax import propagation
from readme_jax.jax.batches import (
    aligned_zeros,
    check_is_signer,
    log,
    on_all_cores,
    pass_on,
    signed_shape,
)
from readme_jax.jax.callbacks import on_host, once_per_picture
from readme_jax.jax.values import (
    ValueRange,
    eight_bit,
    from_torch,
    is_float,
    range_for,
    with_gradient_of,
    wrong_shape,
)
from readme_jax.signer import Signer

MARK_ID_BYTES = 16
# This message names both possible causes, because the device passes the host only one flag.
UNUSABLE_VALUES = (
    "the image's values are not finite, or they leave [0, 1] and no range was given, "
    "such as value_range=(-1, 1)"
)


class Signed(NamedTuple):
    """The result of `sign` for one image."""

    image: jax.Array
    """The signed image, or if `ok` is false, the given one unchanged."""
    ok: jax.Array
    """A bool scalar: whether it was signed."""
    mark_id: jax.Array
    """`(16,)` uint8, which a verifier shows in hex. Zeros if not `ok`, or with a `paper` key."""


def sign(
    image: ArrayLike, signer: Signer, *, value_range: tuple[float, float] | None = None
) -> Signed:
    """Signs one `(H, W, C)` image, inside `jit`, `vmap`, `scan` and `shard_map` or outside them.

    The signing runs on the host, through a callback. Under `vmap`, one callback signs a device's
    whole share of the batch on all cores. The result keeps the image's type and sharding, and its
    gradient is the identity.

    A picture that cannot carry a mark comes back unchanged with `ok` false, and the cause goes to
    the `readme_jax.jax` logger. A failure of the key or of the store of records is an error.

    Args:
        image: uint8 or float, with 1 to 4 channels.
        signer: a Python object, so close over it or make it a static argument.
        value_range: black and white in a float image, such as `(-1, 1)`. Values beyond them are
            clipped. Without it, a float image outside [0, 1] is not signed.
    """
    image = jnp.asarray(from_torch(image))
    if image.ndim != 3 or not 1 <= image.shape[2] <= 4 or not image.size:
        raise wrong_shape("(H, W, C) with 1 to 4 channels", image.shape)
    if image.dtype != jnp.uint8 and not is_float(image.dtype):
        raise ReadmeError(f"an image is uint8 or float, not {image.dtype}")
    _check_signer(signer, image.shape)
    values = range_for(image.dtype, value_range)
    pixels, usable = _to_levels(image, values, clipped=value_range is not None)
    marked, ok, mark_id = _sign_levels.bind(pixels, usable, signer=signer)
    return Signed(_to_image(image, marked, ok, values), ok != 0, mark_id)


def _check_signer(signer: Signer, shape: tuple[int, ...]) -> None:
    """Raises an error at tracing time if the signer could sign no array of this shape."""
    check_is_signer(signer)
    if signer.options.makes_record and signer.options.records is None:
        raise ReadmeError(
            "an array has no file to hold its record; pass records=, or use sign_files"
        )
    if (signed := signed_shape(signer, shape)) != shape:
        raise ReadmeError(
            f"the {signer.scheme} scheme would make this {shape} image {signed}, and `sign` "
            "keeps its shape; convert it first, or make the Signer with keep_size=True"
        )


@partial(jax.jit, static_argnames=("values", "clipped"))
def _to_levels(image: jax.Array, values: ValueRange, clipped: bool) -> tuple[jax.Array, jax.Array]:
    """Returns the image as uint8, and a bool that says whether it can be signed.

    It cannot if a value is not finite, or if `clipped` is false and a value is outside [0, 1].
    """
    # The barrier stops XLA from constant-folding an image that the trace closes over, which would
    # take minutes.
    image = jax.lax.optimization_barrier(jax.lax.stop_gradient(image))
    if image.dtype == jnp.uint8:
        # A uint8 image is always usable. The flag is computed from the image so that it gets the
        # image's batching and sharding. We compare the maximum, because XLA would spend most of a
        # minute constant-folding `(image >= 0).all()`.
        return image, image.max() >= 0
    usable = (
        jnp.isfinite(image) if clipped else (image >= -FLOAT_SLACK) & (image <= 1 + FLOAT_SLACK)
    )
    return eight_bit(values.to_unit(image)), usable.all()


@partial(jax.jit, static_argnames="values")
def _to_image(image: jax.Array, marked: jax.Array, ok: jax.Array, values: ValueRange) -> jax.Array:
    """Returns the signed pixels in the image's type and range, or the image itself if not `ok`."""
    if is_float(image.dtype):
        marked = with_gradient_of(image, values.from_levels(marked, image.dtype))
    return jnp.where(ok != 0, marked, image)


def _result_types(pixels: Any, usable: Any, *, signer: Signer) -> tuple[Any, ...]:
    """Returns the abstract values of the primitive's results: pixels, `ok` and mark IDs."""
    ok = usable.update(dtype=np.dtype(np.uint8))
    sharding = ok.sharding.update(spec=PartitionSpec(*ok.sharding.spec, None))
    mark_id = ok.update(shape=(*ok.shape, MARK_ID_BYTES), sharding=sharding)
    return pixels, ok, mark_id


def _batched(arrays: Any, axes: Any, *, signer: Signer) -> tuple[Any, tuple[int, ...]]:
    """Applies the primitive under `vmap`, by moving the mapped axis to the front."""
    in_front = (jnp.moveaxis(array, axis, 0) for array, axis in zip(arrays, axes, strict=True))
    return _sign_levels.bind(*in_front, signer=signer), (0, 0, 0)


def _lowered(context: Any, *arrays: Any, signer: Signer) -> Any:
    """Lowers the primitive to a host callback on each device's part of the batch."""

    def share(pixels: jax.Array, usable: jax.Array, chosen: jax.Array) -> Any:
        results = tuple(jax.ShapeDtypeStruct(each, jnp.uint8) for each in _result_shapes(pixels))
        return on_host(partial(_sign_on_host, signer), results, pixels, usable, chosen)

    # Inside a `shard_map` the context has no `num_devices`, and the arrays' mesh is used instead.
    device_count = getattr(context.module_context.axis_context, "num_devices", 1)
    lower = mlir.lower_fun(partial(once_per_picture, share, device_count=device_count))
    if not propagation.is_inferred(context.avals_in[0].sharding.mesh, device_count):
        return lower(context, *arrays)
    inputs = (propagation.barrier(array, propagation.OPERAND_TO_RESULT) for array in arrays)
    marked, ok, mark_id = lower(context, *inputs)
    # `marked` and `ok` are later combined with the caller's image. These barriers keep the
    # callback's sharding from spreading to that result, so it is sharded as the image is.
    marked = propagation.barrier(marked, propagation.RESULT_TO_OPERAND)
    ok = propagation.barrier(ok, propagation.RESULT_TO_OPERAND)
    return marked, ok, mark_id


def _untraced(pixels: jax.Array, usable: jax.Array, *, signer: Signer) -> Any:
    """Runs the primitive outside `jit`, by signing directly on the host.

    Without a callback nothing is compiled, and errors keep their types. An array that spans several
    hosts cannot be fetched, so it goes through `jit` instead.
    """
    if not pixels.is_fully_addressable:
        return jax.jit(partial(_sign_levels.bind, signer=signer))(pixels, usable)
    results = tuple(aligned_zeros(shape, np.uint8) for shape in _result_shapes(pixels))
    _sign_on_host(signer, results, np.asarray(pixels), np.asarray(usable), np.array(True))
    shardings = (pixels.sharding, usable.sharding, usable.sharding)
    return jax.device_put(results, shardings if pixels.committed else None)


def _result_shapes(pixels: jax.Array) -> tuple[tuple[int, ...], ...]:
    """Returns the shapes of the signed pixels, the `ok` flags and the mark IDs."""
    batch = pixels.shape[:-3]
    return pixels.shape, batch, (*batch, MARK_ID_BYTES)


def _sign_on_host(
    signer: Signer, results: tuple[Array, ...], pixels: Array, usable: Array, chosen: Array
) -> None:
    """Signs each usable picture, and writes its pixels, `ok` flag and mark ID into `results`.

    A picture that cannot be signed gets zeros in all three. So does every picture if `chosen` is
    false, which means that another device is signing the same pictures.
    """
    marked, ok, mark_ids = results
    places = list(np.ndindex(usable.shape))
    ok[...], mark_ids[...] = 0, 0

    def not_signed(index: int, cause: str) -> tuple[str, ...]:
        log.warning("item %d of the batch is not signed: %s", index, cause)
        marked[places[index]] = 0
        return ()

    def sign_one(index: int) -> tuple[str, ...]:
        if not usable[place := places[index]]:
            return not_signed(index, UNUSABLE_VALUES)
        try:
            result = signer.sign_pixels(pixels[place])
        except PictureError as error:
            return not_signed(index, str(error))
        marked[place], ok[place] = result.image, 1
        if result.mark_id:
            mark_ids[place] = list(bytes.fromhex(result.mark_id))
        return result.notices

    if chosen:
        pass_on(on_all_cores(sign_one, len(places)))
    else:
        marked[...] = 0


# The JAX primitive that signs `(..., H, W, C)` uint8 pixels. Each `vmap` adds a leading axis.
# A primitive is lowered after all tracing, so the batch is split among the devices only once its
# size and sharding are known.
_sign_levels = Primitive("readme_jax_sign")
_sign_levels.multiple_results = True
_sign_levels.def_abstract_eval(_result_types)
_sign_levels.def_impl(_untraced)
batching.primitive_batchers[_sign_levels] = _batched
# The lowering is not cached. Otherwise XLA could merge two calls that sign the same picture, which
# must get different mark IDs.
mlir.register_lowering(_sign_levels, _lowered, cacheable=False)
