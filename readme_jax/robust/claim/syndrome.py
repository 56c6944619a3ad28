"""Computes and solves the parity checks that correct a copy's quantised thumbnail.

The syndrome is a set of dense parity checks on the lowest bit of each quantised coefficient.
Solving is ordered-statistics decoding: Gaussian elimination finds any errors among the least
reliable coefficients, and a search finds up to four more among the others.
"""

from collections.abc import Iterator
from functools import cache, reduce
from itertools import islice

import numpy as np

from readme_jax.hashing import shake256
from readme_jax.imaging.frame import Array

# The number of parity checks beyond the number of unknowns that are solved for. These spare checks
# reject nearly all wrong solutions before a hash is computed.
SPARE = 32
# Gaussian elimination covers only the least reliable coefficients. A search then looks for a few
# more errors among the next least reliable.
SEARCHED_SINGLES = 5000  # it finds any two errors among this many
SEARCHED_IN_PAIRS = 350  # and any four among this many
WORD_BITS = 64
SIEVE_SIZE = 1 << 21  # entries in the table that filters candidate sums by their low bits


@cache
def columns(count: int, checks: int) -> Array:
    """Returns the parity-check matrix, with a row of `checks` bits for each coefficient.

    It is `(count, words)`, packed into 64-bit words. The format fixes its pseudo-random bits.
    """
    stream = np.frombuffer(shake256(b"readme-jax robust 2 checks", count * checks // 8), np.uint8)
    table = np.zeros((count, -(-checks // WORD_BITS) * 8), np.uint8)
    table[:, : checks // 8] = stream.reshape(count, -1)
    return table.view("<u8")


def syndrome_of(bins: Array, checks: int) -> bytes:
    """Returns the syndrome: the XOR of the parity-check rows of the coefficients with odd bins."""
    odd = columns(len(bins), checks)[np.flatnonzero(bins & 1)]
    return np.bitwise_xor.reduce(odd).tobytes()[: checks // 8]


def corrections(bins: Array, signed: bytes, sureness: Array) -> Iterator[Array]:
    """Yields candidate sets of wrongly quantised coefficients, as arrays of their indices.

    Moving each coefficient of a set into a neighbouring quantisation bin would make the copy's
    parity checks equal the signed ones.

    Args:
        bins: `(n,)`, the copy's bin for each coefficient.
        signed: The syndrome in the claim.
        sureness: `(n,)`, how reliable each bin is. The least reliable are suspected first.
    """
    checks = 8 * len(signed)
    goal = _number(signed) ^ _number(syndrome_of(bins, checks))
    if not goal:
        yield np.zeros(0, int)
        return
    solved = checks - SPARE
    order = least_sure(sureness, solved + SEARCHED_SINGLES)
    table, span, left = columns(len(bins), checks), Span(solved), goal << solved
    for rank in range(solved):
        span.add(_number(table[order[rank]].tobytes()), rank)
        # Stop as soon as the columns added so far explain the mismatch. For a clean copy, that
        # takes only a few.
        if not (left := span.reduced(left)) >> solved:
            yield order[span.members(left)]
            return
    rest = order[solved:]
    numbers = span.remainders(np.vstack([table[rest], _words(goal, table.shape[1])]))
    for extra in _few_that_sum_to(numbers[-1], numbers[:-1]):
        total = goal ^ _number(np.bitwise_xor.reduce(table[rest[extra]]).tobytes())
        if not (left := span.reduced(total << solved)) >> solved:
            yield np.r_[order[span.members(left)], rest[extra]]


def _few_that_sum_to(goal: int, numbers: Array) -> Iterator[list[int]]:
    """Yields lists of up to four indices whose `numbers` XOR to `goal`, the shortest first.

    It is a meet-in-the-middle search, in which each half is empty, one number or a pair.
    """
    first, second = np.triu_indices(min(SEARCHED_IN_PAIRS, len(numbers)), 1)
    sums = np.r_[0, numbers, numbers[first] ^ numbers[second]]
    first, second = np.r_[-1, : len(numbers), first], np.r_[-1, np.full(len(numbers), -1), second]
    present = np.zeros(SIEVE_SIZE, bool)  # filtering by low bits leaves far fewer sums to sort
    present[sums & SIEVE_SIZE - 1] = True
    kept = np.flatnonzero(present[(sums ^ goal) & SIEVE_SIZE - 1])
    sums, first, second = sums[kept], first[kept], second[kept]
    _, ours, theirs = np.intersect1d(sums, sums ^ goal, return_indices=True)
    found = (
        ({first[a], second[a]} ^ {first[b], second[b]}) - {-1}
        for a, b in zip(ours, theirs, strict=True)
    )
    yield from map(list, sorted(set(map(frozenset, found)), key=len))


def least_sure(sureness: Array, count: int) -> Array:
    """Returns the indices of the `count` smallest values of `sureness`, smallest first."""
    chosen = np.argpartition(sureness, min(count, len(sureness) - 1))[:count]
    return chosen[np.argsort(sureness[chosen])]


class Span:
    """The span of up to `size` parity-check columns, kept by Gaussian elimination over GF(2).

    A vector is a Python integer. Its high bits are the checks. Its low `size` bits record which of
    the added columns were XORed together to make it.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.pivots: dict[int, int] = {}

    def reduced(self, vector: int) -> int:
        """Returns `vector` after XORing in pivots until its leading bit matches none of them."""
        while pivot := self.pivots.get(vector.bit_length()):
            vector ^= pivot
        return vector

    def add(self, column: int, rank: int) -> None:
        """Adds a column as number `rank`, unless it is already in the span."""
        vector = self.reduced(column << self.size | 1 << rank)
        if vector >> self.size:
            self.pivots[vector.bit_length()] = vector

    def members(self, vector: int) -> list[int]:
        """Returns the positions of the 1s in `vector`'s low bits: the columns XORed to make it."""
        return [rank for rank in range(self.size) if vector >> rank & 1]

    def remainders(self, words: Array) -> Array:
        """Returns a 32-bit linear hash of each row of `(n, words)` checks, modulo the span.

        Two rows get the same hash if their XOR lies in the span, and otherwise almost never.
        """
        lengths = sorted(self.pivots)
        free = (
            n for n in range(WORD_BITS * words.shape[1]) if self.size + n + 1 not in self.pivots
        )
        tests = []  # combinations of checks that are 0 for every vector in the span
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
    """Returns an integer as `(1, count)` 64-bit words, least significant first."""
    return np.frombuffer(number.to_bytes(8 * count, "little"), "<u8")[None]


def explanations(bins: Array, signed: bytes, suspects: Array) -> Iterator[Array]:
    """Yields the coefficients to correct, for each set of suspects that can explain the syndrome.

    Args:
        bins: `(n,)`, the copy's bin for each coefficient.
        signed: The syndrome in the claim.
        suspects: `(sets, size)` indices of coefficients. Each row is tried by itself, on the
            assumption that every other coefficient is right.
    """
    checks = 8 * len(signed)
    table, goal = columns(len(bins), checks), _number(signed) ^ _number(syndrome_of(bins, checks))
    # Gaussian elimination on all the sets at once, with the syndrome's mismatch as a last column.
    # Each column is XORed into the later ones that share its lowest set bit. A set can explain the
    # mismatch if the last column ends up zero.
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
