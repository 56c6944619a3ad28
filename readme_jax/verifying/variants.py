"""Step 2: retrying the comparison with corrections to the copy's alignment and colours.

An unedited copy can look changed because its watermark was located slightly wrongly, or because all
of its colours have shifted. Each variation corrects one such cause, and builds on those before it.
The last result is the one that is reported.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.geometry import polygon_area, whole_pixels
from readme_jax.imaging.view import with_profile
from readme_jax.interface import Variation
from readme_jax.results import Verdict
from readme_jax.tracing.registration import place
from readme_jax.tracing.warping import visible_polygon
from readme_jax.verifying.match import Match, Variant, piece_at
from readme_jax.verifying.measure import Measured, locate, measure
from readme_jax.verifying.policy import changes_among, decide, judge_all

# An outline found by feature matching replaces the one found from the watermark only if it has at
# most this share of that one's area. If it is only slightly smaller, the missing part is more
# likely to be an edit in a corner.
MAX_OUTLINED_SHARE = 0.85
# The two methods must also agree on where the outlined part lies, to within this share of the
# signed picture's sides. That is two of the watermark's cells.
MAX_DISAGREEMENT_SHARE = 2 / 64


def verdict_by_claim(measured: Measured) -> Verdict:
    """Returns the verdict from the watermark's payload alone, ignoring the record and the file."""
    evidence = measured.against_claim
    return decide(judge_all(evidence.findings, evidence.conditions)).verdict


def _claim_is_unconfirmed(measured: Measured) -> bool:
    return bool(measured.variant.content) and verdict_by_claim(measured) is not Verdict.VERIFIED


def _claim_shows_a_change(measured: Measured) -> bool:
    return verdict_by_claim(measured) is Verdict.ALTERED


def _may_have_lost_its_profile(measured: Measured) -> bool:
    match = measured.match
    if match.lost_profile is None:
        return False
    return _claim_is_unconfirmed(measured) or bool(match.signed and not measured.matches_record)


def _may_have_unfound_edges(measured: Measured) -> bool:
    """Whether what looks like a change may be a collage around a piece of the signed picture."""
    placement, size = measured.reading.placement, measured.match.copy.picture.size
    if not measured.match.traceable or placement is None:
        return False
    fills_copy = whole_pixels(placement.box()) == (0, 0, *size)
    return not fills_copy and _claim_shows_a_change(measured)


# The variations in the order in which they are tried, and when each is worth its cost.
WORTH_TRYING: dict[Variation, Callable[[Measured], bool]] = {
    Variation.LOST_PROFILE: _may_have_lost_its_profile,
    Variation.REFINED: _claim_is_unconfirmed,
    Variation.WINDOWED: _claim_shows_a_change,
    Variation.OUTLINED: _may_have_unfound_edges,
    Variation.RECOLOURED: _claim_is_unconfirmed,
}


def best_variant(match: Match) -> Measured:
    """Measures the copy as it is, and then each variant that is worth trying. Returns the last."""
    content = match.scheme.content_of(match.reading) if match.scheme else None
    current = _measured(Variant(match, match.copy.view, content, piece=match.piece))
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
    if variation is Variation.OUTLINED:
        variant = _outlined(current)
    else:
        scheme, content = current.match.scheme, current.variant.content
        content = scheme.vary(content, variation) if scheme and content else None
        variant = replace(current.variant, content=content) if content else None
    return _measured(variant) if variant else None


def _outlined(current: Measured) -> Variant | None:
    """Finds the signed picture's outline in the copy by aligning it with the record's picture.

    This catches a piece in a collage, whose edges the search for the watermark missed. Returns None
    if the alignment fails, or if it finds about the same area as that search did.

    It also returns None if the alignment lies elsewhere than the watermark. It goes by appearance
    alone, so it may then have found the unsigned original, or another customer's copy.
    """
    view, record, placement = current.variant.view, current.match.record, current.reading.placement
    assert record and placement
    if (found := place(view, record)) is None:
        return None
    expected = visible_polygon(placement.then(view.from_file).matrix, view.box[2:])
    if found.covered.mean() > MAX_OUTLINED_SHARE * polygon_area(expected):
        return None
    piece = piece_at(found, view)
    by_features, by_mark = (at.inverse.points(piece.outline) for at in (piece.placement, placement))
    if np.abs(by_features - by_mark).max() > MAX_DISAGREEMENT_SHARE:
        return None
    return replace(current.variant, content=None, piece=piece)


def _with_lost_profile(variant: Variant) -> Variant:
    """Returns the variant with the signed picture's colour profile applied to the copy.

    Every comparison then uses the converted colours. None of them becomes more tolerant, so this
    cannot hide an edit.
    """
    match, profile = variant.match, variant.match.lost_profile
    assert profile is not None
    content = match.scheme.with_profile(variant.content, profile) if match.scheme else None
    view = with_profile(variant.view, profile)
    return replace(variant, view=view, content=content, profile_restored=True)


def _fits_better(new: Measured, old: Measured) -> bool:
    """Whether the new variant's colours are nearer to the signed ones than the old variant's.

    If only one of them matches the signed thumbnail, that one wins. Otherwise the comparison with
    the record decides, and after that the distance from the signed grid of mean colours.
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
    """Runs the checks on a variant, and finds where in the copy any proven changes lie."""
    measured = measure(variant)
    evidence = measured.against_claim
    return locate(measured, changes_among(evidence.findings, evidence.conditions))
