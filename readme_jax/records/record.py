"""A record's signed statement about a picture: its fields, and how it is signed and checked.

A record is trusted only because one of the verifier's keys signed its statement. The C2PA
manifest's certificate plays no part, and nor does the place where the record was found.
"""

import json
import re
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, get_args

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from readme_jax.errors import KeyFailure
from readme_jax.files.limits import MAX_SIDE
from readme_jax.hashing import sha256
from readme_jax.keys.identity import key_id
from readme_jax.keys.keyring import HINT_DIGITS, Keyring
from readme_jax.records.boxes import Damaged, Superbox, manifests_in
from readme_jax.sources import SOURCE_TYPES, Source, as_in_mark

LABEL = "org.readme-jax.record"
# This prefix is signed with each statement, so that a signature that the key made for another
# purpose cannot pass as a record's.
CONTEXT = b"readme-jax record\0"
VERSION = 1
# The version of a statement whose hash is signed in place of its text. Earlier releases cannot read
# it, so it is used only when a key service refuses to sign the full text.
HASHED_VERSION = 2
HASHED_CONTEXT = b"readme-jax record hash\0"
# Every known key service accepts a message of up to this length, which is AWS KMS's limit.
ALWAYS_SIGNED_BYTES = 4096
ASSERTIONS = "c2pa.assertions"
WORDS = "cawg.metadata"
THUMBNAIL = "c2pa.thumbnail.claim"
# These URLs only identify vocabularies, and are never fetched.
VOCABULARIES = {
    "dc": "http://purl.org/dc/elements/1.1/",
    "Iptc4xmpExt": "http://iptc.org/std/Iptc4xmpExt/2008-02-29/",
}
MAX_STATEMENT_BYTES = 1 << 20
# The errors that untrusted JSON can cause, when it is parsed or when its fields are used.
MALFORMED = (ValueError, TypeError, KeyError, AttributeError, RecursionError)


@dataclass(frozen=True, kw_only=True)
class Statement:
    """The fields that the key signs. Hashes are SHA-256 and in hex, like the ids."""

    version: int = VERSION
    key_id: str
    mark_id: str
    time: int  # seconds since 1970; the same time as in the watermark
    format_version: int  # the version of the watermark's format
    width: int
    height: int
    fingerprint: str
    reference_hash: str
    file_hash: str | None  # of the signed file without its manifest; None for an array
    parents_hash: str | None = None  # of the manifests that came with the input
    # How the picture was made, as the watermark states it. An AI edit is stored as `generated`.
    source: Source | None = None
    # Holds `ai-edited` for an AI edit. It is a separate field because version 0.3 refuses that
    # value in `source`.
    source_detail: str | None = None
    generator: str | None = None
    generator_version: str | None = None
    creator: str | None = None
    caption: str | None = None
    id: str | None = None  # the signer's own name for this signing
    alpha: str | None = None  # a small PNG of the transparency, in base64
    profile: str | None = None  # the ICC profile, in base64, where it is not sRGB's
    # A 32×32 bit mask, in base64, of the blocks with pixel-scale texture such as a halftone.
    patterned: str | None = None
    # The watermark's payload and signature, in base64. A damaged watermark is correlated with it.
    message: str | None = None
    # A small base64 PNG that maps the strength of pixel-scale texture, such as a halftone.
    pattern_levels: str | None = None
    extra_hash: str | None = None  # of a TIFF's channels that are neither colour nor alpha

    @property
    def full_source(self) -> Source | None:
        """How the signer said the picture was made. An unknown `source_detail` is ignored."""
        is_ai_edit = (self.source, self.source_detail) == ("generated", "ai-edited")
        return "ai-edited" if is_ai_edit else self.source


HEX = (
    "(?:[0-9a-f]{2}){1,32}"  # an id or a hash; a short one is harmless, since it equals no real one
)
UNICODE = "[^\ud800-\udfff]*"  # excludes lone surrogates, which JSON allows and UTF-8 does not
BASE64 = "(?:[A-Za-z0-9+/]{4})*+(?:[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]=)?"
# What each of a statement's fields may hold, when it is not null.
NUMBERS = {
    "version": range(VERSION, HASHED_VERSION + 1),
    "time": range(253_402_300_800),  # to the end of the year 9999
    "format_version": range(1, 256),
    "width": range(1, MAX_SIDE + 1),
    "height": range(1, MAX_SIDE + 1),
}
TEXTS = {
    **dict.fromkeys(("key_id", "mark_id", "fingerprint"), HEX),
    **dict.fromkeys(("reference_hash", "file_hash", "parents_hash", "extra_hash"), HEX),
    **dict.fromkeys(("creator", "caption", "id"), UNICODE),
    **dict.fromkeys(("source_detail", "generator", "generator_version"), UNICODE),
    **dict.fromkeys(("alpha", "profile", "message", "pattern_levels"), BASE64),
    "source": "capture|generated|edited",
    "patterned": "[A-Za-z0-9+/]{171}=",  # 32×32 bits
}


@dataclass(frozen=True)
class Record:
    """A record that one of the verifier's keys vouches for."""

    key: Ed25519PublicKey
    statement: Statement
    reference: bytes  # a JPEG of the signed picture
    manifest: Superbox  # the C2PA manifest around it, which our signature does not cover


def source_fields(source: Source | None) -> dict[str, str | None]:
    """Returns a statement's `source` and `source_detail`, which say how the picture was made."""
    in_mark = as_in_mark(source)
    return {"source": in_mark, "source_detail": None if source == in_mark else source}


def assertion_of(statement: Statement, key: Ed25519PrivateKey) -> dict[str, str]:
    """Signs a statement, and returns its JSON text with the signature.

    The text is stored as it was signed, so a reader never has to reproduce its exact spelling. If
    a key service refuses the statement as too long, its hash is signed instead, as version 2.
    """
    try:
        return _signed(statement, key)
    except KeyFailure:
        if len(_message_for(_as_json(statement).encode(), VERSION)) <= ALWAYS_SIGNED_BYTES:
            raise
    # Key services word their errors differently, so the error cannot show whether the statement was
    # too long. To rule out a temporary failure, sign the hash and then retry the full statement.
    # The signed hash is returned only if that retry fails too.
    hashed = _signed(replace(statement, version=HASHED_VERSION), key)
    try:
        return _signed(statement, key)
    except KeyFailure:
        return hashed


def words_of(statement: Statement) -> dict[str, Any] | None:
    """Returns the creator, caption and source type under their Dublin Core and IPTC names.

    Do not add fields. Earlier versions rebuild this dictionary, and refuse a record whose stored
    metadata differs from it.
    """
    words = {
        "dc:creator": statement.creator and [statement.creator],
        "dc:description": statement.caption,
        "Iptc4xmpExt:DigitalSourceType": statement.source and SOURCE_TYPES[statement.source],
    }
    given = {name: value for name, value in words.items() if value}
    return {"@context": VOCABULARIES, **given} if given else None


def parents_hash(store: bytes) -> str | None:
    """Hashes every manifest of a store but the active one, or gives None if there are none."""
    parents = manifests_in(store)[1:]
    return sha256(*(sha256(bytes(each.body)) for each in parents)).hex() if parents else None


def unchecked_statements(store: bytes) -> Iterator[tuple[Superbox, dict[str, Any]]]:
    """Yields each manifest that holds a statement, newest first, with its unverified fields."""
    with suppress(Damaged):
        for manifest in manifests_in(store):
            with suppress(*MALFORMED):
                if isinstance(said := json.loads(_signed_text(manifest)[0]), dict):
                    yield manifest, said


def opened(manifest: Superbox, keys: Keyring) -> Record | None:
    """Returns the manifest's record, or None unless one of the keys signed it and it is intact."""
    with suppress(InvalidSignature, *MALFORMED):
        text, signature = _signed_text(manifest)
        said = json.loads(text)
        for key in keys.hinted(int(said["key_id"][:HINT_DIGITS], 16)):
            if isinstance(key, Ed25519PublicKey) and key_id(key) == said["key_id"]:
                key.verify(signature, _message_for(text, said.get("version")))
                return _whole(manifest, key, said)
    return None


def _signed(statement: Statement, key: Ed25519PrivateKey) -> dict[str, str]:
    text = _as_json(statement)
    signature = key.sign(_message_for(text.encode(), statement.version))
    return {"statement": text, "signature": b64encode(signature).decode()}


def _as_json(statement: Statement) -> str:
    return json.dumps(asdict(statement), ensure_ascii=False, separators=(",", ":"))


def _message_for(text: bytes, version: object) -> bytes:
    """Returns the bytes that the key signs, for a statement's JSON of this version."""
    return HASHED_CONTEXT + sha256(text) if version == HASHED_VERSION else CONTEXT + text


def _signed_text(manifest: Superbox) -> tuple[bytes, bytes]:
    assertion = _json(manifest.child(ASSERTIONS).child(LABEL))
    return assertion["statement"].encode(), b64decode(assertion["signature"], validate=True)


def _json(assertion: Superbox) -> Any:
    if len(assertion.body) > MAX_STATEMENT_BYTES:
        raise Damaged("an assertion is too long")
    return json.loads(assertion.content(b"json"))


def _whole(manifest: Superbox, key: Ed25519PublicKey, said: dict[str, Any]) -> Record | None:
    """Returns the record, or None unless its thumbnail and metadata match the signed statement."""
    assertions = manifest.child(ASSERTIONS)
    statement = Statement(**{f.name: said[f.name] for f in fields(Statement) if f.name in said})
    if not _is_well_formed(statement):
        return None
    reference = assertions.child(THUMBNAIL).content(b"bidb")
    shown = assertions.children().get(WORDS)
    whole = sha256(reference).hex() == statement.reference_hash and (
        shown and _json(shown)
    ) == words_of(statement)
    return Record(key, statement, reference, manifest) if whole else None


def _is_well_formed(statement: Statement) -> bool:
    """Whether every field has the right type and form.

    A valid signature shows who wrote the statement, but their program may still have had a bug.
    """
    for field in fields(Statement):
        value = getattr(statement, field.name)
        if value is None:
            fits = type(None) in get_args(field.type)
        elif field.name in NUMBERS:
            fits = type(value) is int and value in NUMBERS[field.name]
        else:
            fits = type(value) is str and bool(re.fullmatch(TEXTS[field.name], value))
        if not fits:
            return False
    return True
