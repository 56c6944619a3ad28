"""Step 3: comparing one variant of the copy with the claim and with the record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from readme_jax.evidence.conditions import Conditions
from readme_jax.evidence.findings import Evidence, Finding, Reading
from readme_jax.evidence.observations import Observation
from readme_jax.files.viewers import viewers_differ
from readme_jax.imaging.view import View, without_profile
from readme_jax.records.compare import compare_marked, compare_unmarked
from readme_jax.records.signed_picture import SignedPicture
from readme_jax.verifying.match import Copy, Match, Variant


@dataclass(frozen=True)
class Measured:
    """A variant, with what the checks found in it."""

    variant: Variant
    against_claim: Evidence  # empty if no claim was decoded

    @property
    def match(self) -> Match:
        return self.variant.match

    @property
    def reading(self) -> Reading:
        """The signing, at the place that this variant gives it."""
        content = self.variant.content
        return content.reading if content else self.match.reading

    @property
    def conditions(self) -> Conditions:
        return self.against_claim.conditions

    @cached_property
    def against_record(self) -> Finding | None:
        """The comparison with the record, if there is one. It is slow, so it is made on demand."""
        match, view = self.match, self.variant.view
        if match.signed is None:
            return None
        if match.exact:
            side = max(match.signed.size)
            return Finding(Observation.EXACT_FILE, side, reference=match.signed.rgb)
        signed = match.signed
        if self.variant.profile_restored:
            signed, view = _as_shown_without_profile(signed, view)
        if match.by_look:
            found = compare_unmarked(signed, view)
        else:
            found = compare_marked(signed, view, self.reading, self.against_claim)
        return replace(found, reference=match.signed.rgb)

    @property
    def matches_record(self) -> bool:
        found = self.against_record
        return found is not None and found.observation is Observation.RECORD_MATCHES

    @property
    def share_unlike_record(self) -> float:
        return self.against_record.share if self.against_record else 0.0

    @property
    def colour_misfit(self) -> float:
        scheme = self.match.scheme
        return scheme.colour_misfit(self.variant.content) if scheme else 0.0

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """All of the findings, in the order in which their notes are shown."""
        return (
            *self.against_claim.findings,
            *([self.against_record] if self.against_record else []),
            *_check_profile(self.variant),
            *self.match.remarks,
            *_check_file(self.match.copy),
        )


def measure(variant: Variant) -> Measured:
    """Runs the scheme's checks on a variant."""
    scheme = variant.match.scheme
    return Measured(variant, scheme.measure(variant.content) if scheme else Evidence())


def locate(measured: Measured, changes: list[Finding]) -> Measured:
    """Adds the regions of the copy in which the given findings lie."""
    if (scheme := measured.match.scheme) is None:
        return measured
    located = scheme.locate(measured.variant.content, measured.against_claim, changes)
    return replace(measured, against_claim=located)


def _as_shown_without_profile(signed: SignedPicture, view: View) -> tuple[SignedPicture, View]:
    """Converts the reference and a restored view to the dull colours that the copy really shows.

    A wide profile magnifies compression noise, which no viewer of this copy sees. The view goes
    there and back, so that it loses the same colours outside sRGB as the reference did.
    """
    assert view.profile is not None
    return (
        replace(signed, rgb=without_profile(signed.rgb, view.profile)),
        replace(view, rgb=without_profile(view.rgb, view.profile)),
    )


def _check_profile(variant: Variant) -> Iterator[Finding]:
    """Reports a lost profile that was restored, under its name if the claim gives one."""
    if not variant.profile_restored:
        return
    if named := variant.match.reading.profile:
        yield Finding(Observation.PROFILE_DROPPED, details={"name": named.name})
    if variant.match.signed:
        yield Finding(Observation.RECORD_PROFILE_DROPPED)


def _check_file(copy: Copy) -> Iterator[Finding]:
    """Yields a finding if some viewer would show other pixels than those that were compared."""
    picture, view = copy.picture, copy.view
    if picture.mirror_ignored:
        yield Finding(Observation.MIRROR_IGNORED)
    if picture.disputed or view.disputed or viewers_differ(picture, view.full):
        yield Finding(Observation.VIEWERS_DIFFER)
