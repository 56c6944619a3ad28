"""Whether a file is the very one that was signed.

The statement hashes the file without its manifest store. Anyone can rewrite that store, and other
tools show what it says, so the store must be the signer's own as well, and where they put it.
"""

from contextlib import suppress

from cryptography.exceptions import InvalidSignature

from readme_jax.hashing import sha256
from readme_jax.records.boxes import Damaged, manifests_in
from readme_jax.records.embedded import Embedded
from readme_jax.records.record import ASSERTIONS, Record, parents_hash

SIGN1 = b"\xd2\x84"  # how a COSE_Sign1 begins (RFC 9052)
SIGNATURE_BYTES = 64
NUMBER, BYTES = 0x00, 0x40  # CBOR's major types (RFC 8949)
FOLLOWING = 24  # from this code on, a head's number follows it, in 1, 2, 4 or 8 bytes
HASH_FIELD = b"\x64hash\x58\x20"  # in CBOR, before the hash of each of a claim's assertions
# Bytes of a store that are neither signed nor zero. Its boxes' own names take about 240.
MOST_UNSIGNED = 300


def is_exact(record: Record, data: bytes, embedded: Embedded | None) -> bool:
    rest = (data,) if embedded is None else embedded.rest
    if rest is None or sha256(*rest).hex() != record.statement.file_hash:  # type: ignore[arg-type]
        return False
    with suppress(Damaged, InvalidSignature, IndexError):
        return embedded is None or _is_as_signed(record, embedded)
    return False


def _is_as_signed(record: Record, embedded: Embedded) -> bool:
    """The active manifest holds this record, under a C2PA claim that the record's key signed."""
    manifest, *parents = manifests_in(embedded.store)
    claim = manifest.child("c2pa.claim.v2").content(b"cbor")
    envelope = manifest.child("c2pa.signature").content(b"cbor")
    signature, header = envelope[-SIGNATURE_BYTES:], _protected_header(envelope)
    record.key.verify(signature, _to_be_signed(header, claim))
    assertions = manifest.child(ASSERTIONS)
    bodies = [bytes(each.body) for each in assertions.children().values()]
    signed = [claim, header, signature, *bodies, *(bytes(each.body) for each in parents)]
    framing = len(b"size" + b"jumb") * (len(bodies) + len(parents))
    return (
        manifest.body == record.manifest.body
        and claim.count(HASH_FIELD) == len(bodies)
        and all(HASH_FIELD + sha256(body) in claim for body in bodies)
        and parents_hash(embedded.store) == record.statement.parents_hash
        and _lies_as_declared(embedded, assertions.child("c2pa.hash.data").content(b"cbor"))
        and _not_zero(embedded.store) - sum(map(_not_zero, signed)) - framing <= MOST_UNSIGNED
    )


def _lies_as_declared(embedded: Embedded, binding: bytes) -> bool:
    """A store that was moved could change how the rest is read. WebP pads it to an even length."""
    start, end = embedded.span
    return any(
        b"\x65start" + _head(NUMBER, start) + b"\x66length" + _head(NUMBER, length) in binding
        for length in (end - start, end - start - 1)
    )


def _protected_header(envelope: bytes) -> bytes:
    code = envelope[len(SIGN1)] - BYTES - FOLLOWING
    if not envelope.startswith(SIGN1) or not 0 <= code <= 2:
        raise Damaged("the claim's signature is not a COSE_Sign1")
    start = len(SIGN1) + 1 + (1 << code)
    return envelope[start : start + int.from_bytes(envelope[len(SIGN1) + 1 : start])]


def _to_be_signed(header: bytes, claim: bytes) -> bytes:
    """COSE's Sig_structure: a label, the protected header, no extra data, and the claim."""
    parts = (_head(BYTES, len(part)) + part for part in (header, b"", claim))
    return b"\x84\x6aSignature1" + b"".join(parts)


def _head(kind: int, number: int) -> bytes:
    if number < FOLLOWING:
        return bytes([kind + number])
    code = (number > 0xFF) + (number > 0xFFFF) + (number > 0xFFFF_FFFF)
    return bytes([kind + FOLLOWING + code]) + number.to_bytes(1 << code)


def _not_zero(data: bytes) -> int:
    return len(data) - data.count(0)
