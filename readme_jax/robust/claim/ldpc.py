"""LDPC encoding and sum-product decoding, as pure jitted functions of one codeword."""

from functools import partial, reduce
from operator import mul

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from readme_jax.robust.claim.codes import CLAIM_CODE, Code, message_bits_of_checks, message_length

State = tuple[jax.Array, jax.Array, jax.Array]  # iterations, beliefs, and the checks' advice
MAX_ITERATIONS = 120
CERTAIN = 30.0  # log-odds
ALMOST_ONE = 1 - 1e-6  # keeps float32 messages finite


@partial(jax.jit, static_argnames="code")
def encode(message: ArrayLike, code: Code = CLAIM_CODE) -> jax.Array:
    """`(1536,)` bits to a `(3968,)` bool codeword: the message, then its parity."""
    bits = _checked(message, message_length(code)).astype(bool)
    sums = bits[message_bits_of_checks(code)].astype(jnp.int32).sum(axis=0)
    return jnp.concatenate([bits, jnp.cumsum(sums) % 2 == 1])


@partial(jax.jit, static_argnames="code")
def decode(log_odds: ArrayLike, code: Code = CLAIM_CODE) -> tuple[jax.Array, jax.Array]:
    """`(3968,)` log-odds, positive for 1 and 0 where erased, to the message and whether it checks.

    Stops as soon as every parity check holds.

    >>> message = jnp.arange(1536) % 3 == 0
    >>> received = jnp.where(encode(message), 4.0, -4.0).at[::3].set(0)
    >>> found, valid = decode(received)
    >>> bool(valid), bool((found == message).all())
    (True, True)
    """
    members, length = message_bits_of_checks(code), message_length(code)
    # From here on, positive means 0, so that a check's rule is a plain product.
    prior = -_checked(log_odds, length + members.shape[1]).astype(jnp.float32)

    def at_checks(beliefs: jax.Array) -> jax.Array:
        parity = beliefs[length:]
        before = jnp.concatenate([jnp.full(1, CERTAIN, jnp.float32), parity[:-1]])
        return jnp.vstack([beliefs[members], parity, before])

    def satisfied(beliefs: jax.Array) -> jax.Array:
        return (jnp.sign(at_checks(beliefs)).prod(axis=0) > 0).all()

    def iterate(state: State) -> State:
        count, beliefs, advice = state
        votes = list(jnp.tanh((at_checks(beliefs) - advice) / 2))
        others = jnp.stack([reduce(mul, votes[:i] + votes[i + 1 :]) for i in range(len(votes))])
        advice = jnp.log((1 + ALMOST_ONE * others) / (1 - ALMOST_ONE * others))
        message = prior[:length].at[members].add(advice[:-2])
        parity = prior[length:] + advice[-2] + jnp.pad(advice[-1, 1:], (0, 1))
        return count + 1, jnp.concatenate([message, parity]), advice

    _, beliefs, _ = jax.lax.while_loop(
        lambda state: (state[0] < MAX_ITERATIONS) & ~satisfied(state[1]),
        iterate,
        (jnp.int32(0), prior, jnp.zeros_like(at_checks(prior))),
    )
    return beliefs[:length] < 0, satisfied(beliefs)


def _checked(values: ArrayLike, length: int) -> jax.Array:
    array = jnp.asarray(values)
    if array.shape != (length,):
        raise ValueError(f"expected shape ({length},), not {array.shape}; use jax.vmap for a batch")
    return array
