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
from readme_jax.tracing.results import Placement, Trace


@dataclass(frozen=True)
class Copy:
    """The picture that is being verified."""

    picture: Picture
    view: View
    file: bytes | None = None  # None if it was given as pixels


@dataclass(frozen=True)
class Match:
    """A signing that one of the keys vouches for, and which the copy may have come from."""

    copy: Copy
    reading: Reading
    scheme: Scheme[Any, Any] | None = None  # that decoded the claim; None if only a record is known
    record: Record | None = None
    signed: SignedPicture | None = None  # decoded from the record
    exact: bool = False  # the file is the one whose hash the record signs
    remarks: tuple[Finding, ...] = ()  # on how it was found, and on any record that was not used
    in_date: bool = True  # the key was valid at the time of signing
    by_look: bool = False  # only its fingerprint is similar, so it counts only if the pixels match
    trace: Trace | None = None  # how the copy's mark scored, if its claim could not be decoded
    piece: Piece | None = None  # set if the landmarks found it
    traceable: bool = False  # the user has an index, so its landmarks may be used to place it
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
    """The outcome of one way of searching for the signing."""

    matches: list[Match]
    otherwise: Unvouched  # what to report if none of them holds, and no later way finds one


@dataclass(frozen=True)
class Variant:
    """One way to see the copy."""

    match: Match
    view: View  # what is compared with the record
    content: Any = None  # the scheme's own object, which it compares with the claim
    profile_restored: bool = False
    piece: Piece | None = None  # if set, only this part of the copy is compared, with the record


def piece_at(found: Placement, view: View) -> Piece:
    """Converts a place that tracing found in a view to the file's pixels."""
    placement: Homography[InFrame, InView] = Homography(found.homography / found.homography[2, 2])
    return Piece(placement.then(view.to_file), view.to_file.points(found.outline))
