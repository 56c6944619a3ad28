"""ERPA, the ERror PAinting module (Choi et al., section 3.2), as pure functions of one patch."""

import io
import multiprocessing
import os
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from readme_jax.imaging.frame import Array
from readme_jax.networks.weights import SHIPPED, read_checked
from readme_jax.paper.dcss import OFFSETS

_IMPORTED_BY = os.getpid()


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
    return _paint(jnp.asarray(errors), offsets)


@jax.jit
def decode(painted: ArrayLike, weights: Weights | None = None) -> jax.Array:
    """The chance that each bit was an error, from one patch's noisy painting: `(64,)` to `(64,)`.

    >>> (decode(paint(jnp.arange(64) == 40)) > 0.5).nonzero()[0].tolist()
    [40]
    """
    with jax.default_matmul_precision("highest"):
        return _decode(jnp.asarray(painted), weights or shipped_weights())


def paint_patches(errors: Array) -> Array:
    """`paint` for `(N, 64)`."""
    return _paint(errors, OFFSETS) if _forked() else np.asarray(_paint_each(errors))


def decode_patches(painted: Array, weights: Weights) -> Array:
    """`decode` for `(N, 64)`."""
    return _decode(painted, weights) if _forked() else np.asarray(_decode_each(painted, weights))


def _forked() -> bool:
    """A fork leaves JAX's threads behind, and JAX would wait for them for ever. NumPy has none."""
    worker = multiprocessing.parent_process() is not None  # which may have imported this itself
    return os.getpid() != _IMPORTED_BY or (worker and multiprocessing.get_start_method() == "fork")


def _paint(errors: Any, offsets: tuple[int, ...]) -> Any:
    xp, wrong = errors.__array_namespace__(), errors.astype(bool)
    return xp.stack([xp.roll(wrong, offset, axis=-1) for offset in offsets]).any(axis=0)


def _decode(painted: Any, weights: Weights) -> Any:
    xp, (kernel, bias) = painted.__array_namespace__(), weights
    log_odds = painted.astype(xp.float32) @ xp.asarray(kernel) + bias
    return xp.exp(-xp.logaddexp(0, -log_odds))  # the sigmoid


_paint_each = jax.jit(jax.vmap(paint))
_decode_each = jax.jit(jax.vmap(decode, in_axes=(0, None)))
