"""The path from a decoded picture to its result.

1. `recover` finds a signing that one of the keys vouches for, and where it lies in the copy.
2. `variants` tries other ways to see the copy, in case the first only looked changed.
3. `measure` compares each variant with the claim and the record.
4. `policy` weighs the findings and decides the verdict.
5. `report` builds the `Verification`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from readme_jax.evidence.findings import Unvouched
from readme_jax.explain import log
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View, averaged_first, view_of
from readme_jax.interface import Scheme
from readme_jax.keys.keyring import Keyring
from readme_jax.results import Basis, Verdict, Verification
from readme_jax.timing import stage
from readme_jax.verifying.attribution import attributed
from readme_jax.verifying.match import Copy, Match
from readme_jax.verifying.policy import decide, judge_all
from readme_jax.verifying.recover import Search, recover
from readme_jax.verifying.report import report, report_unvouched
from readme_jax.verifying.variants import best_variant, verdict_by_claim

LEAST_FAVOURABLE_FIRST = (
    Verdict.NO_SIGNATURE,
    Verdict.UNKNOWN_KEY,
    Verdict.ALTERED,
    Verdict.PARTIAL,
    Verdict.VERIFIED,
)


def verify_picture(
    picture: Picture, file: bytes | None, search: Search, required: Basis
) -> Verification:
    """Verifies the picture as it is shown, and if that fails, as versions up to 0.2 rendered it.

    Returns the more favourable result.
    """
    results = []
    for view in _views_of(picture):
        results.append(_verify_copy(Copy(picture, view, file), search, required))
        if results[-1].verdict is Verdict.VERIFIED:
            break
        # Both renderings have the same local features, so the feature index is searched only once.
        search = replace(search, traces=False)
    return max(results, key=lambda result: LEAST_FAVOURABLE_FIRST.index(result.verdict))


def _verify_copy(copy: Copy, search: Search, required: Basis) -> Verification:
    """Verifies one rendering of the picture: finds its signature, compares it, and reports."""
    for lead in recover(copy, search):
        with stage("compare the content"):
            found = attributed([best_variant(match) for match in lead.matches])
        if isinstance(found, Unvouched):
            return report_unvouched(found)
        if found:
            judgements = judge_all(found.findings, found.conditions)
            return report(found, judgements, decide(judgements, required), search.keys, required)
    return report_unvouched(lead.otherwise)


def _views_of(picture: Picture) -> Iterator[View]:
    """Yields the picture as it is shown, and then as versions up to 0.2 saw it, if that differs."""
    view = view_of(picture)
    yield view
    if older := averaged_first(picture, view):
        log.debug("trying the view that versions up to 0.2 signed")
        yield older


def own_output_verifies(picture: Picture, scheme: Scheme[Any, Any], keys: Keyring) -> bool:
    """The signer's check: whether a picture that it has just marked verifies by its pixels.

    The watermark must be readable by the ordinary decoder alone, because earlier releases lack the
    fallbacks for a weak one.
    """
    copy = Copy(picture, view_of(picture))
    reading = scheme.read_own_output(copy.view, keys)
    if isinstance(reading, Unvouched):
        return False
    measured = best_variant(Match(copy, reading, scheme))
    return not measured.reading.aided and verdict_by_claim(measured) is Verdict.VERIFIED
