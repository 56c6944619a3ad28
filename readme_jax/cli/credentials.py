"""Making and unlocking keys, asking for a passphrase where there is a terminal to ask at."""

import getpass
import os
import sys
from typing import Any

from readme_jax.cli.terminal import plain
from readme_jax.errors import KeyFailure, ReadmeError
from readme_jax.keys import files as keys
from readme_jax.keys.external import ExternalKey
from readme_jax.keys.identity import key_id
from readme_jax.schemes import PrivateKey, scheme_of


def make_keys(name: str, scheme: Any, encrypt: bool, signer: str | None) -> None:
    if not os.path.basename(name):
        raise ReadmeError("NAME must end in a file name, such as `studio`")
    key = keys.generate_key(scheme)
    keys.public_text(key.public_key(), signer)  # checks the name before we ask for a passphrase
    passphrase = _new_passphrase() if encrypt else None
    private, public = keys.save_key(key, name, passphrase=passphrase, signer=signer)
    print(plain(f"{private}  signs; keep it secret"))
    print(plain(f"{public}  verifies; publish it  (key {key_id(key.public_key())}, {scheme})"))


def unlock(path: str, key_command: str | None = None) -> PrivateKey | ExternalKey:
    """Returns the key that `sign --key` names.

    If the file is a public key, the signing is delegated to `key_command`, or else to ssh-agent.
    """
    text = keys.key_text(path)  # it is read only once, since it may be a pipe
    if keys.PRIVATE_ARMOUR not in text:
        return _held_elsewhere(path, keys.parse_public(path, text), key_command)
    if key_command is not None:
        raise ReadmeError(f"{path} is a private key; with --key-command, give the public one")
    try:
        return keys.parse_private(path, text)
    except keys.PassphraseNeeded:
        if not sys.stdin.isatty():
            raise
    return keys.parse_private(path, text, getpass.getpass(f"Passphrase for {plain(path)}: "))


def _held_elsewhere(path: str, public: Any, key_command: str | None) -> ExternalKey:
    """Returns a key that signs through the command, or else through ssh-agent."""
    if key_command is not None:
        return ExternalKey.from_command(public, key_command)
    advice = keys.not_private(path)
    if scheme_of(public) != "robust":
        raise ReadmeError(advice)
    try:
        return ExternalKey.from_agent(public)
    except KeyFailure as failure:
        raise KeyFailure(f"{advice}, or an agent that holds it; {failure}") from None


def _new_passphrase() -> str:
    passphrase = os.environ.get(keys.PASSPHRASE_VARIABLE)
    if not passphrase and sys.stdin.isatty():
        passphrase = getpass.getpass("New passphrase: ")
        if passphrase != getpass.getpass("Again: "):
            raise ReadmeError("the two passphrases differ")
    if not passphrase:
        raise ReadmeError(f"--encrypt needs a passphrase; set {keys.PASSPHRASE_VARIABLE}")
    return passphrase
