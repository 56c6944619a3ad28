"""Builds a `Keyring` from the keys, key files, lists and folders that a verifier is given."""

import logging
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from cryptography.hazmat.primitives.serialization import load_pem_public_key, load_ssh_public_key

from readme_jax.errors import ReadmeError, Refusal, naming, reason
from readme_jax.files.storage import StrPath
from readme_jax.keys.files import PRIVATE_ARMOUR, UNREADABLE, key_text, parse_public
from readme_jax.keys.identity import key_id
from readme_jax.keys.keyring import Keyring, Listing
from readme_jax.keys.openssh import LIMIT, REVOKED, odd_character_in, parse_line
from readme_jax.schemes import PrivateKey, PublicKey, scheme_of

Keys: TypeAlias = PublicKey | StrPath | Iterable[PublicKey | StrPath] | Keyring

MAX_LIST_BYTES = 32 << 20  # enough for about 250,000 keys
# In a folder of keys we read only these files and `*.pub`. The others may be private keys, or a
# `known_hosts` file, whose host keys would be mistaken for signers.
LIST_NAMES = ("allowed_signers", "authorized_keys")
SSH_KINDS = ("ssh-ed25519", "ssh-rsa")
# One entry of a key file: a PEM block, or any other line that is not a comment.
ENTRY = re.compile(r"^-----BEGIN [A-Z ]+-----\n[^-]*+-----END [A-Z ]+-----$|^[^#\n].*", re.M)
DAMAGED = "is not a PEM or OpenSSH key, or is damaged"

log = logging.getLogger("readme_jax")


@dataclass(frozen=True)
class PassedOver:
    """A well-formed entry whose key is not trusted for pictures, and the reason.

    This is not an error, because a list that is kept for SSH or Git has many such entries.
    """

    cause: str
    is_revoked: bool = False
    revoked_id: str | None = None  # the id of a revoked key, if it is of a kind that signs pictures


def keyring_of(keys: Keys) -> Keyring:
    """Reads every key, list and folder. A key that any of them revokes is left out of all."""
    if isinstance(keys, Keyring):
        return keys
    several = isinstance(keys, Iterable) and not isinstance(keys, str | bytes)
    given: list[Any] = list(keys) if several else [keys]  # type: ignore[arg-type]
    if not given:
        raise ReadmeError("verifying needs at least one public key")
    if any(isinstance(key, PrivateKey) for key in given):
        raise ReadmeError("verifying needs the public key: pass `key.public_key()`")
    found: list[Listing | PassedOver] = []
    for key in given:
        found += _listed_at(key) if isinstance(key, str | bytes | os.PathLike) else [Listing(key)]
    listings = [entry for entry in found if isinstance(entry, Listing)]
    if revoked := {entry.revoked_id for entry in found if isinstance(entry, PassedOver)} - {None}:
        listings = [listing for listing in listings if key_id(listing.key) not in revoked]
    if not listings:
        raise ReadmeError("there is no key that can sign pictures and is not marked as revoked")
    return Keyring(listings)


def _listed_at(path: Any) -> list[Listing | PassedOver]:
    """Returns the entries of a key file or folder, and logs a warning if any key is unusable.

    It is an error if the entries neither trust nor revoke any key.
    """
    is_folder = not isinstance(path, bytes) and os.path.isdir(path)
    found = list(_in_folder(Path(path)) if is_folder else _in_file(path))
    unusable = [entry for entry in found if isinstance(entry, PassedOver)]
    if len(unusable) == len(found) and not any(entry.is_revoked for entry in unusable):
        cause = f" that can sign pictures: {unusable[0].cause}" if unusable else ""
        raise ReadmeError(f"{os.fspath(path)} holds no key{cause}")
    if unusable:
        log.warning("passed over %d of %d keys: %s", len(unusable), len(found), unusable[0].cause)
    return found


def _in_folder(folder: Path) -> Iterator[Listing | PassedOver]:
    """Yields the entries of a folder's key files. A key with no name gets its file's stem."""
    try:
        names = sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError as error:
        raise ReadmeError(f"the key folder {folder} cannot be read: {reason(error)}") from None
    paths = [folder / name for name in names if name.lower().endswith(".pub") or name in LIST_NAMES]
    if not paths:
        raise ReadmeError(f"the key folder {folder} holds no NAME.pub, {' or '.join(LIST_NAMES)}")
    for path in paths:
        stem = os.fsencode(path.stem).decode(errors="replace") if path.suffix else None
        for entry in _in_file(path):
            yield replace(entry, name=entry.name or stem) if isinstance(entry, Listing) else entry


def _in_file(path: StrPath) -> Iterator[Listing | PassedOver]:
    """Yields a `Listing` for each usable key in a file, and the reason for skipping each other."""
    text, label = key_text(path, MAX_LIST_BYTES), os.fspath(path)
    if PRIVATE_ARMOUR in text:
        parse_public(label, text)  # raises the error for a private key
    entries = list(_entries(text))
    for number, entry in _lone_key(entries) or entries:
        place = label if len(entries) == 1 else f"line {number} of {label}"
        with naming(place):
            try:
                found = _listing(entry)
            except Refusal as refusal:
                if odd := odd_character_in(entry):
                    raise Refusal(f"{refusal}; it holds a {odd}, which may be the cause") from None
                raise
        yield (
            found if isinstance(found, Listing) else replace(found, cause=f"{place} {found.cause}")
        )


def _entries(text: str) -> Iterator[tuple[int, str]]:
    """Yields each PEM block and each other line that is not a comment, with its line number."""
    number, counted = 1, 0
    for entry in ENTRY.finditer(text):
        number, counted = number + text.count("\n", counted, entry.start()), entry.start()
        yield number, entry[0]


def _lone_key(entries: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """Returns just the key's entry if the file holds one plain key, and otherwise an empty list.

    This lets us ignore text around a key, as in an email or the output of `openssl -text`. A line
    with an option such as `valid-before` is never ignored, since it may have been wrapped off the
    key's line.
    """
    keys = [(n, e) for n, e in entries if re.search(r"-----BEGIN|\sAAAA", e) or LIMIT.search(e)]
    return keys if len(keys) == 1 and keys[0][1].startswith(("-----BEGIN", *SSH_KINDS)) else []


def _listing(entry: str) -> Listing | PassedOver:
    """Parses one PEM block or OpenSSH line. Raises `Refusal` if it is damaged."""
    if entry.startswith("-----BEGIN"):
        return _loaded(load_pem_public_key, entry)
    if not (line := parse_line(entry)):
        raise Refusal(DAMAGED)
    is_revoked = line.barred == REVOKED
    if line.barred and not (is_revoked and line.kind in SSH_KINDS):
        return PassedOver(line.barred, is_revoked)
    if line.kind not in SSH_KINDS:
        return PassedOver("is a key of the wrong kind; use Ed25519")
    found = _loaded(load_ssh_public_key, f"{line.kind} {line.base64}")
    if isinstance(found, PassedOver):
        return replace(found, is_revoked=is_revoked)
    if is_revoked:
        return PassedOver(REVOKED, is_revoked=True, revoked_id=key_id(found.key))
    return Listing(found.key, line.name, line.valid_after, line.valid_before)


def _loaded(load: Any, text: str) -> Listing | PassedOver:
    """Parses a key with `load`. Returns a `PassedOver` if it is valid but cannot sign pictures."""
    try:
        key = load(text.encode("ascii"))
        scheme_of(key)
    except ReadmeError as error:
        return PassedOver(str(error).removeprefix("the key "))
    except UNREADABLE:
        raise Refusal(DAMAGED) from None
    return Listing(key)
