"""What a claim says, whatever its version, and the helpers that turn fields into bits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.results import Source
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.claim.summary import Plane, Summary

BODY_BYTES = 128
VERSION_BITS = 6  # every version starts with its number


class Clarity(NamedTuple):
    """Bits a cell that a mark gives."""

    overall: float
    busy: float  # in the cells with most contrast


@dataclass(frozen=True, kw_only=True)
class Claim:
    version: int
    key_hint: int  # the first four bytes of the key's id
    time: int  # seconds since 1970, UTC
    size: tuple[int, int]
    summary: Summary
    clipped: bool = False  # by the conversion to sRGB, which leaves no mark in those places
    transparent: bool = False
    # From version 2:
    source: Source | None = None
    record_made: bool = False
    profile: str | None = None  # the name of its colour profile, if that is a common one
    has_black: bool = True  # an area too dark to hold a mark; version 1 does not say
    has_white: bool = True
    clarity: Clarity | None = None  # that a good copy should have
    nonce: int = 0  # random, so that nobody who submits a picture knows its seal's salt
    quantiser: int = 0  # the seal's, by its place in `QUANTISERS`
    seal: Seal | None = None
    alpha_seal: Seal | None = None
    pure: Array | None = None  # (4, 4): the areas whose flat alpha is wholly clear or opaque
    detail: Array | None = None  # (2, 4, 4) classes of `detail.BOUNDS`


def as_bits(values: Array | int | list[int], width: int) -> Array:
    return (np.ravel(values).astype(np.int64)[:, None] >> np.arange(width)[::-1] & 1).ravel()


def plane_bits(plane: Plane) -> Array:
    return np.r_[as_bits([plane.lowest, plane.highest], 8), as_bits(plane.steps, 4)]


class BitReader:
    def __init__(self, body: bytes) -> None:
        self._bits, self._left = int.from_bytes(body), 8 * len(body)

    def number(self, width: int) -> int:
        self._left -= width
        return self._bits >> self._left & (1 << width) - 1

    def array(self, width: int, *shape: int) -> Array:
        return np.reshape([self.number(width) for _ in range(math.prod(shape))], shape)

    def data(self, length: int) -> bytes:
        return self.number(8 * length).to_bytes(length)

    def plane(self, side: int) -> Plane:
        return Plane(self.number(8), self.number(8), self.array(4, side, side))
