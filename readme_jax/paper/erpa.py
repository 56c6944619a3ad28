"""ERPA, the ERror PAinting module (Choi et al., section 3.2), as pure functions of one patch."""

import io
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from readme_jax.networks.weights import SHIPPED, read_checked
from readme_jax.paper.dcss import OFFSETS


class Weights(NamedTuple):
    """The decoder's linear layer."""

    kernel: ArrayLike  # (64, 64)
    bias: ArrayLike  # (64,)


@cache
def shipped_weights() -> Weights:
    """Trained on Bernoulli noise by `python -m readme_jax.paper.train_erpa`."""
    with np.load(io.BytesIO(read_checked(SHIPPED / "erpa", "decoder.npz"))) as stored:
        return Weights(stored["kernel"], stored["bias"])


@partial(jax.jit, static_argnames="offsets")
def paint(errors: ArrayLike, offsets: tuple[int, ...] = OFFSETS) -> jax.Array:
    """Spreads each error of one patch over the DCSS offsets: `(64,)` bool to `(64,)` bool.

    >>> paint(jnp.arange(64) == 40).nonzero()[0].tolist()
    [6, 40, 41, 43, 47, 52, 60]
    """
    wrong = jnp.asarray(errors).astype(bool)
    return jnp.stack([jnp.roll(wrong, offset) for offset in offsets]).any(axis=0)


@jax.jit
def decode(painted: ArrayLike, weights: Weights | None = None) -> jax.Array:
    """The chance that each bit was an error, from one patch's noisy painting: `(64,)` to `(64,)`.

    >>> (decode(paint(jnp.arange(64) == 40)) > 0.5).nonzero()[0].tolist()
    [40]
    """
    kernel, bias = weights or shipped_weights()
    bits = jnp.asarray(painted).astype(jnp.float32)
    return jax.nn.sigmoid(jnp.matmul(bits, jnp.asarray(kernel), precision="highest") + bias)


paint_patches = jax.jit(jax.vmap(paint))
decode_patches = jax.jit(jax.vmap(decode, in_axes=(0, None)))
