"""Checks whether a file is, byte for byte, the one that was signed.

A record's statement holds a hash of the file without its manifest store. That leaves the store
itself, which anyone can rewrite, and whose contents other tools display. So the store is rebuilt
from its signed parts alone, and the file must hold exactly that, where the signer declared it.
"""

import io
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import cbor2
from cryptography.exceptions import InvalidSignature

from readme_jax.hashing import sha256
from readme_jax.records.boxes import Superbox, box_bytes, manifests_in, superbox_bytes
from readme_jax.records.embedded import Embedded
from readme_jax.records.record import (
    ASSERTIONS,
    LABEL,
    MALFORMED,
    THUMBNAIL,
    WORDS,
    Record,
    parents_hash,
)

# Labels of boxes in a C2PA manifest.
CLAIM = "c2pa.claim.v2"
SIGNATURE = "c2pa.signature"
HARD_BINDING = "c2pa.hash.data"

COSE_SIGN1 = 18  # the CBOR tag of a signature's envelope (RFC 9052)
PROTECTED_OFFSET_BYTES = 2  # the envelope's protected header follows its tag and its array's head
BYTE_STRING = 2  # a major type of CBOR (RFC 8949)
SIGNATURE_BYTES = 64
USUAL_PADDING_BYTES = 10_000  # what the C2PA library reserves for a time stamp
# No signature covers the order of the assertions, so a file is exact only if they are in this
# order, which is the one that signing writes.
ASSERTION_ORDER = (
    THUMBNAIL,
    "c2pa.thumbnail.ingredient",
    "c2pa.ingredient.v3",
    "c2pa.actions.v2",
    "c2pa.soft-binding",
    "c2pa.soft-binding__1",
    LABEL,
    WORDS,
    HARD_BINDING,
)


def is_exact(record: Record, data: bytes, embedded: Embedded | None) -> bool:
    """Returns whether `data` is exactly the file that `record` was made for.

    `embedded` is the manifest store that was found in `data`, or None if it holds none.
    """
    rest = (data,) if embedded is None else embedded.rest
    if rest is None or sha256(*rest).hex() != record.statement.file_hash:  # type: ignore[arg-type]
        return False
    with suppress(InvalidSignature, cbor2.CBORError, IndexError, *MALFORMED):
        return embedded is None or _is_as_signed(record, embedded)
    return False


def _is_as_signed(record: Record, embedded: Embedded) -> bool:
    """Returns whether the embedded store has exactly the bytes and position that were signed."""
    parents = manifests_in(embedded.store)[:0:-1]
    rebuilt = superbox_bytes(b"c2pa", "c2pa", *map(_framed, parents), _rebuilt(record))
    if embedded.store != rebuilt or parents_hash(rebuilt) != record.statement.parents_hash:
        return False
    # The store must fill exactly the byte range that the manifest's signed file hash excludes. This
    # also fixes the length of the signature's padding, which nothing else signs.
    binding = cbor2.loads(record.manifest.child(ASSERTIONS).child(HARD_BINDING).content(b"cbor"))
    start, end = embedded.span
    declared = binding["exclusions"] == [{"start": start, "length": end - start}]
    return declared and embedded.framed_as_written


def _rebuilt(record: Record) -> bytes:
    """Returns the record's manifest, rebuilt from only its signed claim and its assertions.

    It raises `InvalidSignature` if the claim's signature or an assertion's hash is wrong.
    """
    claim_bytes = record.manifest.child(CLAIM).content(b"cbor")
    envelope = _checked_envelope(record, claim_bytes)
    claim = cbor2.loads(claim_bytes)
    label = claim["signature"].split("/")[-2]
    assertions = _claimed_assertions(claim, record.manifest.child(ASSERTIONS).children())
    return superbox_bytes(
        b"c2ma",
        label,
        superbox_bytes(b"c2as", ASSERTIONS, *map(_framed, assertions)),
        superbox_bytes(b"c2cl", CLAIM, box_bytes(b"cbor", claim_bytes)),
        superbox_bytes(b"c2cs", SIGNATURE, box_bytes(b"cbor", envelope)),
    )


def _checked_envelope(record: Record, claim: bytes) -> bytes:
    """Verifies the claim's COSE signature, and returns the envelope as signing would write it.

    The returned envelope has the stored one's length, with only zeros in its unsigned padding.
    """
    stored = record.manifest.child(SIGNATURE).content(b"cbor")
    # Before the signature is verified, only a plain byte string is decoded. Decoding arbitrary CBOR
    # would let a crafted tag use a lot of time or memory.
    if stored[PROTECTED_OFFSET_BYTES] >> 5 != BYTE_STRING:
        raise InvalidSignature
    protected, signature = (
        cbor2.load(io.BytesIO(stored[PROTECTED_OFFSET_BYTES:])),
        stored[-SIGNATURE_BYTES:],
    )
    record.key.verify(signature, cbor2.dumps(["Signature1", protected, b"", claim]))

    def padded(length: int) -> bytes:
        parts = [protected, {"pad": bytes(length)}, None, signature]
        return cbor2.dumps(cbor2.CBORTag(COSE_SIGN1, parts))

    overhead = len(padded(USUAL_PADDING_BYTES)) - USUAL_PADDING_BYTES
    return padded(len(stored) - overhead)


def _claimed_assertions(claim: Mapping[str, Any], found: dict[str, Superbox]) -> list[Superbox]:
    """Returns the assertions that the claim lists, in the order in which signing writes them.

    It raises `InvalidSignature` if any does not have the hash that the claim gives for it.
    """
    references = (*claim["created_assertions"], *claim.get("gathered_assertions", ()))
    hashes = {each["url"].rpartition("/")[2]: each["hash"] for each in references}
    if any(sha256(bytes(found[label].body)) != listed for label, listed in hashes.items()):
        raise InvalidSignature
    return [found[label] for label in sorted(hashes, key=ASSERTION_ORDER.index)]


def _framed(superbox: Superbox) -> bytes:
    """Returns a parsed superbox as bytes again, with its box header."""
    return box_bytes(b"jumb", superbox.body)
