"""Hides and reads the caller's own bits, with an error-correcting code. Nothing is signed."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from readme_jax.errors import ReadmeError, naming
from readme_jax.files.limits import check_size
from readme_jax.files.storage import StrPath
from readme_jax.jax import traced
from readme_jax.jax.carriers import BIT_SHAPE, carrier_for
from readme_jax.jax.values import (
    from_torch,
    is_float,
    range_for,
    warn_if_in_another_range,
    wrong_shape,
)
from readme_jax.networks.device import Device
from readme_jax.robust.claim import ldpc
from readme_jax.robust.claim.ldpc import CLAIM_CODE, Code
from readme_jax.schemes import SchemeName


def embed(
    image: ArrayLike,
    bits: ArrayLike,
    strength: ArrayLike = 0.0,
    *,
    value_range: tuple[float, float] | None = None,
    scheme: SchemeName = "robust",
    model: StrPath | None = None,
    device: Device = "auto",
) -> jax.Array:
    """Hides `(64, 64)` bits, a row for each patch, in one `(H, W, 3)` image. This signs nothing.

    The result has the image's shape, type and sharding. Floats are clipped to their range, and
    rounded to the 256 values that an 8-bit file can hold. The gradient with respect to the image is
    the identity, because the watermark is treated as a constant.

    Args:
        strength: a scalar from -1.5 to 2.5. From 0.3 up, `robust` uses coarser quantisation steps.
            If it is traced and not finite, the result is NaN, or the unmarked image for uint8.
        value_range: black and white in a float image, such as `(-1, 1)`; `(0, 1)` by default.
        device: where onnxruntime runs. The shipped `robust` model is pure JAX, and ignores it.
    """
    pixels, bits = _one_image(image), jnp.asarray(from_torch(bits))
    if bits.shape != BIT_SHAPE:
        raise ReadmeError(f"bits must have shape {BIT_SHAPE}, not {bits.shape}")
    level, values = _one_strength(strength), range_for(pixels.dtype, value_range)
    if value_range is None:
        warn_if_in_another_range(image)
    return traced.embed(carrier_for(scheme, model, device, "encoder"), values, pixels, bits, level)


def read(
    image: ArrayLike,
    strength: ArrayLike = 0.0,
    *,
    value_range: tuple[float, float] | None = None,
    scheme: SchemeName = "robust",
    model: StrPath | None = None,
    device: Device = "auto",
) -> jax.Array:
    """Returns `(64, 64)` float32 log-odds, positive for 1, of the bits in a `(H, W, 3)` image.

    With the shipped `robust` model it is pure JAX, and has a gradient in a float image.

    Args:
        strength: as given to `embed`. It only selects the `robust` scheme's quantisation step.
        value_range: as for `embed`.
    """
    pixels, level = _one_image(image), _one_strength(strength)
    values = range_for(pixels.dtype, value_range, keeps_levels=False)
    if value_range is None:
        warn_if_in_another_range(image)
    return traced.read(carrier_for(scheme, model, device, "decoder"), values, pixels, level)


@partial(jax.jit, static_argnames="code")
def ldpc_encode(message: ArrayLike, code: Code = CLAIM_CODE) -> jax.Array:
    """Encodes `(1536,)` bits as a `(3968,)` bool codeword: the message, then its parity bits."""
    return ldpc.encode(jnp.asarray(message), code)


@partial(jax.jit, static_argnames="code")
def ldpc_decode(log_odds: ArrayLike, code: Code = CLAIM_CODE) -> tuple[jax.Array, jax.Array]:
    """Decodes `(3968,)` log-odds, which are positive for a 1 and zero for an unknown bit.

    Returns the `(1536,)` message, and whether the decoded word passes every parity check.
    """
    return ldpc.decode(jnp.asarray(log_odds), code, jax.lax.while_loop)


def _one_image(image: ArrayLike) -> jax.Array:
    """Returns the image as a JAX array, after checking its shape, type and size."""
    pixels = jnp.asarray(from_torch(image))
    if pixels.ndim != 3 or pixels.shape[2] != 3 or not pixels.size:
        raise wrong_shape("(H, W, 3)", pixels.shape)
    if pixels.dtype != jnp.uint8 and not is_float(pixels.dtype):
        raise ReadmeError(f"an image is uint8 or float, not {pixels.dtype}")
    with naming("the image"):
        check_size(pixels.shape[1], pixels.shape[0])
    return pixels


def _one_strength(strength: Any) -> Any:
    """Returns the strength as a scalar, after checking that it is one real number.

    A value outside the trained range is accepted. Below that range the watermark gets fainter, and
    above it the watermark stops getting stronger.
    """
    level: Any = strength if isinstance(strength, jax.core.Tracer) else np.asarray(strength)
    if level.size != 1 or not np.can_cast(level.dtype, np.float64, "same_kind"):
        raise ReadmeError(f"the strength must be one real number, not {strength!r}")
    if isinstance(level, jax.core.Tracer):
        return jnp.reshape(strength, ())
    if not np.isfinite(level):
        raise ReadmeError(f"the strength is {level}; choose one from -1.5 to 2.5")
    return np.float32(np.clip(level.item(), -traced.MAX_ABS_STRENGTH, traced.MAX_ABS_STRENGTH))
