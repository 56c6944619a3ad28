"""Signs and verifies batches of arrays on the host's cores, outside `jit`."""

import logging
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import cv2
import jax
import numpy as np
from jax.typing import ArrayLike

from readme_jax.errors import ReadmeError
from readme_jax.files.images import FLOAT_SLACK, nearest_levels
from readme_jax.imaging.frame import Array
from readme_jax.interface import FRAGILE_MARK
from readme_jax.jax.blas import one_blas_thread
from readme_jax.jax.values import LEVELS, ValueRange, is_float, range_for
from readme_jax.networks.device import usable_cores
from readme_jax.results import Verification
from readme_jax.signer import Signer
from readme_jax.verifier import Verifier

T = TypeVar("T")
OUT_OF_RANGE = (
    "the image's values are not finite, or they leave [0, 1] and no range was given, "
    "such as value_range=(-1, 1)"
)
# JAX's CPU device uses an array without copying it if its address is a multiple of this.
ALIGNMENT_BYTES = 64

log = logging.getLogger("readme_jax.jax")


class FragileMarkWarning(UserWarning):
    """Pictures were signed, but their marks may not survive shrinking or a low quality."""


def sign_batch(
    images: ArrayLike, signer: Signer, *, value_range: tuple[float, float] | None = None
) -> jax.Array:
    """Signs `(N, H, W, C)` images on all cores, outside `jit`.

    The result has the input's type and sharding. One `FragileMarkWarning` reports all the
    pictures whose marks may not survive compression.

    Args:
        value_range: black and white in a float image, such as `(-1, 1)`. Values beyond them are
            clipped. Without it, a float image must be in [0, 1].

    Raises:
        ReadmeError: for the first picture that cannot be signed, with its index in the message.
    """
    host = _on_host(images)
    values, sharding = range_for(host.dtype, value_range), getattr(images, "sharding", None)
    clipped = value_range is not None
    # The output is allocated when the first picture is signed, because the paper scheme may resize
    # the pictures. They all have one shape, so this holds at most one array.
    outputs: dict[tuple[int, ...], Array] = {}

    def sign_one(index: int) -> tuple[str, ...]:
        result = signer.sign_pixels(_levels(host[index], values, clipped))
        shape, image = (len(host), *result.image.shape), result.image
        if (output := outputs.get(shape)) is None:  # `setdefault` gives racing threads one array
            output = outputs.setdefault(shape, aligned_zeros(shape, host.dtype))
        if is_float(host.dtype):
            _look_up(image, values.from_levels(LEVELS, host.dtype), output[index])
        else:
            output[index] = image
        return result.notices

    pass_on(on_all_cores(sign_one, len(host)))
    return jax.device_put(next(iter(outputs.values()), host), sharding)


def verify_batch(
    images: ArrayLike, verifier: Verifier, *, value_range: tuple[float, float] | None = None
) -> list[Verification]:
    """Verifies `(N, H, W, C)` images on all cores, outside `jit`, and returns a result for each.

    `value_range` means the same as in `sign_batch`.
    """
    host = _on_host(images)
    values = range_for(host.dtype, value_range, keeps_levels=False)

    def verify_one(index: int) -> Verification:
        return verifier.verify(_levels(host[index], values, value_range is not None))

    return on_all_cores(verify_one, len(host))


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

    Fragile marks become one Python warning. Each other notice is logged once, with the indices of
    its pictures.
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
        warnings.warn(
            f"{len(fragile)} of {len(notices)} pictures have a fragile mark, which may not survive "
            "shrinking or compression; enlarge any under 320 px before signing, and for the rest "
            "choose a higher strength",
            FragileMarkWarning,
            stacklevel=3,
        )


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


def _on_host(images: ArrayLike) -> Array:
    """Returns the batch as a NumPy array. Refuses a traced array, or one without four axes."""
    if isinstance(images, jax.core.Tracer):
        raise ReadmeError("a batch is signed or verified on the host; inside jit, vmap `sign`")
    host = np.asarray(images)
    if host.ndim != 4:
        raise ReadmeError(f"a batch has shape (N, H, W, C), not {host.shape}")
    return host


def _levels(image: Array, values: ValueRange, clipped: bool) -> Array:
    """Converts a float image to uint8, and returns any other image unchanged.

    Values that are not finite are an error. So are values outside [0, 1], unless `clipped` is true,
    in which case they are clipped to `values`.
    """
    if not is_float(image.dtype) or not image.size:
        return image
    wide = image.astype(np.float32, copy=False)  # NumPy is slow with the narrower floats
    least, most = wide.min(), wide.max()
    in_range = clipped or -FLOAT_SLACK <= least <= most <= 1 + FLOAT_SLACK
    if not (in_range and np.isfinite([least, most]).all()):
        raise ReadmeError(OUT_OF_RANGE)
    if least < values.low or most > values.high:
        wide = wide.clip(*values)
    return nearest_levels(wide, *values)
