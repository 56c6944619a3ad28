"""The message that a mark carries: a claim of any version, then its Ed25519 signature."""

from contextlib import suppress

import numpy as np
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from readme_jax.hashing import sha256
from readme_jax.imaging.frame import Array
from readme_jax.keys.keyring import Keyring
from readme_jax.robust.claim import version1, version2
from readme_jax.robust.claim.fields import BODY_BYTES, VERSION_BITS, BitReader, Claim

VERSIONS = {1: version1.unpack, 2: version2.unpack}
CONTEXT = b"readme-jax robust claim\0"  # so that no other use of the key can yield a claim
HINT_BYTES = slice(1, 5)  # in every version, so that a newer claim still names its key
MARK_ID_BYTES = 16


def unpack(body: bytes) -> Claim | None:
    """None for a version that this release does not know."""
    version = len(body) == BODY_BYTES and VERSIONS.get(BitReader(body).number(VERSION_BITS))
    return version(body) if version else None


def signed_message(claim: Claim, key: Ed25519PrivateKey) -> Array:
    """The 1536 bits of the claim and its signature."""
    body = version2.pack(claim)
    return np.unpackbits(np.frombuffer(body + key.sign(CONTEXT + body), np.uint8)) == 1


def open_message(bits: Array, keys: Keyring) -> tuple[bytes, Ed25519PublicKey] | None:
    """The claim's bytes and their key, only if one of `keys` signed them."""
    message = np.packbits(bits).tobytes()
    body, signature = message[:BODY_BYTES], message[BODY_BYTES:]
    for key in keys.hinted(int.from_bytes(body[HINT_BYTES])):
        if isinstance(key, Ed25519PublicKey):
            with suppress(InvalidSignature):
                key.verify(signature, CONTEXT + body)
                return body, key
    return None


def mark_id(bits: Array) -> str:
    """Names one signing: the start of the SHA-256 of its signature, in hex."""
    return sha256(np.packbits(bits).tobytes()[BODY_BYTES:])[:MARK_ID_BYTES].hex()
