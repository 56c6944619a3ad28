"""The fields of a claim in any format version, and helpers that pack and unpack their bits."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.claim.summary import Plane, Summary
from readme_jax.sources import Source

BODY_BYTES = 128  # the packed claim, without its signature
VERSION_BITS = 6  # every version starts with its number


class Clarity(NamedTuple):
    """How well a watermark can be read, as mutual information in bits per embedded bit (cell)."""

    overall: float  # the mean over all cells
    busy: float  # the mean over the cells with the most contrast


@dataclass(frozen=True, kw_only=True)
class Claim:
    """Everything that the signer states about a picture. See docs/format.md for the bit layout."""

    version: int
    key_hint: int  # the first four bytes of the key's id
    time: int  # seconds since 1970, UTC
    size: tuple[int, int]  # the signed picture's width and height, upright
    summary: Summary
    # Whether conversion to sRGB clipped some colours. The watermark cannot be read in those places.
    clipped: bool = False
    transparent: bool = False

    # The rest is stored from version 2 on. Version 1 claims get the defaults.
    source: Source | None = None
    record_made: bool = False
    profile: str | None = None  # the name of the file's colour profile, if it is in `PROFILES`
    has_black: bool = True  # some area is too dark to hold a mark
    has_white: bool = True  # some area is too bright to hold a mark
    # How readable the signer expects the watermark to be in a good copy.
    clarity: Clarity | None = None
    # A random number that salts the thumbnail's hash, so that whoever submits a picture for signing
    # cannot prepare a collision in advance.
    nonce: int = 0
    quantiser: int = 0  # which of `QUANTISERS` the signed thumbnail was quantised with
    seal: Seal | None = None
    alpha_seal: Seal | None = None
    # A (4, 4) mask of the areas whose transparent and opaque parts have alpha of almost exactly 0
    # and 255. The verifier checks that they still do.
    pure: Array | None = None
    # (2, 4, 4): each area's bound on fine detail in brightness and in colour, as an index into
    # `bounds.BOUNDS`.
    detail: Array | None = None


def as_bits(values: Array | int | list[int], width: int) -> Array:
    """Returns a flat array of 0s and 1s: `width` bits for each value, most significant first."""
    return (np.ravel(values).astype(np.int64)[:, None] >> np.arange(width)[::-1] & 1).ravel()


def plane_bits(plane: Plane) -> Array:
    """Packs one channel's grid of means: 8 bits for each end of its range, then 4 for each mean."""
    return np.r_[as_bits([plane.lowest, plane.highest], 8), as_bits(plane.steps, 4)]


class BitReader:
    """Reads consecutive fields from bytes, most significant bit first."""

    def __init__(self, body: bytes) -> None:
        self._bits, self._left = int.from_bytes(body), 8 * len(body)

    def number(self, width: int) -> int:
        """Reads an unsigned integer of `width` bits."""
        self._left -= width
        return self._bits >> self._left & (1 << width) - 1

    def array(self, width: int, *shape: int) -> Array:
        """Reads an array of the given shape, whose elements have `width` bits each."""
        return np.reshape([self.number(width) for _ in range(math.prod(shape))], shape)

    def data(self, length: int) -> bytes:
        """Reads `length` bytes."""
        return self.number(8 * length).to_bytes(length)

    def plane(self, side: int) -> Plane:
        """Reads one channel's `side` × `side` grid of mean colours, as `plane_bits` wrote it."""
        return Plane(self.number(8), self.number(8), self.array(4, side, side))
