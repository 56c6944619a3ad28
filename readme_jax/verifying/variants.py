"""Step 2: trying other ways to see the copy.

An honest copy can look changed because its mark was placed slightly wrongly, or because its colours
are not the signed ones. Each variation removes one such cause. The last one that applies stands.
"""

from collections.abc import Callable
from dataclasses import replace

from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.view import with_profile
from readme_jax.interface import Variation
from readme_jax.results import Verdict
from readme_jax.verifying.match import Match, Variant
from readme_jax.verifying.measure import Measured, locate, measure
from readme_jax.verifying.policy import changes_among, decide, judge_all


def verdict_by_claim(measured: Measured) -> Verdict:
    """Returns the verdict that the claim alone gives, leaving out the record and the file."""
    evidence = measured.against_claim
    return decide(judge_all(evidence.findings, evidence.conditions)).verdict


def _claim_is_unconfirmed(measured: Measured) -> bool:
    return verdict_by_claim(measured) is not Verdict.VERIFIED


def _claim_shows_a_change(measured: Measured) -> bool:
    return verdict_by_claim(measured) is Verdict.ALTERED


def _may_have_lost_its_profile(measured: Measured) -> bool:
    match = measured.match
    if match.lost_profile is None:
        return False
    return _claim_is_unconfirmed(measured) or bool(match.signed and not measured.matches_record)


# The variations in the order in which they are tried, and when each is worth its cost.
WORTH_TRYING: dict[Variation, Callable[[Measured], bool]] = {
    Variation.LOST_PROFILE: _may_have_lost_its_profile,
    Variation.REFINED: _claim_is_unconfirmed,
    Variation.WINDOWED: _claim_shows_a_change,
    Variation.RECOLOURED: _claim_is_unconfirmed,
}


def best_variant(match: Match) -> Measured:
    """Measures the copy as it is, and then each variant that is worth trying. Returns the last."""
    content = match.scheme.content_of(match.reading) if match.scheme else None
    current = _measured(Variant(match, match.copy.view, content))
    for variation, worth_trying in WORTH_TRYING.items():
        if worth_trying(current):
            log.debug("variant: trying %s", variation.name.lower().replace("_", " "))
            current = _varied(current, variation) or current
    return current


def _varied(current: Measured, variation: Variation) -> Measured | None:
    """Applies a variation and measures the result. Returns None if it does not suit this copy."""
    if variation is Variation.LOST_PROFILE:
        restored = _measured(_with_lost_profile(current.variant))
        return restored if _fits_better(restored, current) else None
    scheme = current.match.scheme
    content = scheme.vary(current.variant.content, variation) if scheme else None
    return _measured(replace(current.variant, content=content)) if content else None


def _with_lost_profile(variant: Variant) -> Variant:
    """Gives the copy its signed profile back, for the claim and the record alike.

    This adds no condition and widens no tolerance, so it cannot excuse an edit.
    """
    match, profile = variant.match, variant.match.lost_profile
    assert profile is not None
    content = match.scheme.with_profile(variant.content, profile) if match.scheme else None
    return Variant(match, with_profile(variant.view, profile), content, profile_restored=True)


def _fits_better(new: Measured, old: Measured) -> bool:
    """Whether the new variant's colours are nearer to the signed ones than the old variant's.

    The seal decides if it holds in only one of them, then the record, and then the claim's summary.
    """
    new_holds, old_holds = (m.against_claim.includes(Observation.SEAL_HOLDS) for m in (new, old))
    if new_holds != old_holds:
        return new_holds
    if new.matches_record != old.matches_record:
        return new.matches_record
    if new.share_unlike_record != old.share_unlike_record:
        return new.share_unlike_record < old.share_unlike_record
    return new.colour_misfit < old.colour_misfit


def _measured(variant: Variant) -> Measured:
    """Measures a variant, and locates those of its findings that count as changes."""
    measured = measure(variant)
    evidence = measured.against_claim
    return locate(measured, changes_among(evidence.findings, evidence.conditions))
