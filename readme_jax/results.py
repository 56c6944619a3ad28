"""What signing and verifying report."""

from dataclasses import dataclass, field, fields
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Any

from readme_jax.imaging.geometry import Region
from readme_jax.schemes import SchemeName
from readme_jax.sources import Source


@dataclass(frozen=True)
class _Result:
    def to_dict(self) -> dict[str, Any]:
        """Returns the fields as `--json` prints them, without bulky ones such as a file's bytes."""
        return {f.name: _plain(getattr(self, f.name)) for f in fields(self) if f.repr}


def _plain(value: Any) -> Any:
    """Converts a field's value to types that JSON can hold."""
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%dT%H:%M:%SZ")
    if isinstance(value, _Result):
        return value.to_dict()
    return str(value) if isinstance(value, StrEnum | Path) else value


class Verdict(StrEnum):
    """The outcome of verifying a picture."""

    VERIFIED = "verified"
    """The signature is this key's, and the content matches within the documented tolerance."""
    ALTERED = "altered"
    """The signature is this key's, and the content differs."""
    PARTIAL = "partial"
    """The signature is this key's and no change was found, but some content is unconfirmed."""
    UNKNOWN_KEY = "unknown_key"
    """A watermark was read that none of the given keys signed. Nothing in it is trusted."""
    NO_SIGNATURE = "no_signature"
    """No signature can be read. This does not show that the picture is fake."""
    ERROR = "error"
    """In a batch: the file could not be read."""


class Basis(StrEnum):
    """What the content was compared with, from the weakest to the strongest."""

    SUMMARY = "summary"
    """A coarse grid of mean colours, or a pHash. A forger can make any picture match these."""
    SEAL = "seal"
    """A signed thumbnail."""
    RECORD = "record"
    """The small copy of the picture in the signer's record."""
    EXACT = "exact"
    """The signed file's own bytes."""


@dataclass(frozen=True, kw_only=True)
class RecordWords(_Result):
    """What the signer wrote in a record."""

    creator: str | None = None
    caption: str | None = None
    id: str | None = None  # the signer's own name for this signing, such as an order number
    generator: str | None = None  # the AI system that made or changed the picture
    generator_version: str | None = None


@dataclass(frozen=True, kw_only=True)
class Verification(_Result):
    """The result of verifying a picture. It is truthy only when the verdict is `verified`.

    The fields that the signer stated are None unless one of the given keys made the signature.
    """

    verdict: Verdict
    scheme: SchemeName | None = None
    key_id: str | None = None
    signed_at: datetime | None = None  # by the signer's own clock
    signer: str | None = None  # the key's name in the verifier's own key file
    format_version: int | None = None
    mark_id: str | None = None  # identifies this one signing of the picture
    source: Source | None = None  # what the signer said of its origin
    # The strongest comparison that passed. For an altered picture, it is the strongest that either
    # passed or found a change.
    basis: Basis | None = None
    resolution: int | None = None  # the longer side, in pixels, at which that comparison was made
    record: RecordWords | None = None
    regions: tuple[Region, ...] = ()  # where an altered picture was changed, if that is known
    # Where the whole signed picture lies in the file. For a crop, it extends past the file's edges.
    box: Region | None = None
    # The signed picture's four corners as (x, y), clockwise from its top left.
    corners: tuple[tuple[float, ...], ...] | None = None
    # The shares of the signed picture that were cut from its left, top, right and bottom.
    missing: tuple[float, float, float, float] | None = None
    rotation: int = 0  # degrees clockwise from how it was signed, after any mirroring
    angle: float | None = None  # degrees clockwise beyond `rotation`
    mirrored: bool = False  # left to right
    notes: tuple[str, ...] = ()
    note_codes: tuple[str, ...] = ()  # a stable code for each note, in the same order
    error: str | None = None
    # Set if the watermark could not be decoded, but was matched to a record: the correlation
    # between its bits and that record's, as a z-score.
    trace_score: float | None = None
    # Set if only part of the copy was compared: the (x, y) points around the part that comes from
    # the signed picture.
    traced_outline: tuple[tuple[float, ...], ...] | None = None
    # The share of the watermark's bits that were read correctly, before error correction. Bits in a
    # part that was cropped away are not counted.
    bit_accuracy: float | None = None
    # An RGB array of what the picture was compared with: the signed thumbnail or the record's copy.
    # It shows the whole signed picture, and lines up when it is stretched over `corners`.
    reference: Any = field(default=None, repr=False, compare=False)

    def __bool__(self) -> bool:
        return self.verdict is Verdict.VERIFIED


@dataclass(frozen=True, kw_only=True)
class Signing(_Result):
    """The fields that every result of signing has."""

    scheme: SchemeName
    key_id: str
    device: str
    psnr: float  # of the marked pixels against the originals, before any lossy coding
    notices: tuple[str, ...] = ()
    format_version: int | None = None
    mark_id: str | None = None
    record: Path | str | None = None  # where the record was stored: a path, or a URL in a bucket


@dataclass(frozen=True, kw_only=True)
class SignedFile(Signing):
    """The result of signing to a file, which was written at `output`."""

    output: Path


@dataclass(frozen=True, kw_only=True)
class SignedBytes(Signing):
    """The result of signing in memory, with the encoded file in `data`."""

    data: bytes = field(repr=False)  # the signed file


@dataclass(frozen=True, kw_only=True)
class SignedPixels(Signing):
    """The result of signing an array or a Pillow image, with the marked one in `image`."""

    image: Any = field(repr=False, compare=False)  # of the same type as the input
