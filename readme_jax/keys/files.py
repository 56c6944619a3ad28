"""Making, saving and loading keys."""

import codecs
import os
import re
import warnings
from pathlib import Path
from typing import Any

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from readme_jax.errors import ReadmeError, naming
from readme_jax.files.limits import MAX_KEY_BYTES
from readme_jax.files.storage import StrPath, read_file, write_file
from readme_jax.schemes import PrivateKey, PublicKey, SchemeName, entry_named, scheme_of

PASSPHRASE_VARIABLE = "README_JAX_PASSPHRASE"
UNREADABLE = (ValueError, TypeError, UnsupportedAlgorithm, OverflowError, NotImplementedError)


class PassphraseNeeded(ReadmeError):
    """The private key is encrypted, and no passphrase was given."""


def generate_key(scheme: SchemeName = "robust") -> PrivateKey:
    """A new `cryptography` private key: Ed25519 for `robust`, RSA-2048 for `paper`."""
    return entry_named(scheme).generate_key()


def private_pem(key: PrivateKey, passphrase: str | None = None) -> bytes:
    protection: serialization.KeySerializationEncryption = serialization.NoEncryption()
    if passphrase:
        protection = serialization.BestAvailableEncryption(os.fsencode(passphrase))
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, protection
    )


def public_pem(key: PublicKey) -> bytes:
    return key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def save_key(key: PrivateKey, name: StrPath, *, passphrase: str | None = None) -> tuple[Path, Path]:
    """Writes `NAME.key` (mode 0600) and `NAME.pub`, and gives their paths. Replaces nothing."""
    scheme_of(key)
    private, public = (Path(f"{os.fspath(name)}{suffix}") for suffix in (".key", ".pub"))
    for path in (private, public):
        if os.path.lexists(path):
            raise ReadmeError(f"{path} already exists; keys are never overwritten")
    write_file(private, private_pem(key, passphrase), mode=0o600)
    try:
        write_file(public, public_pem(key.public_key()))
    except BaseException:
        private.unlink()
        raise
    return private, public


def load_private_key(path: StrPath, *, passphrase: str | None = None) -> PrivateKey:
    """Reads a PEM or OpenSSH private key. The passphrase defaults to `README_JAX_PASSPHRASE`."""
    path = Path(path)
    text = _key_text(path)
    if b"PRIVATE KEY-----" not in text:
        _parse_public(path, text)
        raise ReadmeError(
            f"{path} is a public key; signing needs the private one ({path.stem}.key)"
        )
    passphrase = passphrase or os.environ.get(PASSPHRASE_VARIABLE)
    load: Any = serialization.load_pem_private_key
    if b"BEGIN OPENSSH" in text:
        load = serialization.load_ssh_private_key
    with warnings.catch_warnings(action="ignore"):  # about kinds of key that are refused anyway
        try:
            return _usable(path, load(text, None))
        except TypeError:  # how `cryptography` says that the key is encrypted
            if not passphrase:
                raise PassphraseNeeded(
                    f"{path} is encrypted; give its passphrase in {PASSPHRASE_VARIABLE}"
                ) from None
        except UNREADABLE:
            raise ReadmeError(f"{path} is damaged, or not an Ed25519 or RSA key") from None
        try:
            return _usable(path, load(text, os.fsencode(passphrase)))
        except UNREADABLE:
            raise ReadmeError(f"the passphrase for {path} is wrong, or the key damaged") from None


def private_key(key: Any) -> PrivateKey:
    """From a key or its path."""
    if isinstance(key, str | os.PathLike):
        return load_private_key(key)
    if isinstance(key, PublicKey):
        raise ReadmeError("signing needs the private key, not the public one")
    scheme_of(key)
    return key


def load_public_key(path: StrPath) -> PublicKey:
    """Reads a PEM or OpenSSH public key."""
    path = Path(path)
    text = _key_text(path)
    if b"PRIVATE KEY-----" in text:
        raise ReadmeError(
            f"{path} is a private key; verifying needs the public one ({path.stem}.pub)"
        )
    return _usable(path, _parse_public(path, text))


def _key_text(path: Path) -> bytes:
    """The file as plain lines, however an editor or a Windows shell saved it."""
    with naming(f"the key file {path}"):
        data = read_file(path, MAX_KEY_BYTES)
    utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if utf16 else "utf-8-sig", errors="replace")
    lines = [line.strip() for line in text.splitlines()]
    if not any(lines):
        raise ReadmeError(f"the key file {path} is empty")
    return "\n".join(lines).strip().encode("ascii", errors="replace") + b"\n"


def _parse_public(path: Path, text: bytes) -> Any:
    ssh_keys = re.findall(rb"^(?:ssh|ecdsa|sk)-\S+\s+\S+", text, re.MULTILINE)
    if len(ssh_keys) + text.count(b"-----BEGIN") > 1:
        raise ReadmeError(f"{path} holds several keys; put each in a file of its own")
    if ssh_keys and ssh_keys[0].startswith(b"sk-"):
        raise ReadmeError(f"{path} belongs to a hardware token, which cannot sign pictures")
    try:
        with warnings.catch_warnings(action="ignore"):
            if ssh_keys:
                return serialization.load_ssh_public_key(ssh_keys[0])
            return serialization.load_pem_public_key(text)
    except UNREADABLE:
        raise ReadmeError(f"{path} is not a PEM or OpenSSH key, or is damaged") from None


def _usable(path: Path, key: Any) -> Any:
    try:
        scheme_of(key)
    except ReadmeError as error:
        raise ReadmeError(f"{path}: {error}") from None
    return key
