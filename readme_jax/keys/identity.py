"""The id that names a key in verification results and in signed payloads."""

from cryptography.hazmat.primitives import serialization

from readme_jax.hashing import sha256
from readme_jax.schemes import PublicKey


def key_id(key: PublicKey) -> str:
    """Returns the first 16 bytes of the SHA-256 of the key's DER encoding, in hex."""
    encoding, form = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
    return sha256(key.public_bytes(encoding, form))[:16].hex()
