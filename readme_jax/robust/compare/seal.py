"""The checks on the seal: the thumbnail's bins, and the bound on finer detail."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.results import Basis
from readme_jax.robust.claim.bins import GRIDS
from readme_jax.robust.claim.detail import (
    BLOCKS,
    BOUNDS,
    UNBOUNDED,
    calm_blocks,
    enlarged,
    limits_of,
    pattern_excess,
)
from readme_jax.robust.claim.planes import as_rgb
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.opening import RIM_SLACK
from readme_jax.robust.mark.cells import information
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

# Times the slack, and the limit on detail. A clean copy that is less far over is only unconfirmed.
FAR_OVER, FAR_MORE_DETAIL = 2.0, 1.5
MISJUDGED = 0.03  # bits a cell that a closer reading must gain; a search always finds a little
SHUT = "its seal does not open, though the copy is clean enough, so the content was changed"
TOO_DAMAGED = "this copy is too damaged to open its seal"
NOT_WHOLE = "the seal needs the whole picture"
NEW_DETAIL = "an area that was calm holds fine detail"
PATTERN = "it holds a fine pattern, which may show what its seal cannot see"
ONLY_TONE = "with that undone it matches its seal, so nothing else was changed"
PERHAPS_MORE = "other changes cannot be ruled out"


def check_seal(content: Content) -> Iterator[Finding]:
    if content.claim.seal is None:
        return
    side, opening = GRIDS[content.claim.grid].side, content.opening

    opened = opening is not None and opening.bins is not None
    reference = as_rgb(opening.nearest_planes()) if opening and opened else None

    def finding(outcome: Outcome, note: str | None = None, cells: Array | None = None) -> Finding:
        return Finding(outcome, note, Basis.SEAL, side, cells=cells, reference=reference)

    if opening is None:
        yield finding(Outcome.UNCONFIRMED, NOT_WHOLE)
    elif content.filtered is not None:
        holds = opening.holds and detail_excess(content, opening.bins).max() <= 1
        yield finding(Outcome.CHANGED, ONLY_TONE if holds else PERHAPS_MORE)
    elif opening.bins is None:
        yield finding(
            *((Outcome.CHANGED, SHUT) if content.clean else (Outcome.UNCONFIRMED, TOO_DAMAGED))
        )
    else:
        detail = detail_excess(content, opening.bins)
        strayed = opening.overshoot.max()
        note = NEW_DETAIL if detail.max() > 1 else None
        if strayed <= 1 and detail.max() <= 1:
            patterned = _holds_new_pattern(content, opening.bins)
            yield finding(Outcome.UNCONFIRMED, PATTERN) if patterned else finding(Outcome.MATCHED)
        elif (strayed > FAR_OVER or detail.max() > FAR_MORE_DETAIL) and content.clean:
            cells = opening.cells_of(opening.overshoot > 1)
            cells |= detail > 1
            yield finding(Outcome.CHANGED, note, cells)
        else:
            yield finding(
                Outcome.UNCONFIRMED, note or "it strays further from its seal than a copy may"
            )


def explains(closer: RobustReading, first: RobustReading) -> bool:
    """Whether the seal stayed shut because `first` misjudged the mark's place or contrast."""
    before, after = (information(each.log_odds, each.bits) for each in (first, closer))
    opening = Content(closer).opening
    return opening is None or opening.bins is not None or after > before + MISJUDGED


def detail_excess(content: Content, bins: Array | None) -> Array:
    """`(64, 64)`, above 1 where a calm block has more detail than was signed."""
    assert bins is not None and content.claim.detail is not None
    detail = content.planes.detail * calm_blocks(GRIDS[content.claim.grid], bins)
    excess = (detail / limits_of(content.claim.detail)).max(0)
    if not content.in_place:  # a border bleeds into the outermost blocks
        excess /= np.pad(np.ones(np.subtract(excess.shape, 2)), 1, constant_values=RIM_SLACK)
    return np.kron(excess, np.ones((CELLS // len(excess),) * 2))


def _holds_new_pattern(content: Content, bins: Array) -> bool:
    """Whether a pattern is stronger than the copy's detail, and the signed bounds, can explain."""
    classes = content.claim.detail
    assert classes is not None
    calm = calm_blocks(GRIDS[content.claim.grid], bins)
    detail = np.minimum(content.planes.detail, np.where(calm, limits_of(classes, BOUNDS), np.inf))
    plain = calm & (enlarged(classes[0], BLOCKS) == 0)
    excess = pattern_excess(content.view.full, content.reading.alignment.placement, detail, plain)
    if not content.in_place:  # the step down to a border is a pattern too
        excess /= np.pad(np.ones(np.subtract(excess.shape, 2)), 1, constant_values=RIM_SLACK)
    return bool((excess[enlarged(classes.min(0), len(excess)) != UNBOUNDED] > 1).any())
