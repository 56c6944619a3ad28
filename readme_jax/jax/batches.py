"""Signs and verifies batches of arrays on the host's cores, outside `jit`."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import cv2
import jax
import numpy as np
from jax.typing import ArrayLike

from readme_jax.errors import PictureError, ReadmeError, naming
from readme_jax.files.images import FLOAT_SLACK, NOT_FINITE, nearest_levels, to_numpy
from readme_jax.imaging.frame import Array
from readme_jax.interface import FRAGILE_MARK
from readme_jax.jax.blas import one_blas_thread
from readme_jax.jax.values import LEVELS, ValueRange, from_torch, is_float, range_for
from readme_jax.networks.device import usable_cores
from readme_jax.results import Verdict, Verification
from readme_jax.schemes import entry_named
from readme_jax.signer import Signer
from readme_jax.verifier import Verifier

T = TypeVar("T")
OUT_OF_RANGE = "has values outside [0, 1], and no range was given, such as value_range=(-1, 1)"
MAX_INDICES_IN_WARNING = 20
# JAX's CPU device uses an array without copying it if its address is a multiple of this.
ALIGNMENT_BYTES = 64

log = logging.getLogger("readme_jax.jax")


class FragileMarkWarning(UserWarning):
    """Pictures were signed, but their watermarks may not survive shrinking or compression.

    Attributes:
        indices: those pictures' places in the batch.
    """

    def __init__(self, *args: object, indices: Sequence[int] = ()) -> None:
        super().__init__(*args)
        self.indices = list(indices)


class NotFinite(PictureError):
    """The picture holds a NaN or an infinity."""


def sign_batch(
    images: ArrayLike,
    signer: Signer | Sequence[Signer],
    *,
    value_range: tuple[float, float] | None = None,
) -> jax.Array:
    """Signs `(N, H, W, C)` images on all cores, outside `jit`.

    The result has the input's type and sharding. One `FragileMarkWarning` reports all the
    pictures whose marks may not survive compression.

    Args:
        signer: one for all the images, or one for each.
        value_range: black and white in a float image, such as `(-1, 1)`. Values beyond them are
            clipped. Without it, a float image must be in [0, 1].

    Raises:
        ReadmeError: for the first picture that cannot be signed, with its index in the message.
    """
    host = host_batch(images)
    signers = signer_for_each(signer, len(host))
    values, sharding = range_for(host.dtype, value_range), getattr(images, "sharding", None)
    clipped = value_range is not None
    shapes = {signed_shape(each, host.shape[1:]) for each in signers} or {host.shape[1:]}
    if len(shapes) > 1:
        raise ReadmeError(f"the signers would give images of different shapes: {sorted(shapes)}")
    output = aligned_zeros((len(host), *shapes.pop()), host.dtype)

    def sign_one(index: int) -> tuple[str, ...]:
        result = signers[index].sign_pixels(levels_of(host[index], values, clipped))
        if is_float(host.dtype):
            _look_up(result.image, values.from_levels(LEVELS, host.dtype), output[index])
        else:
            output[index] = result.image
        return result.notices

    pass_on(on_all_cores(sign_one, len(host)))
    return jax.device_put(output, sharding)


def verify_batch(
    images: ArrayLike, verifier: Verifier, *, value_range: tuple[float, float] | None = None
) -> list[Verification]:
    """Verifies `(N, H, W, C)` images on all cores, outside `jit`, and returns a result for each.

    `value_range` means the same as in `sign_batch`. A picture that holds a NaN or an infinity gets
    the verdict `error`.
    """
    host = host_batch(images)
    if not isinstance(verifier, Verifier):
        raise ReadmeError(f"verifying needs a readme_jax.Verifier, not a {type(verifier).__name__}")
    values = range_for(host.dtype, value_range, keeps_levels=False)

    def verify_one(index: int) -> Verification:
        try:
            return verifier.verify(levels_of(host[index], values, value_range is not None))
        except NotFinite as error:
            return Verification(verdict=Verdict.ERROR, error=str(error))

    return on_all_cores(verify_one, len(host))


def signer_for_each(signer: Signer | Sequence[Signer], count: int) -> list[Signer]:
    """Returns a signer for each of `count` images, given one for all or one for each."""
    if isinstance(signer, str | bytes) or not isinstance(signer, Iterable):
        check_is_signer(signer)
        return [signer] * count  # type: ignore[list-item]
    signers = list(signer)
    for each in signers:
        check_is_signer(each)
    if len(signers) != count:
        raise ReadmeError(f"there are {count} images and {len(signers)} signers")
    return signers


def check_is_signer(signer: object) -> None:
    if not isinstance(signer, Signer):
        raise ReadmeError(f"signing needs a readme_jax.Signer, not a {type(signer).__name__}")


def signed_shape(signer: Signer, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Returns the shape that this signer gives an `(H, W, C)` image."""
    return entry_named(signer.scheme).signed_shape(shape, signer.options.keep_size)


def on_all_cores(function: Callable[[int], T], count: int) -> list[T]:
    """Returns `function(index)` for each index below `count`, computed by a thread on each core.

    A `ReadmeError` is raised again with the index in its message. Calls that have not started by
    then are cancelled.
    """

    def numbered(index: int) -> T:
        try:
            return function(index)
        except ReadmeError as error:
            raise type(error)(f"item {index} of the batch: {error}") from error.__cause__

    if (workers := min(usable_cores(), count)) <= 1:
        return [numbered(index) for index in range(count)]
    with one_blas_thread(), ThreadPoolExecutor(workers) as pool:
        return list(pool.map(numbered, range(count)))


def pass_on(notices: Sequence[Sequence[str]]) -> None:
    """Reports a batch's notices, given as a list for each picture.

    Notices that a watermark is too weak to survive compression become one Python warning. Each
    other notice is logged once, with the indices of its pictures.
    """
    places = defaultdict(list)
    for index, texts in enumerate(notices):
        for text in texts:
            places[text].append(index)
    fragile = places.pop(FRAGILE_MARK, None)
    for text, indices in places.items():
        log.warning("items %s of the batch: %s", indices, text)
    if fragile:
        log.info("items %s of the batch: %s", fragile, FRAGILE_MARK)
        listed = ", ".join(map(str, fragile[:MAX_INDICES_IN_WARNING]))
        listed += ", ..." if len(fragile) > MAX_INDICES_IN_WARNING else ""
        message = (
            f"{len(fragile)} of {len(notices)} pictures have a fragile mark, which may not survive "
            f"shrinking or compression (indices [{listed}]); enlarge any under 320 px before "
            "signing, and for the rest choose a higher strength"
        )
        warnings.warn(FragileMarkWarning(message, indices=fragile), stacklevel=3)


def aligned_zeros(shape: tuple[int, ...], kind: Any) -> Array:
    """Returns zeros of the dtype `kind`, aligned so that JAX can use them without a copy."""
    size = int(np.prod(shape)) * np.dtype(kind).itemsize
    memory = np.zeros(size + ALIGNMENT_BYTES, np.uint8)
    start = -memory.ctypes.data % ALIGNMENT_BYTES
    return memory[start : start + size].view(kind).reshape(shape)


def _look_up(pixels: Array, table: Array, output: Array) -> None:
    """Writes `table[pixels]` into `output`, with OpenCV's lookup, which needs no temporary array.

    OpenCV does not know bfloat16, so the arrays are viewed as a type of the same size that it
    knows.
    """
    known = {1: np.uint8, 2: np.uint16, 4: np.float32, 8: np.float64}[table.itemsize]
    rows = (len(pixels), -1)
    cv2.LUT(pixels.reshape(rows), table.view(known), output.view(known).reshape(rows))


def host_batch(images: ArrayLike) -> Array:
    """Returns the batch as a NumPy array, after checking its shape and type."""
    if isinstance(images, jax.core.Tracer):
        raise ReadmeError("a batch is signed or verified on the host; inside jit, vmap `sign`")
    with naming("the batch"):
        host = to_numpy(from_torch(images))
    if host.ndim != 4 or not 1 <= host.shape[3] <= 4:
        message = f"a batch has shape (N, H, W, C) with 1 to 4 channels, not {host.shape}"
        if host.ndim == 4 and 1 <= host.shape[1] <= 4:
            message += "; put its channels last, with jnp.moveaxis(images, 1, -1)"
        raise ReadmeError(message)
    if host.dtype not in (np.uint8, np.uint16) and not is_float(host.dtype):
        raise ReadmeError(f"the batch has type {host.dtype}; expected uint8, uint16 or float")
    return host


def levels_of(image: Array, values: ValueRange, clipped: bool) -> Array:
    """Converts a float image to uint8, and returns any other image unchanged.

    Values that are not finite are an error. So are values outside [0, 1], unless `clipped` is true,
    in which case they are clipped to `values`.
    """
    if not is_float(image.dtype) or not image.size:
        return image
    wide = image.astype(np.float32, copy=False)  # NumPy is slow with the narrower floats
    least, most = wide.min(), wide.max()
    if not np.isfinite([least, most]).all():
        raise NotFinite(f"the image {NOT_FINITE}")
    if not clipped and (least < -FLOAT_SLACK or most > 1 + FLOAT_SLACK):
        raise PictureError(f"the image {OUT_OF_RANGE}")
    if least < values.low or most > values.high:
        wide = wide.clip(*values)
    return nearest_levels(wide, *values)
