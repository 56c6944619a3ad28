"""From a claim that a key vouches for, and where it was found, to a verdict."""

from dataclasses import replace

import numpy as np

from readme_jax.frame import CELLS, FRAME, Array, Box
from readme_jax.results import Region, Verdict, Verification
from readme_jax.robust import inspector
from readme_jax.robust.claim import Claim
from readme_jax.robust.fingerprint import differences
from readme_jax.robust.gaps import excused_cells
from readme_jax.robust.placement import HISTORY, Placement, extent, overlap
from readme_jax.robust.regions import regions_of
from readme_jax.robust.surround import holds_more

CROP_ALLOWED = 0.01  # of a side
ROUNDING = 1.0  # pixels by which a resize may miss each side
SIDES = ("left", "top", "right", "bottom")


def judge(claim: Claim, placement: Placement, log_odds: Array, bits: Array) -> Verification:
    result = _judge(claim, placement, placement.visible, log_odds, bits)
    if result.regions and placement.window:
        # A page or border where the rest of the picture would be makes a crop, not an edit.
        inner = _judge(
            claim, placement, overlap(placement.visible, placement.window), log_odds, bits
        )
        if inner.missing:
            return inner
    return result


def _judge(
    claim: Claim, placement: Placement, visible: Box, log_odds: Array, bits: Array
) -> Verification:
    view, box = placement.view, placement.box
    cells = inspector.features(placement, _readable(box, visible), log_odds, bits)
    damaged = inspector.damaged_cells(inspector.suspicion(cells))
    if damaged.any():
        damaged = inspector.damaged_cells(
            inspector.suspicion(cells * ~excused_cells(claim, placement))
        )
    regions = regions_of(damaged, differences(claim.fingerprint, view, box, visible), box, visible)
    mirrored, rotation = HISTORY[placement.orientation]
    changes = []
    if mirrored:
        changes.append("it is a mirror image of the signed picture")
    if _stretched(claim, placement):
        changes.append("it was stretched from the signed shape, {}×{}".format(*claim.size))
    if _alpha_changed(claim, placement):
        changes.append("its transparency is not what was signed")
    if changes and not regions and not mirrored:
        regions = [visible]

    limits = []
    given, seen = placement.in_given_pixels(box), placement.in_given_pixels(visible)
    cut = (np.abs(np.subtract(seen, given)) / np.tile(extent(given), 2)).round(4)
    cropped = max(cut[:2] + cut[2:]) > CROP_ALLOWED
    if cropped:
        parts = (f"{n:.1%} at the {side}" for side, n in zip(SIDES, cut, strict=True) if n >= 1e-3)
        limits.append(f"it is a crop, which lacks {', '.join(parts)}")
    if holds_more(placement, visible):
        limits.append("it holds more than the signed picture, and the rest is not vouched for")
    verdict = Verdict.PARTIAL if limits else Verdict.VERIFIED
    result = Verification(
        verdict=Verdict.ALTERED if regions or changes else verdict,
        regions=tuple(_whole_pixels(placement.in_given_pixels(region)) for region in regions),
        box=_whole_pixels(given),
        missing=tuple(cut.tolist()) if cropped else None,
        rotation=rotation,
        mirrored=mirrored,
        notes=(*changes, *limits),
    )
    if rotation:
        return replace(result, notes=(*result.notes, f"it was turned {rotation}° clockwise"))
    return result


def _readable(box: Box, visible: Box) -> Box:
    """A cell's carrier reaches into its neighbours, so the cells along a cut edge read badly."""
    cell = np.tile(extent(box), 2) / CELLS
    cut = np.abs(np.subtract(visible, box)) > cell / 8
    return tuple(visible + cut * cell * (1, 1, -1, -1))


def _stretched(claim: Claim, placement: Placement) -> bool:
    """Whether no one scale, with each side rounded, gives the size that was found."""
    view, signed = placement.view, np.array(claim.size)
    found = np.multiply(extent(placement.box), view.size) / view.box[2:]
    # An edge that had to be searched for is itself known only to about a frame pixel.
    slack = ROUNDING + (0 if placement.box == view.box else 1.5 * found / FRAME)
    return bool(((found - slack) / signed).max() > ((found + slack) / signed).min())


def _alpha_changed(claim: Claim, placement: Placement) -> bool:
    """At the signed size, alpha must be exact. A resized copy has only the coarse grid."""
    view, digest = placement.view, claim.fingerprint.alpha_digest
    untouched = placement.orientation == 1 and view.size == claim.size
    return untouched and view.alpha is not None and not view.alpha_digest.startswith(digest)


def _whole_pixels(box: Box) -> Region:
    left, top, right, bottom = (round(float(edge)) for edge in box)
    return left, top, right, bottom
