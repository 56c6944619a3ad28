"""What signing and verifying report."""

from dataclasses import dataclass, field, fields
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Any, TypeAlias

from readme_jax.schemes import SchemeName

Region: TypeAlias = tuple[int, int, int, int]  # left, top, right, bottom, in the given pixels


@dataclass(frozen=True)
class _Result:
    def to_dict(self) -> dict[str, Any]:
        """The fields as `--json` gives them. Bulky ones, such as a file's bytes, are left out."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self) if f.repr}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%dT%H:%M:%SZ")
    if isinstance(value, _Result):
        return value.to_dict()
    return str(value) if isinstance(value, StrEnum | Path) else value


class Verdict(StrEnum):
    VERIFIED = "verified"
    """The signature is this key's, and the content matches within the documented tolerance."""
    ALTERED = "altered"
    """The signature is this key's, and the content differs."""
    PARTIAL = "partial"
    """As `verified`, but this is a crop of the signed picture, or holds more than it."""
    UNKNOWN_KEY = "unknown_key"
    """A mark is there that none of the given keys signed. Nothing in it is trusted."""
    NO_SIGNATURE = "no_signature"
    """No signature can be read. This does not show that the picture is fake."""
    ERROR = "error"
    """In a batch: the file could not be read."""


@dataclass(frozen=True, kw_only=True)
class Verification(_Result):
    """True only when the verdict is `verified`. Signed fields are None unless a key vouched."""

    verdict: Verdict
    scheme: SchemeName | None = None
    key_id: str | None = None
    signed_at: datetime | None = None  # by the signer's own clock
    regions: tuple[Region, ...] = ()
    box: Region | None = None  # the whole signed picture; for a crop, it reaches past the edges
    missing: tuple[float, float, float, float] | None = None  # shares cut from left, top, ...
    rotation: int = 0  # degrees clockwise from how it was signed, after any mirroring
    mirrored: bool = False  # left to right
    notes: tuple[str, ...] = ()
    error: str | None = None

    def __bool__(self) -> bool:
        return self.verdict is Verdict.VERIFIED


@dataclass(frozen=True, kw_only=True)
class Signing(_Result):
    """What is known of any signed picture."""

    scheme: SchemeName
    key_id: str
    device: str
    psnr: float  # of the marked pixels against the originals, before any lossy coding
    notices: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class SignedFile(Signing):
    output: Path


@dataclass(frozen=True, kw_only=True)
class SignedBytes(Signing):
    data: bytes = field(repr=False)  # the signed file
