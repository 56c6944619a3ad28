"""The LDPC codes, and encoding and sum-product decoding as pure functions of one codeword.

The codes are quasi-cyclic, irregular repeat-accumulate ones. Check number `z * rows + r` sums
parity bit `z * rows + r`, the parity bit before it, and for each `(block, shift)` in row `r`,
message bit `128 * block + (z + shift) % 128`.

The functions are written against the array API, so one implementation serves NumPy, which starts
at once, and JAX, under `jit` and `vmap`. Only the loop differs, and it is passed in.
"""

from collections.abc import Callable
from functools import cache, reduce
from operator import mul
from typing import Any, TypeAlias

import numpy as np

from readme_jax.imaging.frame import Array

Code: TypeAlias = tuple[tuple[tuple[int, int], ...], ...]
BLOCK = 128  # bits in each cyclically shifted block of the message

# The code for a claim and its signature: 1536 message bits in 3968. It is part of the format.
CLAIM_CODE: Code = (
    ((0, 82), (1, 51), (3, 83), (6, 55)),
    ((0, 85), (1, 108), (2, 123), (4, 61)),
    ((0, 95), (2, 74), (3, 80), (7, 71)),
    ((1, 102), (2, 26), (8, 33), (11, 34)),
    ((0, 112), (1, 13), (3, 7), (5, 116)),
    ((0, 50), (1, 92), (3, 3), (7, 59)),
    ((0, 117), (2, 61), (3, 95), (4, 7)),
    ((0, 38), (2, 3), (3, 80), (10, 11)),
    ((0, 6), (1, 11), (3, 34), (8, 86)),
    ((1, 20), (2, 31), (9, 56), (10, 38)),
    ((1, 85), (2, 49), (6, 99), (10, 5)),
    ((0, 36), (2, 123), (3, 43), (5, 56)),
    ((1, 86), (2, 100), (8, 45), (11, 23)),
    ((0, 92), (1, 39), (3, 89), (7, 109)),
    ((0, 65), (2, 74), (3, 90), (5, 94)),
    ((1, 50), (2, 105), (3, 96), (4, 77)),
    ((0, 38), (2, 8), (3, 60), (9, 66)),
    ((0, 119), (1, 89), (3, 26), (6, 15)),
    ((1, 60), (2, 88), (9, 53), (11, 94)),
)

# 2048 message bits in 4096. The benchmarks use it to compare LDPC with ERPA on the paper's payload.
HALF_RATE_CODE: Code = (
    ((0, 78), (2, 28), (4, 62), (6, 49), (11, 49)),
    ((0, 57), (1, 99), (3, 127), (9, 77), (15, 21)),
    ((1, 74), (4, 64), (5, 29), (7, 95), (13, 69)),
    ((2, 116), (3, 107), (5, 52), (6, 25), (8, 73)),
    ((1, 112), (3, 49), (6, 44), (8, 90), (12, 90)),
    ((0, 79), (1, 63), (4, 50), (10, 15), (12, 101)),
    ((2, 41), (4, 7), (5, 119), (6, 18), (10, 122)),
    ((0, 34), (1, 66), (3, 72), (9, 72), (14, 77)),
    ((2, 107), (4, 38), (5, 10), (7, 43), (15, 95)),
    ((1, 29), (3, 18), (5, 47), (12, 36), (13, 69)),
    ((0, 43), (2, 46), (4, 7), (6, 114), (7, 1)),
    ((1, 90), (3, 49), (5, 95), (9, 2), (15, 14)),
    ((2, 38), (3, 90), (5, 127), (8, 17), (14, 90)),
    ((0, 25), (2, 102), (3, 8), (11, 43), (13, 25)),
    ((0, 82), (1, 5), (4, 41), (6, 91), (11, 77)),
    ((0, 39), (2, 39), (4, 33), (10, 97), (14, 118)),
)


def message_length(code: Code) -> int:
    """Returns the number of bits in the code's message."""
    return BLOCK * (1 + max(block for row in code for block, _ in row))


@cache
def message_bits_of_checks(code: Code) -> Array:
    """Returns `(bits in a check, checks)`: the indices of the message bits in each parity check."""
    block, shift = np.array(code, np.int32).T[:, :, None, :]
    z = np.arange(BLOCK, dtype=np.int32)[:, None]
    return (BLOCK * block + (z + shift) % BLOCK).reshape(len(code[0]), -1)


@cache
def checks_of_message_bits(code: Code) -> Array:
    """Returns `(most checks, message bits)`: where each message bit occurs among the checks.

    The entries index the flattened result of `message_bits_of_checks`. A bit that is in fewer
    checks than others is padded with an index one past the end.
    """
    members = message_bits_of_checks(code).ravel()
    places, counts = np.argsort(members, kind="stable"), np.bincount(members)
    table = np.full((len(counts), counts.max()), len(members), np.int32)
    table[np.arange(counts.max()) < counts[:, None]] = places
    return np.ascontiguousarray(table.T)


State: TypeAlias = tuple[Any, Any, Any]  # iterations done, bits' log-odds, check-to-bit messages
Loop: TypeAlias = Callable[[Callable[[State], Any], Callable[[State], State], State], State]
MAX_ITERATIONS = 120
CERTAIN_LOG_ODDS = 30.0  # stands for the known 0 that precedes the first parity bit
ALMOST_ONE = 1 - 1e-6  # keeps float32 messages finite


def python_loop(
    going: Callable[[State], Any], step: Callable[[State], State], state: State
) -> State:
    """Applies `step` to `state` while `going` holds, as `jax.lax.while_loop` does for JAX."""
    while going(state):
        state = step(state)
    return state


def encode(message: Any, code: Code = CLAIM_CODE) -> Any:
    """Turns `(1536,)` bits into a `(3968,)` bool codeword: the message, then its parity."""
    xp = message.__array_namespace__()
    bits = _checked(message, message_length(code)).astype(bool)
    sums = bits[message_bits_of_checks(code)].astype(xp.int32).sum(axis=0)
    return xp.concat([bits, xp.cumsum(sums) % 2 == 1])


def decode(log_odds: Any, code: Code = CLAIM_CODE, loop: Loop = python_loop) -> tuple[Any, Any]:
    """Returns the message, and whether it meets every check, from `(3968,)` log-odds.

    Log-odds are positive for 1, and 0 where a bit was erased. It stops once the checks hold.

    >>> import numpy as np
    >>> message = np.arange(1536) % 3 == 0
    >>> received = np.where(encode(message), 4.0, -4.0) * (np.arange(3968) % 3 > 0)
    >>> found, valid = decode(received)
    >>> bool(valid), bool((found == message).all())
    (True, True)
    """
    beliefs, _, valid = propagate(log_odds, None, MAX_ITERATIONS, code, loop)
    return beliefs[: message_length(code)] > 0, valid


def propagate(
    log_odds: Any,
    advice: Any,
    iterations: int,
    code: Code = CLAIM_CODE,
    loop: Loop = python_loop,
) -> tuple[Any, Any, Any]:
    """Runs belief propagation until every check holds, or for at most `iterations` iterations.

    Args:
        log_odds: As for `decode`. They may be revised between one call and the next.
        advice: The check-to-bit messages from an earlier call, to resume; or None to start afresh.

    Returns:
        Each bit's updated log-odds, the check-to-bit messages, and whether every check holds.
    """
    xp = log_odds.__array_namespace__()
    members, length = message_bits_of_checks(code), message_length(code)
    # From here on, positive means 0, so that a check's rule is a plain product.
    prior = -_checked(log_odds, length + members.shape[1]).astype(xp.float32)
    certain, nothing = xp.full(1, CERTAIN_LOG_ODDS, dtype=xp.float32), xp.zeros(1, dtype=xp.float32)

    def at_checks(beliefs: Any) -> Any:
        """Gathers each check's inputs: its message bits, its parity bit and the previous one."""
        parity = beliefs[length:]
        before = xp.concat([certain, parity[:-1]])
        return xp.concat([xp.take(beliefs, members), parity[None], before[None]])

    def satisfied(beliefs: Any) -> Any:
        return (xp.sign(at_checks(beliefs)).prod(axis=0) > 0).all()

    def advised(advice: Any) -> Any:
        """Returns each bit's log-odds: its channel value plus all its checks' messages."""
        edges = xp.concat([advice[:-2].ravel(), nothing])
        message = prior[:length] + xp.take(edges, checks_of_message_bits(code)).sum(axis=0)
        parity = prior[length:] + advice[-2] + xp.concat([advice[-1, 1:], nothing])
        return xp.concat([message, parity])

    def iterate(state: State) -> State:
        count, beliefs, advice = state
        votes = list(xp.tanh((at_checks(beliefs) - advice) / 2))
        others = xp.stack([reduce(mul, votes[:i] + votes[i + 1 :]) for i in range(len(votes))])
        advice = xp.log((1 + ALMOST_ONE * others) / (1 - ALMOST_ONE * others))
        return count + 1, advised(advice), advice

    start = (
        (prior, xp.zeros_like(at_checks(prior))) if advice is None else (advised(advice), advice)
    )
    _, beliefs, advice = loop(
        lambda state: (state[0] < iterations) & ~satisfied(state[1]),
        iterate,
        (xp.int32(0), *start),
    )
    return -beliefs, advice, satisfied(beliefs)


def _checked(array: Any, length: int) -> Any:
    """Returns `array` if its shape is `(length,)`, and raises `ValueError` otherwise."""
    if array.shape != (length,):
        raise ValueError(f"expected shape ({length},), not {array.shape}; use jax.vmap for a batch")
    return array
