"""The message that a mark carries: a claim of any version, then its Ed25519 signature."""

from collections.abc import Iterable

import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from readme_jax.imaging.frame import Array
from readme_jax.keys.identity import key_id
from readme_jax.robust.claim import version1
from readme_jax.robust.claim.fields import BODY_BYTES, VERSION_BITS, BitReader, Claim

VERSIONS = {1: version1}  # each has `pack` and `unpack`
CONTEXT = b"readme-jax robust claim\0"  # so that no other use of the key can yield a claim


def key_hint(key: Ed25519PublicKey) -> int:
    return int(key_id(key)[:8], 16)


def pack(claim: Claim) -> bytes:
    return bytes(VERSIONS[claim.version].pack(claim))


def unpack(body: bytes) -> Claim | None:
    """None for a version that this release does not know."""
    version = len(body) == BODY_BYTES and VERSIONS.get(BitReader(body).number(VERSION_BITS))
    return version.unpack(body) if version else None


def signed_message(claim: Claim, key: Ed25519PrivateKey) -> Array:
    """The 1536 bits of the claim and its signature."""
    body = pack(claim)
    return np.unpackbits(np.frombuffer(body + key.sign(CONTEXT + body), np.uint8)) == 1


def open_message(
    bits: Array, keys: Iterable[Ed25519PublicKey]
) -> tuple[Claim, Ed25519PublicKey] | None:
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
