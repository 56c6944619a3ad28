"""Trains ERPA's decoder as the paper does, and makes a model folder for `--model` with it.

python -m readme_jax.paper.train_erpa my-model
"""

import argparse
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from readme_jax.errors import ReadmeError
from readme_jax.imaging.frame import BITS
from readme_jax.paper.dcss import OFFSETS, checked_offsets
from readme_jax.paper.erpa import NOISE, ErpaWeights, paint
from readme_jax.paper.weights import save

ADAM = optax.adam(1e-2)  # the paper's learning rate
BATCH = 64  # the paper's batch size
STEPS = 8000  # our choice, since the paper does not give its number of training steps

Layer = tuple[jax.Array, jax.Array]  # a kernel and a bias
# The decoder's inputs, which are `paint(errors)` with some bits flipped, and its targets, `errors`.
Examples = tuple[jax.Array, jax.Array]


def train(
    key: jax.Array,
    *,
    noise: ArrayLike = NOISE,
    offsets: Sequence[int] = OFFSETS,
    optimizer: optax.GradientTransformation = ADAM,
    steps: int = STEPS,
) -> ErpaWeights:
    """Trains ERPA's decoder on Bernoulli noise (Choi et al., section 4.1). It is pure and jitted.

    `vmap` may run over `key` and `noise`. The other arguments are static, so a new one compiles.

    Args:
        key: a JAX random key, for the first weights and the examples.
        noise: the share of bits that are errors, and of painted bits that are flipped.
        offsets: where each error is painted, such as a result of `find_dcss`.
        optimizer: any optax optimizer. The default is Adam with a learning rate of 0.01.
        steps: the number of training steps, each on 64 new examples.
    """
    if np.ndim(noise) or not (isinstance(noise, jax.core.Tracer) or 0 < np.asarray(noise) < 1):
        raise ReadmeError(
            f"noise must be one share between 0 and 1, not {noise}; vmap over several"
        )
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise ReadmeError(f"steps must be a fixed whole number, 1 or more, not {steps!r}")
    return _train(key, jnp.asarray(noise, jnp.float32), checked_offsets(offsets), optimizer, steps)


@partial(jax.jit, static_argnums=(2, 3, 4))
def _train(
    key: jax.Array, noise: jax.Array, offsets: tuple[int, ...], optimizer: Any, steps: int
) -> ErpaWeights:
    draw = partial(bernoulli_examples, count=BATCH, noise=noise, offsets=offsets)
    return ErpaWeights(*fit(key, draw, optimizer, steps), noise, offsets)


def bernoulli_examples(
    key: jax.Array, count: int, noise: ArrayLike, offsets: tuple[int, ...] = OFFSETS
) -> Examples:
    """Returns random inputs and targets for ERPA's decoder: noisy `paint(errors)`, and `errors`.

    Both are `(count, 64)` bool. A bit is an error with probability `noise`, and each bit of
    `paint(errors)` is then flipped with that same probability.
    """
    errors, flips = jax.random.uniform(key, (2, count, BITS), jnp.float32) < noise
    return paint(errors, offsets) ^ flips, errors


def fit(
    key: jax.Array, draw: Callable[[jax.Array], Examples], optimizer: Any = ADAM, steps: int = STEPS
) -> Layer:
    """Minimises the cross-entropy of one linear layer, on a batch from `draw` at each step."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: tuple[Layer, Any], key: jax.Array) -> tuple[tuple[Layer, Any], None]:
        layer, state = carry
        painted, errors = (bits.astype(jnp.float32) for bits in draw(key))

        def loss(layer: Layer) -> jax.Array:
            log_odds = painted @ layer[0] + layer[1][None]
            return optax.sigmoid_binary_cross_entropy(log_odds, errors).mean()

        value, gradient = jax.value_and_grad(loss)(layer)
        # Optimisers with a line search or an adaptive step size need the three keyword arguments.
        # Others ignore them.
        updates, state = optimizer.update(
            gradient, state, layer, value=value, grad=gradient, value_fn=loss
        )
        return (optax.apply_updates(layer, updates), state), None

    keys = jax.random.split(key, 1 + steps)
    kernel = jax.nn.initializers.lecun_normal()(keys[0], (BITS, BITS), jnp.float32)
    start = (kernel, jnp.zeros(BITS, jnp.float32))
    carry = (start, optimizer.init(start))
    # The first step runs outside `scan`. Under `shard_map`, a step makes the carry vary between
    # devices, and `scan` requires its initial carry to be of that same varying type already.
    carry, _ = step(carry, keys[1])
    (layer, _), _ = jax.lax.scan(step, carry, keys[2:])
    return layer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    try:
        save(train(jax.random.key(args.seed)), args.folder)
    except ReadmeError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
