"""The two hash functions that formats, receipts and manifests use."""

from cryptography.hazmat.primitives import hashes


def sha256(*parts: bytes) -> bytes:
    """Returns the SHA-256 digest of the parts joined together."""
    digest = hashes.Hash(hashes.SHA256())
    for part in parts:
        digest.update(part)
    return digest.finalize()


def shake256(label: bytes, length: int) -> bytes:
    """Returns `length` pseudo-random bytes that depend only on `label`.

    The watermark format's pseudo-random tables are derived from these bytes, because NumPy and JAX
    do not promise the same random numbers in every version.
    """
    digest = hashes.Hash(hashes.SHAKE256(length))
    digest.update(label)
    return digest.finalize()
