"""Step 3: comparing one variant of the copy with the claim and with the record."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from readme_jax.evidence.conditions import Conditions
from readme_jax.evidence.findings import Evidence, Finding, Reading
from readme_jax.evidence.observations import Observation
from readme_jax.files.viewers import viewers_differ
from readme_jax.records.compare import compare_marked, compare_unmarked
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
    def against_record(self) -> list[Finding]:
        """The comparison with the record. It is slow, so it is made only when it is asked for."""
        match, view = self.match, self.variant.view
        if match.signed is None:
            return []
        if match.exact:
            side = max(match.signed.size)
            return [Finding(Observation.EXACT_FILE, side, reference=match.signed.rgb)]
        picture = match.copy.picture
        if match.by_look:
            return compare_unmarked(match.signed, picture, view)
        return compare_marked(match.signed, picture, view, self.reading, self.against_claim)

    @cached_property
    def findings(self) -> tuple[Finding, ...]:
        """All of the findings, in the order in which their notes are shown."""
        return (
            *self.against_claim.findings,
            *self.against_record,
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


def _check_file(copy: Copy) -> Iterator[Finding]:
    """Yields a finding if some viewer would show other pixels than those that were compared."""
    picture, view = copy.picture, copy.view
    if picture.mirror_ignored:
        yield Finding(Observation.MIRROR_IGNORED)
    if picture.disputed or view.disputed or viewers_differ(picture, view.full):
        yield Finding(Observation.VIEWERS_DIFFER)
