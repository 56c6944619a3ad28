"""The public keys that a verifier trusts, with any names and dates that their files give them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from cryptography.hazmat.primitives import serialization

from readme_jax.keys.identity import key_id
from readme_jax.schemes import PublicKey, SchemeName, scheme_of

# A watermark carries this many leading hex digits of its signing key's id, called the hint. A
# verifier then tries only the keys with that hint.
HINT_DIGITS = 8


@dataclass(frozen=True)
class Listing:
    """One line of a key file. A key may be listed several times, with different dates."""

    key: PublicKey
    name: str | None = None
    valid_after: int | None = None  # seconds since 1970, inclusive
    valid_before: int | None = None  # seconds since 1970, inclusive

    def covers(self, time: int) -> bool:
        too_early = self.valid_after is not None and time < self.valid_after
        return not too_early and (self.valid_before is None or time <= self.valid_before)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the key as DER for worker processes, since key objects cannot be pickled."""
        form = serialization.PublicFormat.SubjectPublicKeyInfo
        der = self.key.public_bytes(serialization.Encoding.DER, form)
        return _listing, (der, self.name, self.valid_after, self.valid_before)


def _listing(der: bytes, *rest: Any) -> Listing:
    key: Any = serialization.load_der_public_key(der)
    return Listing(key, *rest)


class Keyring:
    """The trusted keys, indexed by id, by the id's first digits (the hint) and by scheme."""

    def __init__(self, listings: Iterable[Listing]) -> None:
        self.listings = tuple(listings)
        self._by_id: dict[str, list[Listing]] = defaultdict(list)
        for listing in self.listings:
            self._by_id[key_id(listing.key)].append(listing)
        self._by_hint: dict[int, list[Any]] = defaultdict(list)
        self.by_scheme: dict[SchemeName, list[Any]] = {}
        for name, (first, *_) in self._by_id.items():
            self._by_hint[int(name[:HINT_DIGITS], 16)].append(first.key)
            self.by_scheme.setdefault(scheme_of(first.key), []).append(first.key)

    def __reduce__(self) -> tuple[Any, ...]:
        return Keyring, (self.listings,)

    @property
    def hints(self) -> Sequence[int]:
        return tuple(self._by_hint)

    def hinted(self, hint: int) -> Sequence[Any]:
        """Returns the keys whose id starts with the given hint."""
        return self._by_hint.get(hint, ())

    def name_of(self, key: PublicKey, time: int) -> str | None:
        """Returns the signer's name that the key files give this key at `time`, or None.

        If several entries for the key have a name and are valid then, the first one is used.
        """
        return next((entry.name for entry in self._covering(key, time) if entry.name), None)

    def valid_at(self, key: PublicKey, time: int) -> bool:
        """Returns whether any listing of the key is valid at the signing time `time`."""
        return bool(self._covering(key, time))

    def _covering(self, key: PublicKey, time: int) -> list[Listing]:
        return [listing for listing in self._by_id.get(key_id(key), ()) if listing.covers(time)]


def key_hint(key: PublicKey) -> int:
    """Returns the first `HINT_DIGITS` hex digits of the key's id, as an integer."""
    return int(key_id(key)[:HINT_DIGITS], 16)
