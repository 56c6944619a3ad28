"""Float images in any range of values, to and from the 256 levels that a file will hold."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from readme_jax.errors import ReadmeError

LEVELS = np.arange(256, dtype=np.uint8)
# An image is plainly in another range if this share of its values lies this far outside [0, 1].
PLAIN_SHARE, PLAIN_DISTANCE = 0.01, 0.2


class ValueRange(NamedTuple):
    """The values that stand for black and for white. Both NumPy's and JAX's arrays convert."""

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
    """Checks a caller's `value_range` for images of the type `kind`. Integers have no use for it.

    With `keeps_levels`, the type must tell all 256 levels apart, or a mark would be rounded away.
    """
    if value_range is None:
        return UNIT
    try:
        low, high = np.asarray(value_range, np.float64).tolist()
        usable = bool(np.isfinite([low, high]).all() and float(low) < float(high))
    except (TypeError, ValueError):  # a traced one raises a kind of TypeError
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


def is_float(kind: Any) -> bool:
    return bool(jnp.issubdtype(kind, jnp.floating))  # which, unlike NumPy's, knows bfloat16


def eight_bit(image: Any) -> Any:
    """The nearest levels to floats in [0, 1]. A uint8 image is given back as it is."""
    if image.dtype == np.uint8:
        return image
    return (image.astype(np.float32) * 255).round().astype(np.uint8)


def with_gradient_of(image: jax.Array, result: jax.Array) -> jax.Array:
    """Gives `result` the identity as its gradient in `image`, so that a mark counts as constant."""
    fixed = jax.lax.stop_gradient(image)
    return result + jnp.where(jnp.isfinite(fixed), image - fixed, 0)


def warn_if_in_another_range(image: Any) -> None:
    """Warns the caller's caller about a float image that clipping to [0, 1] would ruin."""
    untraced = isinstance(image, np.ndarray | jax.Array) and not isinstance(image, jax.core.Tracer)
    if not untraced or not is_float(image.dtype):
        return
    with jax.ensure_compile_time_eval():
        plainly = bool(_share_outside(image) > PLAIN_SHARE)
    if plainly:
        warnings.warn(
            "the image has many values outside [0, 1], which are clipped; "
            "for a generator's output, pass value_range=(-1, 1)",
            stacklevel=3,
        )


@jax.jit
def _share_outside(image: jax.Array) -> jax.Array:
    return ((image < -PLAIN_DISTANCE) | (image > 1 + PLAIN_DISTANCE)).mean(dtype=jnp.float32)


def _working_type(kind: Any) -> Any:
    return np.float64 if kind == np.float64 else np.float32


def wrong_shape(wanted: str, shape: tuple[int, ...]) -> ReadmeError:
    """The error for an array that is not one image, with the likely remedy."""
    message = f"an image has shape {wanted}, not {shape}"
    if len(shape) > 3:
        message += "; vmap over a batch"
    elif len(shape) == 3 and 1 <= shape[0] <= 4 < shape[2]:
        message += "; put its channels last, with jnp.moveaxis(image, 0, -1)"
    return ReadmeError(message)
