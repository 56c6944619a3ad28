"""Hiding bits of the caller's own, and the error-correcting code for them. Nothing is signed."""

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
from readme_jax.jax.values import is_float, range_for, warn_if_in_another_range, wrong_shape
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
    come back on the 8-bit levels. The gradient is the identity: the mark counts as a constant.

    Args:
        strength: a scalar from -1.5 to 2.5. For `robust`, 0.3 and above makes a coarse mark.
            A traced one that is not finite gives NaN, or for uint8, the image unmarked.
        value_range: black and white in a float image, such as `(-1, 1)`; `(0, 1)` by default.
        device: where onnxruntime runs. The shipped `robust` model is pure JAX, and ignores it.
    """
    pixels, bits = _one_image(image), jnp.asarray(bits)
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
    """The `(64, 64)` float32 log-odds, positive for 1, of the bits in one `(H, W, 3)` image.

    With the shipped `robust` model it is pure JAX, and has a gradient in a float image.

    Args:
        strength: as given to `embed`. It only says whether a `robust` mark is fine or coarse.
        value_range: as for `embed`.
    """
    pixels, level = _one_image(image), _one_strength(strength)
    values = range_for(pixels.dtype, value_range, keeps_levels=False)
    if value_range is None:
        warn_if_in_another_range(image)
    return traced.read(carrier_for(scheme, model, device, "decoder"), values, pixels, level)


@partial(jax.jit, static_argnames="code")
def ldpc_encode(message: ArrayLike, code: Code = CLAIM_CODE) -> jax.Array:
    """`(1536,)` bits to a `(3968,)` bool codeword: the message, then its parity."""
    return ldpc.encode(jnp.asarray(message), code)


@partial(jax.jit, static_argnames="code")
def ldpc_decode(log_odds: ArrayLike, code: Code = CLAIM_CODE) -> tuple[jax.Array, jax.Array]:
    """`(3968,)` log-odds, positive for 1 and 0 if erased, to the message and whether it holds."""
    return ldpc.decode(jnp.asarray(log_odds), code, jax.lax.while_loop)


def _one_image(image: ArrayLike) -> jax.Array:
    pixels = jnp.asarray(image)
    if pixels.ndim != 3 or pixels.shape[2] != 3 or not pixels.size:
        raise wrong_shape("(H, W, 3)", pixels.shape)
    if pixels.dtype != jnp.uint8 and not is_float(pixels.dtype):
        raise ReadmeError(f"an image is uint8 or float, not {pixels.dtype}")
    with naming("the image"):
        check_size(pixels.shape[1], pixels.shape[0])
    return pixels


def _one_strength(strength: Any) -> Any:
    """One outside the trained range is accepted: the mark just grows fainter, or no stronger."""
    level: Any = strength if isinstance(strength, jax.core.Tracer) else np.asarray(strength)
    if level.size != 1 or not np.can_cast(level.dtype, np.float64, "same_kind"):
        raise ReadmeError(f"the strength must be one real number, not {strength!r}")
    if isinstance(level, jax.core.Tracer):
        return jnp.reshape(strength, ())
    if not np.isfinite(level):
        raise ReadmeError(f"the strength is {level}; choose one from -1.5 to 2.5")
    return np.float32(np.clip(level.item(), -traced.FARTHEST_STRENGTH, traced.FARTHEST_STRENGTH))
