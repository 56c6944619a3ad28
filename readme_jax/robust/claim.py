"""The claim: a header and a fingerprint, signed with Ed25519, in 192 bytes. See docs/format.md."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from readme_jax.frame import Array
from readme_jax.keys import key_id
from readme_jax.robust.fingerprint import (
    ALPHA_DIGEST_BYTES,
    ALPHA_GRID,
    GRIDS,
    Fingerprint,
    Plane,
)

VERSION = 1
CONTEXT = b"readme-jax robust claim\0"  # so that no other use of the key can yield a claim
BODY_BYTES = 128
HEADER_WIDTHS = (6, 1, 1, 32, 36, 18, 18)  # version, two flags, key id, time, width, height


@dataclass(frozen=True)
class Claim:
    key_hint: int  # the first four bytes of the key's id
    time: int  # seconds since 1970, UTC
    size: tuple[int, int]
    fingerprint: Fingerprint
    clipped: bool = False  # by the conversion to sRGB, which leaves no mark in those places


def key_hint(key: Ed25519PublicKey) -> int:
    return int(key_id(key)[:8], 16)


def _bits(values: Array | int | list[int], width: int) -> Array:
    return (np.ravel(values).astype(np.int64)[:, None] >> np.arange(width)[::-1] & 1).ravel()


def pack(claim: Claim) -> bytes:
    summary = claim.fingerprint
    flags = claim.clipped, summary.alpha is not None
    header = (VERSION, *flags, claim.key_hint, claim.time, *claim.size)
    fields = [_bits(value, width) for value, width in zip(header, HEADER_WIDTHS, strict=True)]
    for plane in summary.planes:
        fields += [_bits([plane.lowest, plane.highest], 8), _bits(plane.steps, 4)]
    if summary.alpha is not None:
        fields += [_bits(summary.alpha, 2), _bits(list(summary.alpha_digest), 8)]
    return np.packbits(np.concatenate(fields)).tobytes()


def unpack(body: bytes) -> Claim | None:
    """None for a version that this release does not know."""
    bits = np.unpackbits(np.frombuffer(body, np.uint8)).astype(np.int64)

    def take(width: int, *shape: int) -> Array:
        nonlocal bits
        field, bits = np.split(bits, [width * int(np.prod(shape))])
        return field.reshape(*shape, width) @ (1 << np.arange(width, dtype=np.int64)[::-1])

    if len(body) != BODY_BYTES:
        return None
    version, clipped, transparent, hint, time, width, height = (int(take(n)) for n in HEADER_WIDTHS)
    if version != VERSION or not width or not height:
        return None
    planes = tuple(
        Plane(int(take(8)), int(take(8)), take(4, n, n)) for n in GRIDS[transparent == 1]
    )
    summary = Fingerprint(planes)
    if transparent:
        alpha = take(2, ALPHA_GRID, ALPHA_GRID)
        summary = Fingerprint(planes, alpha, bytes(take(8, ALPHA_DIGEST_BYTES).tolist()))
    return Claim(hint, time, (width, height), summary, clipped == 1)


def seal(claim: Claim, key: Ed25519PrivateKey) -> Array:
    """The 1536 bits of the claim and its signature."""
    body = pack(claim)
    return np.unpackbits(np.frombuffer(body + key.sign(CONTEXT + body), np.uint8)) == 1


def unseal(bits: Array, keys: Iterable[Ed25519PublicKey]) -> tuple[Claim, Ed25519PublicKey] | None:
    """The claim and its key, only if one of `keys` signed it."""
    message = np.packbits(bits).tobytes()
    body, signature = message[:BODY_BYTES], message[BODY_BYTES:]
    claim = unpack(body)
    for key in keys:
        if claim and key_hint(key) == claim.key_hint:
            try:
                key.verify(signature, CONTEXT + body)
            except InvalidSignature:
                continue
            return claim, key
    return None
