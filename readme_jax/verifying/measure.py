"""Step 3: comparing the copy with the watermark's signed payload and with the signer's record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from readme_jax.evidence.conditions import Conditions
from readme_jax.evidence.findings import Evidence, Finding, Reading
from readme_jax.evidence.observations import Observation
from readme_jax.files.viewers import viewers_differ
from readme_jax.imaging.view import View, without_profile
from readme_jax.records.compare import compare_marked, compare_unmarked
from readme_jax.records.pieces import compare_piece
from readme_jax.records.signed_picture import SignedPicture
from readme_jax.verifying.match import Match, Variant
from readme_jax.verifying.piece_checks import check_piece


@dataclass(frozen=True)
class Measured:
    """One interpretation of the copy, with what the checks found in it."""

    variant: Variant
    # The comparison with the watermark's payload. It is empty if none was decoded, or if only an
    # outlined part of the copy is compared.
    against_claim: Evidence

    @property
    def match(self) -> Match:
        return self.variant.match

    @property
    def reading(self) -> Reading:
        """The signature's details, with the picture's position as this variant estimates it."""
        content = self.variant.content
        return content.reading if content else self.match.reading

    @property
    def conditions(self) -> Conditions:
        return self.against_claim.conditions

    @cached_property
    def against_record(self) -> list[Finding]:
        """The comparison with the record, if there is one. It is slow, so it is made on demand."""
        match, view, piece = self.match, self.variant.view, self.variant.piece
        if match.signed is None:
            return []
        if match.exact:
            return [Finding(Observation.EXACT_FILE, max(match.signed.size))]
        signed = match.signed
        if self.variant.profile_restored:
            signed, view = _as_shown_without_profile(signed, view)
        if piece:
            return [
                *check_piece(piece, view.size, signed.size),
                *compare_piece(signed, view, piece.placement, piece.outline),
            ]
        if match.by_look:
            return [compare_unmarked(signed, view)]
        return [compare_marked(signed, view, self.reading, self.against_claim)]

    @property
    def matches_record(self) -> bool:
        return any(each.observation is Observation.RECORD_MATCHES for each in self.against_record)

    @property
    def share_unlike_record(self) -> float:
        return sum(each.share for each in self.against_record)

    @property
    def colour_misfit(self) -> float:
        scheme, content = self.match.scheme, self.variant.content
        return scheme.colour_misfit(content) if scheme and content else 0.0

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """All of the findings, in the order in which their notes are shown."""
        return (
            *self.against_claim.findings,
            *self.against_record,
            *_check_profile(self.variant),
            *self.match.remarks,
            *_check_file(self.match),
        )


def measure(variant: Variant) -> Measured:
    """Runs the scheme's checks on a variant."""
    scheme, content = variant.match.scheme, variant.content
    return Measured(variant, scheme.measure(content) if scheme and content else Evidence())


def locate(measured: Measured, changes: list[Finding]) -> Measured:
    """Adds the regions of the copy in which the given findings lie."""
    scheme, content = measured.match.scheme, measured.variant.content
    if not (scheme and content):
        return measured
    located = scheme.locate(content, measured.against_claim, changes)
    return replace(measured, against_claim=located)


def _as_shown_without_profile(signed: SignedPicture, view: View) -> tuple[SignedPicture, View]:
    """Converts the record's picture and the copy to the colours shown without the lost profile.

    Comparing with a wide-gamut profile applied would magnify compression noise that no viewer of
    this copy sees. The copy is converted to sRGB and back, so that it loses the same out-of-gamut
    colours as the record's picture did.
    """
    assert view.profile is not None
    return (
        replace(signed, rgb=without_profile(signed.rgb, view.profile)),
        replace(view, rgb=without_profile(view.rgb, view.profile)),
    )


def _check_profile(variant: Variant) -> Iterator[Finding]:
    """Yields the findings that say that the copy has lost its colour profile, if it has."""
    if not variant.profile_restored:
        return
    if named := variant.match.reading.profile:
        yield Finding(Observation.PROFILE_DROPPED, details={"name": named.name})
    if variant.match.signed:
        yield Finding(Observation.RECORD_PROFILE_DROPPED)


def _check_file(match: Match) -> Iterator[Finding]:
    """Yields a finding if some viewer would show other pixels than those that were compared."""
    picture, view = match.copy.picture, match.copy.view
    if picture.mirror_ignored:
        yield Finding(Observation.MIRROR_IGNORED)
    # libvips shows a TIFF's extra channel as transparency. The watermark does not cover that
    # channel, so if there is a record, the channel is checked against the hash in it.
    unsigned_channel = False
    if match.record and picture.extra is not None:
        unsigned_channel = picture.extra_hash != match.record.statement.extra_hash
    if unsigned_channel or picture.disputed or view.disputed or viewers_differ(picture, view.full):
        yield Finding(Observation.VIEWERS_DIFFER)
