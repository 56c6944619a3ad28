"""`Robust.embed_bits` and `Robust.read_bits` for the shipped model, in pure JAX."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from readme_jax.imaging.frame import BITS, CELL, FRAME, GRID, PATCH
from readme_jax.robust.native.image import add_change, half_frame
from readme_jax.robust.native.network import Decoder, Encoder
from readme_jax.robust.native.weights import Weights, shipped_weights


def embed_bits(pixels: Array, bits: Array, strength: Array) -> Array:
    """Hides `(64, 64)` bool bits, a row for each patch, in `(H, W, 3)` uint8 pixels."""
    encoder = Encoder(_as(shipped_weights("encoder"), jnp.float32))
    cells = bits.reshape(-1, PATCH // CELL, PATCH // CELL)
    change = encoder(_crop(half_frame(pixels, jnp.float32)), cells, strength)
    frame = change.reshape(GRID, GRID, PATCH, PATCH).swapaxes(1, 2).reshape(FRAME, FRAME)
    return add_change(pixels, frame)


def read_bits(image: Array, strength: Array) -> Array:
    """Returns `(64, 64)` log-odds. It computes in float64 for a float64 image, else in float32."""
    kind = jnp.float64 if image.dtype == jnp.float64 else jnp.float32
    decoder = Decoder(_as(shipped_weights("decoder"), kind))
    return decoder(_crop(half_frame(image, kind)), strength.astype(kind)).reshape(-1, BITS)


def _crop(half: Array) -> Array:
    """Cuts a `(512, 512)` grey image into `(64, 64, N)` patches, row by row."""
    side = PATCH // 2
    return half.reshape(GRID, side, GRID, side).transpose(1, 3, 0, 2).reshape(side, side, -1)


def _as(weights: Weights, kind: DTypeLike) -> dict[str, Array]:
    """Converts the weights to JAX arrays of the dtype `kind`."""
    return {name: jnp.asarray(array, kind) for name, array in weights.items()}
