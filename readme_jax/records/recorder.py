"""Making a record of each signed picture, and adding it to the store."""

import copy
import os
from base64 import b64encode
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from readme_jax.errors import ReadmeError, Refusal, StorageFailure, naming, reason
from readme_jax.files import losses
from readme_jax.files.storage import StrPath
from readme_jax.hashing import sha256
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.interface import Attempt
from readme_jax.keys.identity import key_id
from readme_jax.keys.lists import keyring_of
from readme_jax.records.bindings import fingerprint
from readme_jax.records.bounds import patterned_blocks
from readme_jax.records.boxes import manifests_in
from readme_jax.records.certificate import own_certificate, users_chain
from readme_jax.records.patterns import blocks_text, levels_text
from readme_jax.records.places import is_url, path_text
from readme_jax.records.record import HASHED_VERSION, Statement, opened, source_fields
from readme_jax.records.reference import alpha_of, encoded_profile, reference_of
from readme_jax.records.store import MAX_RECORD_BYTES, Store

BLANK = Picture(np.zeros((8, 8, 3), np.uint8))  # for a trial record that tests a certificate
HASH_SIGNED = (
    "the key refused the record's statement as too long, and signed its hash instead; "
    "verifiers before 0.4 will ignore this record"
)


@dataclass(frozen=True)
class Draft:
    """A record that is not in the store yet, because the signed file may still fail to verify."""

    statement: Statement
    manifest: bytes  # the record as it is stored: a C2PA manifest store
    file: bytes  # the signed file, with the record inside if that was asked for
    notices: tuple[str, ...]


class Recorder:
    """Makes and keeps a signer's records. Threads may share one.

    Args:
        words: the statement's fields that the user chooses, from `SignOptions.words`.
        records: the store in which to keep each record, if any.
        embed: put each record inside its signed file.
        certificate: the path of the key's certificate chain; by default one is self-signed.
    """

    def __init__(
        self,
        key: Any,
        format_version: int,
        words: dict[str, Any],
        *,
        records: StrPath | None,
        embed: bool,
        certificate: StrPath | None,
    ) -> None:
        try:
            from readme_jax.records.manifest import ManifestWriter
        except ImportError as error:
            raise ReadmeError(
                f"records need the `c2pa` extra ({reason(error)}): pip install c2pa-python"
            ) from None
        self._keys, self._embed = keyring_of(key.public_key()), embed
        self._common: dict[str, Any] = {
            "key_id": key_id(key.public_key()),
            "format_version": format_version,
            **words,
            **source_fields(words.get("source")),
        }
        if certificate is None:
            self._writer = ManifestWriter(key, own_certificate(key))
        else:
            path = path_text("certificate", certificate)
            self._writer = ManifestWriter(key, users_chain(path, key))
            # A trial record finds a chain that C2PA rejects now, before every picture fails on it.
            with naming(f"with the certificate in {path}, a picture"):
                self.draft(Attempt(BLANK, BLANK, "00"), 0)
        self._store = None if records is None else _store_in(path_text("records", records))

    def with_words(self, words: dict[str, Any]) -> "Recorder":
        """Returns a copy that signs another caption, id and so on, and shares the key and store."""
        other = copy.copy(self)
        other._common = self._common | words | source_fields(words.get("source"))
        return other

    def accept_pixels(self) -> None:
        """Raises an error if there is no store, since an array has no file to hold its record."""
        if self._store is None:
            raise Refusal("has no file to hold its record; pass records=, or use sign_bytes")

    def draft(
        self,
        attempt: Attempt,
        time: int,
        file: bytes | None = None,
        notices: tuple[str, ...] = (),
        source: bytes | None = None,
    ) -> Draft:
        """Makes the record of a marked picture.

        Args:
            time: the time of signing, in seconds since 1970.
            file: the encoded signed file, or None for an array.
            notices: the notices for the user so far. The notice that the input's C2PA manifest was
                lost is removed if the record keeps that manifest.
            source: the input file. A C2PA manifest in it becomes the record's parent.
        """
        picture, view = attempt.marked, view_of(attempt.marked)
        alpha, profile = alpha_of(view), encoded_profile(picture)
        patterned = patterned_blocks(view)
        pattern_levels = levels_text(view.full, patterned)
        other_bytes = sum(len(text) for text in (alpha, profile, pattern_levels) if text)
        reference = reference_of(view, other_bytes)
        statement = Statement(
            mark_id=str(attempt.mark_id),
            time=time,
            width=picture.size[0],
            height=picture.size[1],
            fingerprint=fingerprint(view.rgb).hex(),
            reference_hash=sha256(reference).hex(),
            file_hash=sha256(file).hex() if file else None,
            alpha=alpha,
            profile=profile,
            message=b64encode(attempt.message).decode() if attempt.message else None,
            patterned=blocks_text(patterned),
            pattern_levels=pattern_levels,
            extra_hash=picture.extra_hash,
            **self._common,
        )
        # A C2PA manifest must hold some file's hash. An array has no file, so the record's own
        # small JPEG of the picture is hashed instead.
        embed = self._embed and file is not None
        written = self._writer.write(statement, reference, file or reference, embed, source)
        if len(written.store) > MAX_RECORD_BYTES:
            raise Refusal("has a C2PA manifest too large to be a record's parent; try --strip")
        if not (record := opened(manifests_in(written.store)[0], self._keys)):
            raise Refusal("was given a record that could not be read back")
        kept = (n for n in notices if n != losses.C2PA or not written.has_parent)
        hashed = [HASH_SIGNED] if record.statement.version == HASHED_VERSION else []
        return Draft(statement, written.store, written.file, (*kept, *written.notices, *hashed))

    def keep(self, draft: Draft) -> Path | str | None:
        """Writes the record to the store, if there is one, and returns its path or URL."""
        if self._store is None:
            return None
        statement = draft.statement
        its_fingerprint = bytes.fromhex(statement.fingerprint)
        return self._store.add(statement.mark_id, draft.manifest, its_fingerprint)


def _store_in(place: str) -> Store:
    """Opens the store at a URL or in a folder. A folder that does not exist is made."""
    try:
        if not is_url(place) and not os.path.lexists(place):
            os.makedirs(place, exist_ok=True)
    except (OSError, ValueError) as error:
        raise StorageFailure(f"cannot make the store of records {place}: {reason(error)}") from None
    return Store(place)
