"""Trains ERPA's decoder as the paper does: one linear layer, Adam at 1e-2, batches of 64.

python -m readme_jax.paper.train_erpa weights/erpa
"""

import argparse
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from readme_jax.imaging.frame import BITS
from readme_jax.networks.weights import write_folder
from readme_jax.paper.dcss import OFFSETS
from readme_jax.paper.erpa import Weights, paint

NOISE, LEARNING_RATE, BATCH, STEPS = 0.07, 1e-2, 64, 8000


def bernoulli_examples(
    seed: int, count: int, noise: float, offsets: tuple[int, ...] = OFFSETS
) -> tuple[np.ndarray, np.ndarray]:
    """Noisy paintings and the errors behind them. Errors and flips both have density `noise`."""
    draws = np.random.default_rng(seed).random((2, count, BITS), np.float32) < noise
    painted = jax.vmap(lambda errors: paint(errors, offsets))(draws[0])
    return np.asarray(painted) ^ draws[1], draws[0]


@jax.jit
def _fit(painted: jax.Array, errors: jax.Array, seed: int) -> Weights:
    graph, start = nnx.split(nnx.Linear(BITS, BITS, rngs=nnx.Rngs(jax.random.key(seed))))
    optimiser = optax.adam(LEARNING_RATE)

    def loss(state: Any, inputs: jax.Array, labels: jax.Array) -> jax.Array:
        layer: Callable[[jax.Array], jax.Array] = nnx.merge(graph, state)
        logits = layer(inputs.astype(jnp.float32))
        return optax.sigmoid_binary_cross_entropy(logits, labels.astype(jnp.float32)).mean()

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        state, moments = carry
        updates, moments = optimiser.update(jax.grad(loss)(state, *batch), moments)
        return (optax.apply_updates(state, updates), moments), None

    batches = (painted.reshape(-1, BATCH, BITS), errors.reshape(-1, BATCH, BITS))
    (state, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), batches)
    trained = nnx.to_pure_dict(state)
    return Weights(trained["kernel"], trained["bias"])


def fit(painted: np.ndarray, errors: np.ndarray, seed: int = 0) -> Weights:
    """One pass over examples of shape `(steps * 64, 64)`."""
    return Weights(*map(np.asarray, _fit(painted, errors, seed)))


def train(noise: float = NOISE, offsets: tuple[int, ...] = OFFSETS, seed: int = 0) -> Weights:
    return fit(*bernoulli_examples(seed, STEPS * BATCH, noise, offsets), seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    stored = io.BytesIO()
    np.savez(stored, **train(seed=args.seed)._asdict())
    write_folder(args.folder, {"decoder.npz": stored.getvalue()}, noise=NOISE, seed=args.seed)


if __name__ == "__main__":
    main()
