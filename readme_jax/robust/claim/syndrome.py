"""The seal's syndrome, and solving it for the bins that a copy has wrong.

The syndrome is a set of dense parity checks on the bins' numbers, held as an integer with a bit
for each. This is ordered-statistics decoding: elimination finds any errors among the least sure
coefficients, and a search finds up to four more after them.
"""

from collections.abc import Iterator
from functools import cache, reduce
from itertools import islice

import numpy as np

from readme_jax.hashing import shake256
from readme_jax.imaging.frame import Array

SPARE = 32  # checks kept back, so that a wrong solution seldom gets as far as the hash
SEARCHED, PAIRED = 5000, 350  # after the least sure: two errors are found in these, four in those
WORD, SIEVE = 64, 1 << 21


@cache
def columns(count: int, checks: int) -> Array:
    """`(count, words)`: the checks that each coefficient is in."""
    stream = np.frombuffer(shake256(b"readme-jax robust 2 checks", count * checks // 8), np.uint8)
    table = np.zeros((count, -(-checks // WORD) * 8), np.uint8)
    table[:, : checks // 8] = stream.reshape(count, -1)
    return table.view("<u8")


def syndrome_of(bins: Array, checks: int) -> bytes:
    odd = columns(len(bins), checks)[np.flatnonzero(bins & 1)]
    return np.bitwise_xor.reduce(odd).tobytes()[: checks // 8]


def corrections(bins: Array, signed: bytes, sureness: Array) -> Iterator[Array]:
    """Sets of coefficients that would meet the signed checks if each moved by one bin."""
    checks = 8 * len(signed)
    goal = _number(signed) ^ _number(syndrome_of(bins, checks))
    if not goal:
        yield np.zeros(0, int)
        return
    solved = checks - SPARE
    order = least_sure(sureness, solved + SEARCHED)
    table, span, left = columns(len(bins), checks), Span(solved), goal << solved
    for rank in range(solved):
        span.add(_number(table[order[rank]].tobytes()), rank)
        if not (left := span.reduced(left)) >> solved:  # a clean copy ends here, early
            yield order[span.members(left)]
            return
    rest = order[solved:]
    numbers = span.remainders(np.vstack([table[rest], _words(goal, table.shape[1])]))
    for extra in _few_that_sum_to(numbers[-1], numbers[:-1]):
        total = goal ^ _number(np.bitwise_xor.reduce(table[rest[extra]]).tobytes())
        if not (left := span.reduced(total << solved)) >> solved:
            yield np.r_[order[span.members(left)], rest[extra]]


def _few_that_sum_to(goal: int, numbers: Array) -> Iterator[list[int]]:
    """Places in `numbers`, met in the middle: none, one or a pair from each side."""
    first, second = np.triu_indices(min(PAIRED, len(numbers)), 1)
    sums = np.r_[0, numbers, numbers[first] ^ numbers[second]]
    first, second = np.r_[-1, : len(numbers), first], np.r_[-1, np.full(len(numbers), -1), second]
    present = np.zeros(SIEVE, bool)  # by their low bits, which leaves far fewer to sort
    present[sums & SIEVE - 1] = True
    kept = np.flatnonzero(present[(sums ^ goal) & SIEVE - 1])
    sums, first, second = sums[kept], first[kept], second[kept]
    _, ours, theirs = np.intersect1d(sums, sums ^ goal, return_indices=True)
    found = (
        ({first[a], second[a]} ^ {first[b], second[b]}) - {-1}
        for a, b in zip(ours, theirs, strict=True)
    )
    yield from map(list, sorted(set(map(frozenset, found)), key=len))


def least_sure(sureness: Array, count: int) -> Array:
    chosen = np.argpartition(sureness, min(count, len(sureness) - 1))[:count]
    return chosen[np.argsort(sureness[chosen])]


class Span:
    """Gaussian elimination. Below a vector's checks, one bit for each column says what it sums."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.pivots: dict[int, int] = {}

    def reduced(self, vector: int) -> int:
        while pivot := self.pivots.get(vector.bit_length()):
            vector ^= pivot
        return vector

    def add(self, column: int, rank: int) -> None:
        vector = self.reduced(column << self.size | 1 << rank)
        if vector >> self.size:
            self.pivots[vector.bit_length()] = vector

    def members(self, vector: int) -> list[int]:
        return [rank for rank in range(self.size) if vector >> rank & 1]

    def remainders(self, words: Array) -> Array:
        """A number for each row, equal for two rows just when their sum lies in the span."""
        lengths = sorted(self.pivots)
        free = (n for n in range(WORD * words.shape[1]) if self.size + n + 1 not in self.pivots)
        tests = []  # sums of checks that no column of the span changes
        for bit in islice(free, SPARE):
            test = 1 << self.size + bit
            for length in lengths:
                test |= ((self.pivots[length] & test).bit_count() & 1) << length - 1
            tests.append(_words(test >> self.size, words.shape[1])[0])
        masked = (
            column[:, None] & part
            for column, part in zip(words.T, np.transpose(tests), strict=True)
        )
        odd = np.bitwise_count(reduce(np.bitwise_xor, masked)) & 1
        return odd.astype(np.int64) @ (1 << np.arange(len(tests)))


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")


def _words(number: int, count: int) -> Array:
    return np.frombuffer(number.to_bytes(8 * count, "little"), "<u8")[None]


def explanations(bins: Array, signed: bytes, suspects: Array) -> Iterator[Array]:
    """For each row of `suspects` that can meet the checks by itself, the members that must move."""
    checks = 8 * len(signed)
    table, goal = columns(len(bins), checks), _number(signed) ^ _number(syndrome_of(bins, checks))
    # All rows at once, with the goal as a last column. Each column clears its lowest bit after it.
    goals = np.broadcast_to(_words(goal, table.shape[1]), (len(suspects), table.shape[1]))
    work = np.concatenate([table[suspects.T], goals[None]]).transpose(0, 2, 1).copy()
    rows = np.arange(len(suspects))
    for index, pivot in enumerate(work[:-1]):
        word = (pivot != 0).argmax(0)
        lowest = pivot[word, rows] & -pivot[word, rows]
        later = work[index + 1 :]
        later ^= pivot * ((later[:, word, rows] & lowest) != 0)[:, None]
    for members in suspects[~work[-1].any(0)]:
        span = Span(len(members))
        for rank, member in enumerate(members):
            span.add(_number(table[member].tobytes()), rank)
        yield members[span.members(span.reduced(goal << len(members)))]
