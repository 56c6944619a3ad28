"""LDPC encoding and sum-product decoding, as pure functions of one codeword.

They are written against the array API, so one implementation serves NumPy, which starts at once,
and JAX, under `jit` and `vmap`. Only the loop differs, and it is passed in.
"""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any, TypeAlias

from readme_jax.robust.claim.codes import (
    CLAIM_CODE,
    Code,
    checks_of_message_bits,
    message_bits_of_checks,
    message_length,
)

State: TypeAlias = tuple[Any, Any, Any]  # iterations, beliefs, and the checks' advice
Loop: TypeAlias = Callable[[Callable[[State], Any], Callable[[State], State], State], State]
MAX_ITERATIONS = 120
CERTAIN = 30.0  # log-odds
ALMOST_ONE = 1 - 1e-6  # keeps float32 messages finite


def python_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    while going(state):
        state = step(state)
    return state


def encode(message: Any, code: Code = CLAIM_CODE) -> Any:
    """`(1536,)` bits to a `(3968,)` bool codeword: the message, then its parity."""
    xp = message.__array_namespace__()
    bits = _checked(message, message_length(code)).astype(bool)
    sums = bits[message_bits_of_checks(code)].astype(xp.int32).sum(axis=0)
    return xp.concat([bits, xp.cumsum(sums) % 2 == 1])


def decode(log_odds: Any, code: Code = CLAIM_CODE, loop: Loop = python_loop) -> tuple[Any, Any]:
    """`(3968,)` log-odds, positive for 1 and 0 where erased, to the message and whether it checks.

    Stops as soon as every parity check holds.

    >>> import numpy as np
    >>> message = np.arange(1536) % 3 == 0
    >>> received = np.where(encode(message), 4.0, -4.0) * (np.arange(3968) % 3 > 0)
    >>> found, valid = decode(received)
    >>> bool(valid), bool((found == message).all())
    (True, True)
    """
    xp = log_odds.__array_namespace__()
    members, length = message_bits_of_checks(code), message_length(code)
    # From here on, positive means 0, so that a check's rule is a plain product.
    prior = -_checked(log_odds, length + members.shape[1]).astype(xp.float32)
    certain, nothing = xp.full(1, CERTAIN, dtype=xp.float32), xp.zeros(1, dtype=xp.float32)

    def at_checks(beliefs: Any) -> Any:
        parity = beliefs[length:]
        before = xp.concat([certain, parity[:-1]])
        return xp.concat([xp.take(beliefs, members), parity[None], before[None]])

    def satisfied(beliefs: Any) -> Any:
        return (xp.sign(at_checks(beliefs)).prod(axis=0) > 0).all()

    def iterate(state: State) -> State:
        count, beliefs, advice = state
        votes = list(xp.tanh((at_checks(beliefs) - advice) / 2))
        others = xp.stack([reduce(mul, votes[:i] + votes[i + 1 :]) for i in range(len(votes))])
        advice = xp.log((1 + ALMOST_ONE * others) / (1 - ALMOST_ONE * others))
        edges = xp.concat([advice[:-2].ravel(), nothing])
        message = prior[:length] + xp.take(edges, checks_of_message_bits(code)).sum(axis=0)
        parity = prior[length:] + advice[-2] + xp.concat([advice[-1, 1:], nothing])
        return count + 1, xp.concat([message, parity]), advice

    _, beliefs, _ = loop(
        lambda state: (state[0] < MAX_ITERATIONS) & ~satisfied(state[1]),
        iterate,
        (xp.int32(0), prior, xp.zeros_like(at_checks(prior))),
    )
    return beliefs[:length] < 0, satisfied(beliefs)


def _checked(array: Any, length: int) -> Any:
    if array.shape != (length,):
        raise ValueError(f"expected shape ({length},), not {array.shape}; use jax.vmap for a batch")
    return array
