"""Signing and verifying in JAX pipelines.

`sign_batch` and `verify_batch` use keys and the clock, so they run outside `jit`. All the other
functions are written for one example, and work inside `jit`, `vmap` and `lax.scan`.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from readme_jax.errors import ReadmeError
from readme_jax.files.images import as_input_type, to_picture
from readme_jax.files.storage import StrPath
from readme_jax.imaging.frame import (
    BITS,
    GRID,
    Array,
)
from readme_jax.networks.device import Device, usable_cores
from readme_jax.paper.erpa import decode as erpa_decode
from readme_jax.paper.erpa import paint as erpa_paint
from readme_jax.results import Verification
from readme_jax.robust.claim import ldpc
from readme_jax.robust.claim.codes import CLAIM_CODE, Code
from readme_jax.scheme.interface import Scheme, load_scheme
from readme_jax.schemes import SchemeName
from readme_jax.signer import Signer
from readme_jax.verifier import Verifier

__all__ = [
    "embed",
    "erpa_decode",
    "erpa_paint",
    "ldpc_decode",
    "ldpc_encode",
    "read",
    "sign_batch",
    "verify_batch",
]

PIECE_BYTES = 100_000
BIT_SHAPE = (GRID * GRID, BITS)


def sign_batch(images: ArrayLike, signer: Signer) -> jax.Array:
    """Signs `(N, H, W, C)` images, uint8 or float in [0, 1], on all cores.

    The result has the input's type and sharding.
    """
    signed = _each(signer.sign, images)
    stacked = np.stack(signed) if signed else images
    return jax.device_put(stacked, getattr(images, "sharding", None))


def verify_batch(images: ArrayLike, verifier: Verifier) -> list[Verification]:
    """Verifies `(N, H, W, C)` images, uint8 or float in [0, 1], on all cores."""
    return _each(verifier.verify, images)


def embed(
    image: ArrayLike,
    bits: ArrayLike,
    strength: ArrayLike = 0.0,
    *,
    scheme: SchemeName = "robust",
    model: StrPath | None = None,
    device: Device = "auto",
) -> jax.Array:
    """Hides `(64, 64)` bits, a row for each patch, in one `(H, W, 3)` image. This signs nothing.

    The result has the image's shape and type. Floats are clipped to [0, 1]. There is no gradient.

    Args:
        strength: a scalar from -1.5 to 2.5. For `robust`, 0.3 and above makes a coarse mark.
    """
    pixels, chosen = _one_image(image), load_scheme(scheme, model, device)
    if jnp.shape(bits) != BIT_SHAPE or jnp.shape(strength):
        raise ReadmeError(f"bits must have shape {BIT_SHAPE}, and the strength be a scalar")
    chosen.backbone.runner("encoder")  # a callback must not raise, so any fault shows here

    result = jax.ShapeDtypeStruct(pixels.shape, pixels.dtype)
    return _on_host(partial(_embed, chosen), result, pixels, bits, strength)


def read(
    image: ArrayLike,
    strength: ArrayLike = 0.0,
    *,
    scheme: SchemeName = "robust",
    model: StrPath | None = None,
    device: Device = "auto",
) -> jax.Array:
    """The `(64, 64)` float32 log-odds, positive for 1, of the bits in one `(H, W, 3)` image.

    Args:
        strength: as given to `embed`. It only says whether a `robust` mark is fine or coarse.
    """
    pixels, chosen = _one_image(image), load_scheme(scheme, model, device)
    chosen.backbone.runner("decoder")
    result = jax.ShapeDtypeStruct(BIT_SHAPE, jnp.float32)
    return _on_host(partial(_read, chosen), result, pixels, jnp.reshape(strength, ()))


@partial(jax.jit, static_argnames="code")
def ldpc_encode(message: ArrayLike, code: Code = CLAIM_CODE) -> jax.Array:
    """`(1536,)` bits to a `(3968,)` bool codeword: the message, then its parity."""
    return ldpc.encode(jnp.asarray(message), code)


@partial(jax.jit, static_argnames="code")
def ldpc_decode(log_odds: ArrayLike, code: Code = CLAIM_CODE) -> tuple[jax.Array, jax.Array]:
    """`(3968,)` log-odds, positive for 1 and 0 if erased, to the message and whether it holds."""
    return ldpc.decode(jnp.asarray(log_odds), code, jax.lax.while_loop)


def _on_host(function: Callable[..., Array], result: Any, pixels: jax.Array, *rest: Any) -> Any:
    """The image crosses in pieces that are small enough for JAX to copy at once.

    It hands a larger copy to its thread pool, which on one core is the thread that waits for it.
    """
    pieces = jnp.array_split(pixels.ravel(), 1 + pixels.size * pixels.dtype.itemsize // PIECE_BYTES)
    shape = pixels.shape

    def callback(parts: list[Any], *others: Any) -> Array:
        image = np.concatenate([np.asarray(part) for part in parts]).reshape(shape)
        return function(image, *map(np.asarray, others))

    return jax.pure_callback(callback, result, pieces, *rest, vmap_method="sequential")


def _each(function: Callable[[Array], Any], images: ArrayLike) -> list[Any]:
    if isinstance(images, jax.core.Tracer):
        raise ReadmeError("keys and the clock cannot be traced; inside jit, use `embed` and `read`")
    if np.ndim(images) != 4:
        raise ReadmeError(f"a batch has shape (N, H, W, C), not {np.shape(images)}")

    def numbered(index: int, image: Array) -> Any:
        try:
            return function(image)
        except ReadmeError as error:
            raise ReadmeError(f"item {index} of the batch: {error}") from None

    host = np.asarray(images)
    with ThreadPoolExecutor(usable_cores()) as pool:
        return list(pool.map(numbered, range(len(host)), host))


def _one_image(image: ArrayLike) -> jax.Array:
    pixels = jnp.asarray(image)
    if pixels.ndim != 3 or pixels.shape[2] != 3 or not pixels.size:
        raise ReadmeError(f"an image has shape (H, W, 3), not {pixels.shape}; vmap over a batch")
    if jnp.issubdtype(pixels.dtype, jnp.floating):
        return jnp.nan_to_num(pixels).clip(0, 1)
    if pixels.dtype != jnp.uint8:
        raise ReadmeError(f"an image is uint8 or float, not {pixels.dtype}")
    return pixels


def _embed(scheme: Scheme[Any], image: Array, bits: Array, strength: Array) -> Array:
    return as_input_type(scheme.embed_bits(to_picture(image), bits > 0, float(strength)), image)


def _read(scheme: Scheme[Any], image: Array, strength: Array) -> Array:
    return scheme.read_bits(to_picture(image), float(strength))
