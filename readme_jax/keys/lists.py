"""From whatever a verifier is given as its keys, to a `Keyring`."""

import os
from collections.abc import Iterable
from typing import Any, TypeAlias

from readme_jax.errors import ReadmeError
from readme_jax.files.storage import StrPath
from readme_jax.keys.files import load_public_key
from readme_jax.keys.keyring import Keyring, Listing
from readme_jax.schemes import PrivateKey, PublicKey

Keys: TypeAlias = PublicKey | StrPath | Iterable[PublicKey | StrPath] | Keyring


def keyring_of(keys: Keys) -> Keyring:
    if isinstance(keys, Keyring):
        return keys
    several = isinstance(keys, Iterable) and not isinstance(keys, str | bytes)
    given: list[Any] = list(keys) if several else [keys]  # type: ignore[arg-type]
    if not given:
        raise ReadmeError("verifying needs at least one public key")
    if any(isinstance(key, PrivateKey) for key in given):
        raise ReadmeError("verifying needs the public key: pass `key.public_key()`")
    return Keyring(
        Listing(load_public_key(key) if isinstance(key, str | os.PathLike) else key)
        for key in given
    )
