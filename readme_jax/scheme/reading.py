"""The first step of verifying gives one of these."""

from dataclasses import dataclass

from readme_jax.imaging.geometry import Affine
from readme_jax.results import Source
from readme_jax.schemes import PublicKey


@dataclass(frozen=True, kw_only=True)
class Reading:
    """A claim that a key vouches for. Each scheme adds the claim itself, and what it saw."""

    key: PublicKey
    time: int  # seconds since 1970, by the signer's clock
    format_version: int = 1
    mark_id: str | None = None
    source: Source | None = None
    record_made: bool = False
    placement: Affine | None = None  # from the signed picture, as a unit square, to given pixels
    missing: tuple[float, float, float, float] | None = None  # shares that a crop cut off


@dataclass(frozen=True)
class Unvouched:
    """No key vouches for the picture."""

    marked: bool = False  # a whole mark was read, which none of the keys signed
    notes: tuple[str, ...] = ()
