"""From whatever a verifier is given as its keys, to a `Keyring`."""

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

MAX_LIST_BYTES = 32 << 20  # a quarter of a million keys
# Nothing else in a folder is opened: private keys lie there, and `known_hosts` reads like a list.
LIST_NAMES = ("allowed_signers", "authorized_keys")
SSH_KINDS = ("ssh-ed25519", "ssh-rsa")
ENTRY = re.compile(r"^-----BEGIN [A-Z ]+-----\n[^-]*+-----END [A-Z ]+-----$|^[^#\n].*", re.M)
DAMAGED = "is not a PEM or OpenSSH key, or is damaged"

log = logging.getLogger("readme_jax")


@dataclass(frozen=True)
class PassedOver:
    """A sound key that cannot vouch for pictures. A list kept for SSH or Git has many."""

    cause: str
    revoked_id: str | None = None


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
        raise ReadmeError("every key that was given is marked as revoked")
    return Keyring(listings)


def _listed_at(path: Any) -> list[Listing | PassedOver]:
    is_folder = not isinstance(path, bytes) and os.path.isdir(path)
    found = list(_in_folder(Path(path)) if is_folder else _in_file(path))
    unusable = [entry for entry in found if isinstance(entry, PassedOver)]
    if len(unusable) == len(found):
        cause = f" that can sign pictures: {unusable[0].cause}" if unusable else ""
        raise ReadmeError(f"{os.fspath(path)} holds no key{cause}")
    if unusable:
        log.warning("passed over %d of %d keys: %s", len(unusable), len(found), unusable[0].cause)
    return found


def _in_folder(folder: Path) -> Iterator[Listing | PassedOver]:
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
    """Yields each key, or why it is passed over."""
    text, label = key_text(path, MAX_LIST_BYTES), os.fspath(path)
    if PRIVATE_ARMOUR in text:
        parse_public(label, text)  # which refuses it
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
    """Yields PEM blocks, and other lines that are no comment, each with its line number."""
    number, counted = 1, 0
    for entry in ENTRY.finditer(text):
        number, counted = number + text.count("\n", counted, entry.start()), entry.start()
        yield number, entry[0]


def _lone_key(entries: list[tuple[int, str]]) -> list[tuple[int, str]]:
    """A file of one plain key may have prose around it, as a mail or `openssl -text` leaves.

    An option is never prose: a mail may have wrapped it onto a line of its own.
    """
    keys = [(n, e) for n, e in entries if re.search(r"-----BEGIN|\sAAAA", e) or LIMIT.search(e)]
    return keys if len(keys) == 1 and keys[0][1].startswith(("-----BEGIN", *SSH_KINDS)) else []


def _listing(entry: str) -> Listing | PassedOver:
    if entry.startswith("-----BEGIN"):
        return _loaded(load_pem_public_key, entry)
    if not (line := parse_line(entry)):
        raise Refusal(DAMAGED)
    if line.barred and (line.barred != REVOKED or line.kind not in SSH_KINDS):
        return PassedOver(line.barred)
    if line.kind not in SSH_KINDS:
        return PassedOver("is a key of the wrong kind; use Ed25519")
    found = _loaded(load_ssh_public_key, f"{line.kind} {line.base64}")
    if isinstance(found, PassedOver):
        return found
    if line.barred:
        return PassedOver(REVOKED, key_id(found.key))
    return Listing(found.key, line.name, line.valid_after, line.valid_before)


def _loaded(load: Any, text: str) -> Listing | PassedOver:
    try:
        key = load(text.encode("ascii"))
        scheme_of(key)
    except ReadmeError as error:
        return PassedOver(str(error).removeprefix("the key "))
    except UNREADABLE:
        raise Refusal(DAMAGED) from None
    return Listing(key)
