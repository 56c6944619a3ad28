"""Making, saving and loading keys."""

import codecs
import io
import os
import re
import select
import unicodedata
import warnings
from pathlib import Path
from typing import Any

from cryptography.exceptions import InternalError, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization

from readme_jax.errors import ReadmeError, Refusal, naming, reason
from readme_jax.files.limits import MAX_KEY_BYTES
from readme_jax.files.storage import StrPath, read_file, write_file
from readme_jax.keys.openssh import KIND, barred_kind, misplaced_in
from readme_jax.schemes import PrivateKey, PublicKey, SchemeName, entry_named, scheme_of
from readme_jax.secrecy import ADVICE, WITHHELD, holds_key

PASSPHRASE_VARIABLE = "README_JAX_PASSPHRASE"
# The exceptions with which `cryptography` refuses a damaged or unsupported key.
UNREADABLE = (
    ValueError,
    TypeError,
    UnsupportedAlgorithm,
    OverflowError,
    NotImplementedError,
    InternalError,  # from OpenSSL, for a key whose length does not suit its kind
)
PRIVATE_ARMOUR = "PRIVATE KEY-----"
# Rounds of bcrypt that protect an encrypted key. Each guess at the passphrase then takes about a
# quarter of a second. `ssh-keygen` uses 16 or 24.
KDF_ROUNDS = 32
# A missing key file's name is safe to print if it is shorter than this, because no encoding of an
# Ed25519 private key is so short. A longer one might be the key itself, passed by mistake.
MIN_KEY_CHARACTERS = 32
# How long to wait for another process to open a named pipe for writing.
WRITER_SECONDS = 3
MAX_NAME_CHARACTERS = 200
NOT_IN_A_LINE = ("Cc", "Cs", "Zl", "Zp")  # Unicode's controls, surrogates and line breaks


class PassphraseNeeded(ReadmeError):
    """The private key is encrypted, and no passphrase was given."""


def generate_key(scheme: SchemeName = "robust") -> PrivateKey:
    """Makes a `cryptography` private key: Ed25519 for `robust`, RSA-2048 for `paper`."""
    return entry_named(scheme).generate_key()


def private_pem(key: PrivateKey, passphrase: str | None = None) -> bytes:
    """Returns the key as PEM: plain PKCS #8, or with a passphrase, OpenSSH's encrypted format.

    OpenSSH's format is used because its bcrypt key derivation makes guessing the passphrase slow.
    """
    if not passphrase:
        form = serialization.PrivateFormat.PKCS8
        return key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())
    form = serialization.PrivateFormat.OpenSSH
    protection = form.encryption_builder().kdf_rounds(KDF_ROUNDS).build(os.fsencode(passphrase))
    return key.private_bytes(serialization.Encoding.PEM, form, protection)


def public_pem(key: PublicKey) -> bytes:
    return key.public_bytes(
        serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    )


def public_text(key: PublicKey, signer: str | None) -> bytes:
    """Returns the contents of a public key file.

    That is PEM if `signer` is None. Otherwise it is OpenSSH's one-line format, with the signer's
    name as the comment.
    """
    if signer is None:
        return public_pem(key)
    if not isinstance(signer, str):
        raise ReadmeError(f"the signer's name must be text, not {type(signer).__name__}")
    refuse_key_text(signer)
    if not 0 < len(signer := signer.strip()) <= MAX_NAME_CHARACTERS:
        raise ReadmeError(f"the signer's name must have from 1 to {MAX_NAME_CHARACTERS} characters")
    if any(unicodedata.category(character) in NOT_IN_A_LINE for character in signer):
        raise ReadmeError("the signer's name must be one line of valid text")
    if "-----" in signer or misplaced_in(signer):
        raise ReadmeError("the signer's name would be read as part of a key, or as an option")
    line = key.public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    return line + f" {signer}\n".encode()


def save_key(
    key: PrivateKey, name: StrPath, *, passphrase: str | None = None, signer: str | None = None
) -> tuple[Path, Path]:
    """Writes `NAME.key` (mode 0600) and `NAME.pub`, and gives their paths. It replaces nothing.

    Args:
        passphrase: encrypts the private key.
        signer: a name to write in the public key, which results then give as their `signer`.
    """
    scheme_of(key)
    published = public_text(key.public_key(), signer)
    refuse_key_text(os.fspath(name))
    private, public = (Path(f"{os.fspath(name)}{suffix}") for suffix in (".key", ".pub"))
    for path in (private, public):
        if os.path.lexists(path):
            raise ReadmeError(f"{path} already exists; keys are never overwritten")
    write_file(private, private_pem(key, passphrase), mode=0o600)
    try:
        write_file(public, published)
    except BaseException:
        private.unlink()
        raise
    return private, public


def load_private_key(path: StrPath, *, passphrase: str | None = None) -> PrivateKey:
    """Reads a PEM or OpenSSH private key. The passphrase defaults to `README_JAX_PASSPHRASE`."""
    text = key_text(path)
    return parse_private(os.fspath(path), text, passphrase)


def private_key(key: Any) -> PrivateKey:
    """Returns `key` if it is a supported private key, or loads it if it is a path."""
    if isinstance(key, str | bytes | os.PathLike):
        return load_private_key(key)  # type: ignore[arg-type]
    if isinstance(key, PublicKey):
        raise ReadmeError("signing needs the private key, not the public one")
    scheme_of(key)
    return key


def load_public_key(path: StrPath) -> PublicKey:
    """Reads a PEM or OpenSSH public key."""
    text = key_text(path)
    return parse_public(os.fspath(path), text)


def refuse_key_text(*words: str) -> None:
    """Raises an error if any word looks like a private key.

    This keeps a key that was passed by mistake from becoming a file's name or a caption.
    """
    if any(map(holds_key, words)):
        raise ReadmeError(WITHHELD)


def key_text(path: StrPath, limit: int = MAX_KEY_BYTES) -> str:
    """Returns the text of a key file or pipe, decoded, with each line stripped of spaces.

    If `path` does not exist and might itself be a key's text, the error does not show it. After a
    successful return, callers may safely put `path` in messages.
    """
    if not isinstance(path, str | os.PathLike):
        raise ReadmeError(f"a key or its path is needed, not {type(path).__name__}")
    name = os.fspath(path)
    if not os.path.lexists(name) and not _surely_a_path(name):
        raise ReadmeError(
            "the key file does not exist, and its name is not shown since it may be a key's "
            f"text; {ADVICE}"
        )
    with naming(f"the key file {name}"):
        data = _read_pipe(name, limit) if Path(name).is_fifo() else read_file(Path(name), limit)
    text = _decoded(data)
    if not text.strip():
        raise ReadmeError(f"the key file {name} is empty")
    return "".join(line.strip() + "\n" for line in io.StringIO(text, newline=None))


def parse_private(label: str, text: str, passphrase: str | None = None) -> PrivateKey:
    """Parses the one private key in `text`. Errors name it by `label`, and never quote `text`."""
    if PRIVATE_ARMOUR not in text:
        _any_public(label, text)
        raise ReadmeError(not_private(label))
    passphrase = passphrase or os.environ.get(PASSPHRASE_VARIABLE)
    load: Any = serialization.load_pem_private_key
    if "BEGIN OPENSSH" in text:
        load = serialization.load_ssh_private_key
    # `cryptography` warns about deprecated key types, which are refused here anyway.
    with warnings.catch_warnings(action="ignore"):
        try:
            return _usable(label, load(_ascii(text), None))
        except TypeError:  # how `cryptography` says that the key is encrypted
            if not passphrase:
                raise PassphraseNeeded(
                    f"{label} is encrypted; give its passphrase in {PASSPHRASE_VARIABLE}"
                ) from None
        except UNREADABLE:
            raise ReadmeError(f"{label} is damaged, or not an Ed25519 or RSA key") from None
        try:
            return _usable(label, load(_ascii(text), os.fsencode(passphrase)))
        except UNREADABLE:
            raise ReadmeError(f"the passphrase for {label} is wrong, or the key damaged") from None


def not_private(label: str) -> str:
    """Returns the error message for a public key that was given for signing."""
    return f"{label} is a public key; signing needs the private one ({Path(label).stem}.key)"


def parse_public(label: str, text: str) -> PublicKey:
    """Parses the one public key in `text`. Errors name it by `label`, and never quote `text`."""
    if PRIVATE_ARMOUR in text:
        raise ReadmeError(
            f"{label} is a private key; verifying needs the public one ({Path(label).stem}.pub)"
        )
    return _usable(label, _any_public(label, text))


def _decoded(data: bytes) -> str:
    """Decodes a key file: as UTF-16 if it starts with that byte order mark (BOM).

    Otherwise each line is decoded as UTF-8, or as Windows-1252 if that fails.
    """
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    lines = []
    for line in data.splitlines(keepends=True):
        try:
            lines.append(line.decode("utf-8-sig"))  # joined files may each start with a BOM
        except UnicodeDecodeError:
            lines.append(line.decode("cp1252", errors="replace"))
    return "".join(lines)


def _surely_a_path(name: str) -> bool:
    """Returns whether a name is safe to print, because it cannot be a key's text.

    A bare private key in hex or base64 is hard to recognise. So the name must be too short to be
    one, or have a file extension.
    """
    folder, last = os.path.split(name)
    short = len(last) < MIN_KEY_CHARACTERS and (
        os.path.isdir(folder) or len(name) < MIN_KEY_CHARACTERS
    )
    has_extension = re.search(r"\.\w{1,8}$", last) and not re.search(r"\sAAAA", name)
    return bool(short or has_extension) and not holds_key(name)


def _read_pipe(name: str, limit: int) -> bytes:
    """Returns a pipe's contents, and refuses them if they are empty or over `limit` bytes.

    It waits `WRITER_SECONDS` for a writer to open the pipe, and after that as long as the writer
    takes.
    """
    try:
        with open(os.open(name, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
            arrival = select.poll()
            arrival.register(pipe, select.POLLIN)
            arrival.poll(1000 * WRITER_SECONDS)
            os.set_blocking(pipe.fileno(), True)
            data = pipe.read(limit + 1)
    except OSError as error:
        raise Refusal(f"cannot be read: {reason(error)}") from None
    if not data:
        raise Refusal("is a pipe that nothing wrote to")
    if len(data) > limit:
        raise Refusal(f"is too long; the limit is {limit:,} bytes")
    return data


def _ascii(text: str) -> bytes:
    return text.strip().encode("ascii", errors="replace") + b"\n"


def _any_public(label: str, text: str) -> Any:
    """Parses the one PEM or OpenSSH public key in `text`, even if no scheme can use it."""
    ssh_keys = re.findall(rb"^(?:ssh|ecdsa|sk)-\S+\s+\S+", _ascii(text), re.MULTILINE)
    if len(re.findall(rf"{KIND}\s+AAAA|-----BEGIN", re.sub(r"(?m)^#.*", "", text))) > 1:
        raise ReadmeError(f"{label} holds several keys; put each in a file of its own")
    if ssh_keys and (cause := barred_kind(ssh_keys[0].split()[0].decode())):
        raise ReadmeError(f"{label} {cause}")
    try:
        with warnings.catch_warnings(action="ignore"):
            if ssh_keys:
                return serialization.load_ssh_public_key(ssh_keys[0])
            return serialization.load_pem_public_key(_ascii(text))
    except UNREADABLE:
        raise ReadmeError(f"{label} is not a PEM or OpenSSH key, or is damaged") from None


def _usable(label: str, key: Any) -> Any:
    """Returns the key if a scheme can use it, and otherwise raises an error that names `label`."""
    try:
        scheme_of(key)
    except ReadmeError as error:
        raise ReadmeError(f"{label}: {error}") from None
    return key
