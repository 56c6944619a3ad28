"""Step 2: trying other ways to see the copy.

An honest copy can look changed because its mark was placed slightly wrongly, or because its colours
are not the signed ones. Each variation removes one such cause. The last one that applies stands.
"""

from collections.abc import Callable
from dataclasses import replace

from readme_jax.explain import log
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


# The variations in the order in which they are tried, and when each is worth its cost.
WORTH_TRYING: dict[Variation, Callable[[Measured], bool]] = {
    Variation.REFINED: _claim_is_unconfirmed,
    Variation.WINDOWED: _claim_shows_a_change,
    Variation.RECOLOURED: _claim_is_unconfirmed,
}


def best_variant(match: Match) -> Measured:
    """Measures the copy as it is, and then each variant that is worth trying. Returns the last."""
    content = match.scheme.content_of(match.reading) if match.scheme else None
    current = _measured(Variant(match, match.copy.view, content))
    for variation, worth_trying in WORTH_TRYING.items():
        if worth_trying(current) and (variant := _varied(current.variant, variation)):
            log.debug("variant: %s", variation.name.lower().replace("_", " "))
            current = _measured(variant)
    return current


def _varied(variant: Variant, variation: Variation) -> Variant | None:
    """Applies a variation, or returns None if it does not apply to this copy."""
    scheme = variant.match.scheme
    content = scheme.vary(variant.content, variation) if scheme else None
    return replace(variant, content=content) if content else None


def _measured(variant: Variant) -> Measured:
    """Measures a variant, and locates those of its findings that count as changes."""
    measured = measure(variant)
    evidence = measured.against_claim
    return locate(measured, changes_among(evidence.findings, evidence.conditions))
