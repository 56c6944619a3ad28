"""The values that pass from one step of verifying to the next."""

from dataclasses import dataclass
from typing import Any

from readme_jax.evidence.findings import Finding, Piece, Reading, Unvouched
from readme_jax.imaging.colour import transform
from readme_jax.imaging.geometry import Homography, InFrame, InView
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.interface import Scheme
from readme_jax.records.record import Record
from readme_jax.records.signed_picture import SignedPicture
from readme_jax.tracing.results import Registration, Trace


@dataclass(frozen=True)
class Copy:
    """The picture that is being verified."""

    picture: Picture
    view: View
    file: bytes | None = None  # None if it was given as pixels


@dataclass(frozen=True)
class Match:
    """A candidate: a signing by one of the verifier's keys, which the copy may have come from."""

    copy: Copy
    reading: Reading
    # The scheme that decoded the watermark, or None if the signing is known only from a record.
    scheme: Scheme[Any, Any] | None = None
    record: Record | None = None
    signed: SignedPicture | None = None  # decoded from the record
    exact: bool = False  # the file is the one whose hash the record signs
    # Findings on how this candidate was identified, and on any record that could not be used.
    remarks: tuple[Finding, ...] = ()
    in_date: bool = True  # the key was valid at the time of signing
    # True if it was found only by its perceptual hash. It then counts only if the pixels match.
    by_look: bool = False
    # How well a watermark that could not be decoded correlates with this signing's bits.
    trace: Trace | None = None
    piece: Piece | None = None  # set if it was found by matching local features in the index
    # True if the user has an index of local features, so feature matching may locate the picture.
    traceable: bool = False
    words_withheld: bool = False
    id_withheld: bool = False

    @property
    def lost_profile(self) -> bytes | None:
        """The signed picture's colour profile, if it is known and the copy has none of its own.

        Such a copy was either converted to sRGB, or lost its profile with no conversion.
        """
        picture, named = self.copy.picture, self.reading.profile
        if self.exact or transform(picture.mode, picture.profile) is not None:
            return None
        if self.signed and self.signed.profile:
            return self.signed.profile
        return named.icc if named else None


@dataclass(frozen=True)
class Lead:
    """The candidates from one search method: by watermark, perceptual hash or local features."""

    matches: list[Match]
    # The result to report if every candidate is rejected, and no later method finds one.
    otherwise: Unvouched


@dataclass(frozen=True)
class Variant:
    """One interpretation of the copy, such as with a lost colour profile restored."""

    match: Match
    view: View  # the rendering of the copy that is compared with the signer's record
    # The copy as the scheme's checks take it, from `Scheme.content_of`.
    content: Any = None
    profile_restored: bool = False
    piece: Piece | None = None  # if set, only this part of the copy is compared, with the record


def piece_at(found: Registration, view: View) -> Piece:
    """Converts a position and outline from the reduced view's pixels to the file's."""
    placement: Homography[InFrame, InView] = Homography(found.homography / found.homography[2, 2])
    return Piece(placement.then(view.to_file), view.to_file.points(found.outline))
