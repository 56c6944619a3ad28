"""Distinct Circular Subsum Sequences (DCSS), from Choi et al., section 3.2.

Error painting (ERPA) records a wrong bit by setting several bits, at these offsets from it.
"""

import operator
from collections.abc import Iterable, Sequence
from itertools import permutations

from readme_jax.errors import ReadmeError
from readme_jax.imaging.frame import BITS

OFFSETS = (0, 1, 3, 7, 12, 20, 30)  # the paper's DCSS, whose gaps are 1, 2, 4, 5, 8, 10 and 34


def checked_offsets(offsets: Iterable[int]) -> tuple[int, ...]:
    """Returns the offsets as a tuple of integers, or raises `ReadmeError` if they are invalid.

    There must be at least one, and all must differ modulo 64. They need not pass `is_dcss`, because
    the paper's Table 4 also tries consecutive offsets.
    """
    try:
        numbers = tuple(map(operator.index, offsets))
    except TypeError:
        numbers = ()
    if not numbers or len({number % BITS for number in numbers}) < len(numbers):
        raise ReadmeError(
            f"offsets must be fixed whole numbers that differ modulo {BITS}, not {offsets!r}"
        )
    return numbers


def is_dcss(offsets: Sequence[int], length: int = BITS) -> bool:
    """Returns whether all pairs of offsets have different differences, modulo `length`.

    If so, two different cyclic shifts of the offsets share at most one position, which keeps two
    recorded errors distinguishable.

    >>> is_dcss(OFFSETS), is_dcss((0, 1, 2))
    (True, False)
    """
    differences = [(a - b) % length for a, b in permutations(offsets, 2)]
    return 0 not in differences and len(set(differences)) == len(differences)


def find_dcss(count: int, length: int = BITS) -> tuple[int, ...] | None:
    """Returns the first DCSS of `count` offsets in dictionary order, or None if there is none.

    `length` is the number of bits around which the offsets wrap.

    >>> find_dcss(4)
    (0, 1, 3, 7)
    """

    def extend(offsets: tuple[int, ...], used: frozenset[int]) -> tuple[int, ...] | None:
        if len(offsets) == count:
            return offsets
        for offset in range(offsets[-1] + 1, length):
            new = {sign * (offset - old) % length for old in offsets for sign in (1, -1)}
            fits = len(new) == 2 * len(offsets) and used.isdisjoint(new)
            if fits and (found := extend((*offsets, offset), used | new)):
                return found
        return None

    return extend((0,), frozenset()) if 0 < count * count - count + 1 <= length and count else None
