"""The two hash functions that formats, receipts and manifests use."""

from cryptography.hazmat.primitives import hashes


def sha256(*parts: bytes) -> bytes:
    digest = hashes.Hash(hashes.SHA256())
    for part in parts:
        digest.update(part)
    return digest.finalize()


def shake256(label: bytes, length: int) -> bytes:
    """A format's tables come from this, because no library promises stable random numbers."""
    digest = hashes.Hash(hashes.SHAKE256(length))
    digest.update(label)
    return digest.finalize()
