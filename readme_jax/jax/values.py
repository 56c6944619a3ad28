"""Converts float images in any range of values to and from the 256 levels of an 8-bit file."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from readme_jax.errors import ReadmeError, naming
from readme_jax.files.images import is_tensor, to_numpy

LEVELS = np.arange(256, dtype=np.uint8)
# We warn about a missing `value_range` if more than `MAX_OUTLIER_SHARE` of an image's values lie
# more than `OUTLIER_DISTANCE` outside [0, 1]. A generator's slight overshoot gives no warning.
MAX_OUTLIER_SHARE = 0.01
OUTLIER_DISTANCE = 0.2


class ValueRange(NamedTuple):
    """The float values that mean black and white. Its methods take NumPy or JAX arrays."""

    low: float
    high: float

    def to_unit(self, image: Any) -> Any:
        """Scales to [0, 1] and clips, in at least single precision. NaN stays NaN."""
        wide = image.astype(_working_type(image.dtype))
        if self != UNIT:
            wide = (wide - self.low) / (self.high - self.low)
        return wide.clip(0, 1)

    def from_levels(self, pixels: Any, kind: Any) -> Any:
        """Turns uint8 pixels into floats of the type `kind`."""
        floats = pixels.astype(_working_type(kind)) / 255
        if self != UNIT:
            floats = (floats * (self.high - self.low) + self.low).clip(self.low, self.high)
        return floats.astype(kind)


UNIT = ValueRange(0.0, 1.0)


def range_for(kind: Any, value_range: Any, keeps_levels: bool = True) -> ValueRange:
    """Checks a caller's `value_range` for images of the dtype `kind`, and returns it.

    The default is (0, 1). With `keeps_levels`, a float dtype must be precise enough to hold 256
    distinct levels in that range, because otherwise rounding would erase the watermark.
    """
    if value_range is None:
        return UNIT
    try:
        low, high = np.asarray(value_range, np.float64).tolist()
        usable = bool(np.isfinite([low, high]).all() and float(low) < float(high))
    except (TypeError, ValueError):  # converting a traced array raises a TypeError
        usable = False
    if not usable:
        raise ReadmeError(
            f"value_range must be two fixed numbers, black and then white, not {value_range!r}"
        )
    values = ValueRange(low, high)
    if keeps_levels and is_float(kind):
        with np.errstate(over="ignore"):
            kept = eight_bit(values.to_unit(values.from_levels(LEVELS, kind)))
        if not np.array_equal(kept, LEVELS):
            raise ReadmeError(
                f"{np.dtype(kind)} cannot hold 256 levels from {low:g} to {high:g}; use float32"
            )
    return values


def from_torch(image: Any) -> Any:
    """Converts a PyTorch tensor to NumPy, keeping bfloat16. Anything else is returned unchanged."""
    if not is_tensor(image):
        return image
    with naming("the tensor"):
        array = to_numpy(image)
    return array.astype(jnp.bfloat16) if str(image.dtype) == "torch.bfloat16" else array


def is_float(kind: Any) -> bool:
    """Returns whether the dtype is a float. Unlike NumPy's test, this includes bfloat16."""
    return bool(jnp.issubdtype(kind, jnp.floating))


def eight_bit(image: Any) -> Any:
    """Rounds floats in [0, 1] to uint8. A uint8 image is returned unchanged."""
    if image.dtype == np.uint8:
        return image
    return (image.astype(np.float32) * 255).round().astype(np.uint8)


def with_gradient_of(image: jax.Array, result: jax.Array) -> jax.Array:
    """Returns the values of `result`, with the identity as their gradient in `image`.

    The difference between the two, which is the watermark, is thus treated as a constant.
    """
    fixed = jax.lax.stop_gradient(image)
    return result + jnp.where(jnp.isfinite(fixed), image - fixed, 0)


def warn_if_in_another_range(image: Any) -> None:
    """Warns if a float image has so many values outside [0, 1] that clipping would ruin it.

    A traced image is not checked. The warning points at the code that called `embed` or `read`.
    """
    untraced = isinstance(image, np.ndarray | jax.Array) and not isinstance(image, jax.core.Tracer)
    if not untraced or not is_float(image.dtype):
        return
    with jax.ensure_compile_time_eval():
        out_of_range = bool(_share_outside(image) > MAX_OUTLIER_SHARE)
    if out_of_range:
        warnings.warn(
            "the image has many values outside [0, 1], which are clipped; "
            "for a generator's output, pass value_range=(-1, 1)",
            stacklevel=3,
        )


@jax.jit
def _share_outside(image: jax.Array) -> jax.Array:
    return ((image < -OUTLIER_DISTANCE) | (image > 1 + OUTLIER_DISTANCE)).mean(dtype=jnp.float32)


def _working_type(kind: Any) -> Any:
    return np.float64 if kind == np.float64 else np.float32


def wrong_shape(wanted: str, shape: tuple[int, ...]) -> ReadmeError:
    """Returns the error for an array of the wrong shape, with advice on the likely mistake."""
    message = f"an image has shape {wanted}, not {shape}"
    if len(shape) > 3:
        message += "; vmap over a batch"
    elif len(shape) == 3 and 1 <= shape[0] <= 4 < shape[2]:
        message += "; put its channels last, with jnp.moveaxis(image, 0, -1)"
    return ReadmeError(message)
