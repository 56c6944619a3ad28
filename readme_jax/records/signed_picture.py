"""The signed picture as its record describes it, decoded once for every comparison."""

from base64 import b64decode
from dataclasses import dataclass

from readme_jax.imaging.colour import transform
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import same_shape
from readme_jax.imaging.picture import Mode
from readme_jax.imaging.view import OPAQUE, View
from readme_jax.records.patterns import blocks_from
from readme_jax.records.record import Record, Statement
from readme_jax.records.reference import png_pixels, reference_pixels


@dataclass(frozen=True)
class SignedPicture:
    size: tuple[int, int]  # the signed picture's full size; the arrays below are smaller
    rgb: Array  # (h, w, 3) bytes: the record's small JPEG, decoded
    alpha: Array | None  # None if the picture was opaque
    profile: bytes | None  # None if it was sRGB, or too large to keep
    patterned: Array  # (32, 32): true where it has pixel-scale texture, such as a halftone
    pattern_levels: Array | None  # (64, 64, 3): the strength of that texture, if it was signed


def signed_picture_in(record: Record) -> SignedPicture:
    """Decodes a record's images. Raises `Damaged` if one of them cannot be decoded."""
    said = record.statement
    return SignedPicture(
        size=(said.width, said.height),
        rgb=reference_pixels(record.reference),
        alpha=None if said.alpha is None else png_pixels(said.alpha, "L"),
        profile=_usable_profile(said.profile),
        patterned=blocks_from(said.patterned),
        pattern_levels=png_pixels(said.pattern_levels, "RGB") if said.pattern_levels else None,
    )


def _usable_profile(text: str | None) -> bytes | None:
    """Decodes the statement's ICC profile. Returns None if it is not one that changes colours."""
    profile = b64decode(text or "")
    mode: Mode = "L" if profile[16:20] == b"GRAY" else "RGB"
    return profile if transform(mode, profile) else None


def could_be_whole_copy(view: View, statement: Statement) -> bool:
    """Whether the copy has the signed picture's aspect ratio, and has gained no transparency."""
    gained_alpha = statement.alpha is None and view.alpha is not None and view.alpha.min() < OPAQUE
    return same_shape(view.size, (statement.width, statement.height)) and not gained_alpha
