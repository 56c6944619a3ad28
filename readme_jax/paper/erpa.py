"""ERPA, the ERror PAinting module (Choi et al., section 3.2), as pure functions of one patch.

The signer predicts which of a patch's 64 bits will be read wrongly. *Painting* encodes each such
error as several set bits, which are embedded in another patch so that a verifier can undo it.
"""

import io
import multiprocessing
import os
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from readme_jax.errors import ReadmeError, reason
from readme_jax.imaging.frame import BITS, Array
from readme_jax.networks.weights import SHIPPED, read_checked
from readme_jax.paper.dcss import OFFSETS, checked_offsets

NOISE = 0.07  # the bit error rate to train for; the best value in the paper's Table 5
WEIGHTS_FILE = "decoder.npz"

_IMPORTED_BY = os.getpid()  # a process with another id is a fork of the one that imported JAX


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ErpaWeights:
    """ERPA's decoder, one linear layer, with what it was trained for. It is a pytree."""

    kernel: ArrayLike
    """`(64, 64)`, from painted bits to the log-odds of errors."""
    bias: ArrayLike
    """`(64,)`, added to those log-odds."""
    noise: ArrayLike = NOISE
    """The bit error rate that it was trained for."""
    offsets: tuple[int, ...] = field(default=OFFSETS, metadata={"static": True})
    """The offsets at which errors were painted in its training."""


def read_weights(folder: Path) -> ErpaWeights:
    """Reads and checks the ERPA weights in a folder.

    The shipped file holds only the kernel and the bias, so the noise and offsets have defaults.
    """
    data = read_checked(folder, WEIGHTS_FILE)
    try:
        with np.load(io.BytesIO(data)) as stored:
            layer = (stored[name].astype(np.float32) for name in ("kernel", "bias"))
            noise, offsets = np.float32(stored.get("noise", NOISE)), stored.get("offsets", OFFSETS)
            weights = ErpaWeights(*layer, noise, checked_offsets(offsets))  # type: ignore[call-arg]
        check_weights(weights)
    except (ReadmeError, BadZipFile, EOFError, KeyError, OSError, TypeError, ValueError) as error:
        raise ReadmeError(f"{folder / WEIGHTS_FILE} is not ERPA's: {reason(error)}") from None
    return weights


def check_weights(weights: ErpaWeights) -> None:
    """Raises `ReadmeError` unless the weights are one decoder's, finite, with a valid noise."""
    arrays = [np.asarray(each, np.float32) for each in jax.tree.leaves(weights)]
    if (shapes := [each.shape for each in arrays]) != [(BITS, BITS), (BITS,), ()]:
        raise ReadmeError(
            f"the kernel, bias and noise have shapes {shapes}, not those of one decoder; "
            "after a vmap, pick one with jax.tree.map"
        )
    if not all(np.isfinite(each).all() for each in arrays) or not 0 < arrays[2] < 1:
        raise ReadmeError("the weights must be finite, and the noise between 0 and 1")


@cache
def shipped_weights() -> ErpaWeights:
    """Returns the shipped decoder, which was trained with `train_erpa.train`'s defaults."""
    return read_weights(SHIPPED / "erpa")


@partial(jax.jit, static_argnames="offsets")
def paint(errors: ArrayLike, offsets: tuple[int, ...] = OFFSETS) -> jax.Array:
    """Encodes one patch's bit errors redundantly: `(64,)` bool to `(64,)` bool.

    For each error, it sets the bits at each of `offsets` from that position, modulo 64.

    >>> paint(jnp.arange(64) == 40).nonzero()[0].tolist()
    [6, 40, 41, 43, 47, 52, 60]
    """
    return _paint(jnp.asarray(errors), offsets)


@jax.jit
def decode(painted: ArrayLike, weights: ErpaWeights | None = None) -> jax.Array:
    """Recovers one patch's error pattern, which says which of its signature bits are wrong.

    The signer spreads that pattern over 64 bits with `paint`, and hides them in another patch.
    This takes those bits as they were read back, and returns `(64,)` probabilities, one for each
    signature bit, that it is wrong.

    >>> (decode(paint(jnp.arange(64) == 40)) > 0.5).nonzero()[0].tolist()
    [40]
    """
    if isinstance(weights, tuple):  # a bare kernel and bias
        weights = ErpaWeights(*weights)
    with jax.default_matmul_precision("highest"):
        return _decode(jnp.asarray(painted), weights or shipped_weights())


def paint_patches(errors: Array, offsets: tuple[int, ...] = OFFSETS) -> Array:
    """Applies `paint` to `(N, 64)` errors and returns NumPy. It is safe in a forked process."""
    return _paint(errors, offsets) if _forked() else np.asarray(paint(errors, offsets))


def decode_patches(painted: Array, weights: ErpaWeights) -> Array:
    """Applies `decode` to `(N, 64)` bits and returns NumPy. It is safe in a forked process."""
    return _decode(painted, weights) if _forked() else np.asarray(decode(painted, weights))


def _forked() -> bool:
    """Returns whether this process is a fork, in which NumPy must be used instead of JAX.

    A fork does not inherit JAX's threads, so a JAX call would wait for them for ever.
    """
    # The process id alone misses a worker that imported this module after it was forked.
    worker = multiprocessing.parent_process() is not None
    return os.getpid() != _IMPORTED_BY or (worker and multiprocessing.get_start_method() == "fork")


def _paint(errors: Any, offsets: tuple[int, ...]) -> Any:
    """Implements `paint` for either NumPy or JAX arrays."""
    xp, wrong = errors.__array_namespace__(), errors.astype(bool)
    return xp.stack([xp.roll(wrong, offset, axis=-1) for offset in offsets]).any(axis=0)


def _decode(painted: Any, weights: ErpaWeights) -> Any:
    """Implements `decode` for either NumPy or JAX arrays."""
    xp = painted.__array_namespace__()
    products = painted.astype(xp.float32) @ xp.asarray(weights.kernel)
    log_odds = products + xp.broadcast_to(weights.bias, products.shape)
    return xp.exp(-xp.logaddexp(0, -log_odds))  # the sigmoid
