"""Whether a file is the very one that was signed."""

from contextlib import suppress

from cryptography.exceptions import InvalidSignature

from readme_jax.hashing import sha256
from readme_jax.records.boxes import Damaged, manifests_in
from readme_jax.records.embedded import Embedded
from readme_jax.records.record import ASSERTIONS, Record

SIGN1 = b"\xd2\x84"  # how a COSE_Sign1 begins (RFC 9052)
SIGNATURE_BYTES = 64
BYTE_STRING = 0x58  # CBOR's, with its length in one byte; each next code doubles those bytes
HASH_FIELD = b"\x64hash\x58\x20"  # in CBOR, before the hash of each of a claim's assertions


def is_exact(record: Record, data: bytes, embedded: Embedded | None) -> bool:
    """Its bytes are the signed ones, and any manifest among them is the signer's own."""
    rest = (data,) if embedded is None else embedded.rest
    if rest is None or sha256(*rest).hex() != record.statement.file_hash:  # type: ignore[arg-type]
        return False
    with suppress(Damaged, InvalidSignature, IndexError):
        return embedded is None or _is_as_signed(record, embedded.store)
    return False


def _is_as_signed(record: Record, store: bytes) -> bool:
    """The active manifest holds this record, under a C2PA claim that the record's key signed."""
    manifest = manifests_in(store)[0]
    claim = manifest.child("c2pa.claim.v2").content(b"cbor")
    envelope = manifest.child("c2pa.signature").content(b"cbor")
    record.key.verify(envelope[-SIGNATURE_BYTES:], _to_be_signed(envelope, claim))
    assertions = manifest.child(ASSERTIONS).children().values()
    return (
        manifest.body == record.manifest.body
        and claim.count(HASH_FIELD) == len(assertions)
        and all(HASH_FIELD + sha256(bytes(each.body)) in claim for each in assertions)
    )


def _to_be_signed(envelope: bytes, claim: bytes) -> bytes:
    """COSE's Sig_structure: a label, the envelope's protected header, no extra data, the claim."""
    if not envelope.startswith(SIGN1) or not 0 <= envelope[2] - BYTE_STRING <= 2:
        raise Damaged("the claim's signature is not a COSE_Sign1")
    header_at = 3 + (1 << envelope[2] - BYTE_STRING)
    protected = envelope[2 : header_at + int.from_bytes(envelope[3:header_at])]
    code = (len(claim) > 0xFF) + (len(claim) > 0xFFFF)
    payload = bytes([BYTE_STRING + code]) + len(claim).to_bytes(1 << code) + claim
    return b"\x84\x6aSignature1" + protected + b"\x40" + payload
