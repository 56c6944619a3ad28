"""Whether a file is, byte for byte, the one that was signed.

The statement hashes the file without its manifest store. Anyone can rewrite that store, and other
tools show what it says. So the store is built again from its signed parts alone, and the file
must hold just that, in the place that the signer declared.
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

CLAIM, SIGNATURE, HARD_BINDING = "c2pa.claim.v2", "c2pa.signature", "c2pa.hash.data"
COSE_SIGN1 = 18  # the CBOR tag of a signature's envelope (RFC 9052)
PROTECTED_AT = 2  # the envelope's protected header follows its tag and its array's head
BYTE_STRING = 2  # a major type of CBOR (RFC 8949)
SIGNATURE_BYTES = 64
USUAL_PADDING = 10_000  # bytes that the C2PA library keeps free for a time stamp
# No signature covers the order of the assertions, so it must be the one in which we write them.
ORDER = (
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
    """Tells whether `data`, in which `embedded` was found, is the file that `record` is of."""
    rest = (data,) if embedded is None else embedded.rest
    if rest is None or sha256(*rest).hex() != record.statement.file_hash:  # type: ignore[arg-type]
        return False
    with suppress(InvalidSignature, cbor2.CBORError, IndexError, *MALFORMED):
        return embedded is None or _is_as_signed(record, embedded)
    return False


def _is_as_signed(record: Record, embedded: Embedded) -> bool:
    parents = manifests_in(embedded.store)[:0:-1]
    rebuilt = superbox_bytes(b"c2pa", "c2pa", *map(_framed, parents), _rebuilt(record))
    if embedded.store != rebuilt or parents_hash(rebuilt) != record.statement.parents_hash:
        return False
    # The declared length is also what fixes the length of the envelope's padding.
    binding = cbor2.loads(record.manifest.child(ASSERTIONS).child(HARD_BINDING).content(b"cbor"))
    start, end = embedded.span
    declared = binding["exclusions"] == [{"start": start, "length": end - start}]
    return declared and embedded.framed_as_written


def _rebuilt(record: Record) -> bytes:
    """Builds the record's manifest from a claim that its key signed, and what that hashes."""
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
    """Checks the claim's signature, and gives its envelope with only zeros left unsigned."""
    stored = record.manifest.child(SIGNATURE).content(b"cbor")
    # Only one byte string is decoded before the check, since CBOR's tags can ask for costly work.
    if stored[PROTECTED_AT] >> 5 != BYTE_STRING:
        raise InvalidSignature
    protected, signature = cbor2.load(io.BytesIO(stored[PROTECTED_AT:])), stored[-SIGNATURE_BYTES:]
    record.key.verify(signature, cbor2.dumps(["Signature1", protected, b"", claim]))

    def padded(length: int) -> bytes:
        parts = [protected, {"pad": bytes(length)}, None, signature]
        return cbor2.dumps(cbor2.CBORTag(COSE_SIGN1, parts))

    overhead = len(padded(USUAL_PADDING)) - USUAL_PADDING
    return padded(len(stored) - overhead)


def _claimed_assertions(claim: Mapping[str, Any], found: dict[str, Superbox]) -> list[Superbox]:
    """Gives the assertions that the claim lists, in our order, if each has the hash it lists."""
    references = (*claim["created_assertions"], *claim.get("gathered_assertions", ()))
    hashes = {each["url"].rpartition("/")[2]: each["hash"] for each in references}
    if any(sha256(bytes(found[label].body)) != listed for label, listed in hashes.items()):
        raise InvalidSignature
    return [found[label] for label in sorted(hashes, key=ORDER.index)]


def _framed(superbox: Superbox) -> bytes:
    return box_bytes(b"jumb", superbox.body)
