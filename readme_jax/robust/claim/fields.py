"""What a claim says, whatever its version, and the helpers that turn fields into bits."""

from dataclasses import dataclass

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.results import Source
from readme_jax.robust.claim.summary import Summary

BODY_BYTES = 128
VERSION_BITS = 6  # every version starts with its number


@dataclass(frozen=True)
class Claim:
    version: int
    key_hint: int  # the first four bytes of the key's id
    time: int  # seconds since 1970, UTC
    size: tuple[int, int]
    summary: Summary
    clipped: bool = False  # by the conversion to sRGB, which leaves no mark in those places
    source: Source | None = None
    record_made: bool = False


def as_bits(values: Array | int | list[int], width: int) -> Array:
    return (np.ravel(values).astype(np.int64)[:, None] >> np.arange(width)[::-1] & 1).ravel()


class BitReader:
    def __init__(self, body: bytes) -> None:
        self.left = np.unpackbits(np.frombuffer(body, np.uint8)).astype(np.int64)

    def array(self, width: int, *shape: int) -> Array:
        field, self.left = np.split(self.left, [width * int(np.prod(shape))])
        return field.reshape(*shape, width) @ (1 << np.arange(width, dtype=np.int64)[::-1])

    def number(self, width: int) -> int:
        return int(self.array(width))
