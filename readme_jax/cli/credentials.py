"""Making and unlocking keys, asking for a passphrase where there is a terminal to ask at."""

import getpass
import os
import sys
from typing import Any

from readme_jax.cli.terminal import plain
from readme_jax.errors import ReadmeError
from readme_jax.keys import files as keys
from readme_jax.keys.identity import key_id
from readme_jax.schemes import PrivateKey


def make_keys(name: str, scheme: Any, encrypt: bool) -> None:
    if not os.path.basename(name):
        raise ReadmeError("NAME must end in a file name, such as `studio`")
    key = keys.generate_key(scheme)
    private, public = keys.save_key(key, name, passphrase=_new_passphrase() if encrypt else None)
    print(plain(f"{private}  signs; keep it secret"))
    print(plain(f"{public}  verifies; publish it  (key {key_id(key.public_key())}, {scheme})"))


def unlock(path: str) -> PrivateKey:
    text = keys.key_text(path)  # once, since it may be a pipe
    try:
        return keys.parse_private(path, text)
    except keys.PassphraseNeeded:
        if not sys.stdin.isatty():
            raise
    return keys.parse_private(path, text, getpass.getpass(f"Passphrase for {plain(path)}: "))


def _new_passphrase() -> str:
    passphrase = os.environ.get(keys.PASSPHRASE_VARIABLE)
    if not passphrase and sys.stdin.isatty():
        passphrase = getpass.getpass("New passphrase: ")
        if passphrase != getpass.getpass("Again: "):
            raise ReadmeError("the two passphrases differ")
    if not passphrase:
        raise ReadmeError(f"--encrypt needs a passphrase; set {keys.PASSPHRASE_VARIABLE}")
    return passphrase
