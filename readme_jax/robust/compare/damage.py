"""The check on the mark itself: an edit leaves its cells wrong or missing."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resample, resize
from readme_jax.robust.claim.summary import ALPHA_EDGES
from readme_jax.robust.compare import inspector
from readme_jax.robust.compare.content import Content
from readme_jax.robust.mark import clipping
from readme_jax.robust.mark.strength import SMALL_SIDE
from readme_jax.scheme.findings import Finding, Outcome

MOSTLY_BLOWN = 0.6  # of a cell; a highlight can still be darkened, so less leaves a mark
PARTLY_CLIPPED = 0.15  # of a cell; conversion or flattening erases the mark there outright
PALETTE = "part of the mark is missing, which may be only because its colours were cut to a palette"
# Tilting with no interpolation, as Pillow does by default, moves bands of pixels by up to half of
# one. Small photos then reached 14, where most pastes gave over 20. Large ones stayed under 4.
TILTED_ALARM = 18.0
TILTED = "part of the mark is missing, which may be only because it was tilted coarsely"
RETAGGED = "part of the mark is missing, which may be only because its colour profile was changed"


def check_damage(content: Content) -> Iterator[Finding]:
    if not inspector.damaged_cells(content.suspicion).any():
        return
    suspicion = inspector.suspicion(content.features * ~unmarkable_cells(content))
    if not (damaged := inspector.damaged_cells(suspicion)).any():
        return
    small = max(content.claim.size) <= SMALL_SIDE
    if content.view.paletted:
        yield Finding(Outcome.UNCONFIRMED, PALETTE)
    elif content.retagged and content.claim.seal:
        yield Finding(Outcome.UNCONFIRMED, RETAGGED)
    elif small and content.reading.alignment.tilt and suspicion.max() < TILTED_ALARM:
        yield Finding(Outcome.UNCONFIRMED, TILTED)
    else:
        yield Finding(Outcome.CHANGED, cells=damaged)


def unmarkable_cells(content: Content) -> Array:
    """`(64, 64)`: black, white and clipped places, if the signed picture may have had them there.

    Black or white that was painted over anything else shuts the seal, and moves the summary.
    """
    claim, view = content.claim, content.view

    def share(pixels: Array) -> Array:
        if not pixels.any():
            return np.zeros((CELLS, CELLS))
        return resample(pixels.astype(np.float32), content.reading.alignment.box, (CELLS, CELLS))

    excused = np.zeros((CELLS, CELLS), bool)
    if claim.has_white or content.holds:
        excused |= share(clipping.white(view.rgb)) > MOSTLY_BLOWN
    if claim.has_black or content.holds:
        excused |= share(clipping.black(view.rgb)) > MOSTLY_BLOWN
    if claim.clipped:
        excused |= share(clipping.clipped_by_profile(view.rgb)) > PARTLY_CLIPPED
    if content.filtered is not None:
        excused |= share(clipping.any_channel(content.filtered)) > PARTLY_CLIPPED
    if claim.transparent:  # once flattened, white may have been transparent
        clear = view.brightness >= 255 - clipping.NEAR if view.alpha is None else view.alpha < 128
        excused |= (share(clear) > PARTLY_CLIPPED) & _perhaps_transparent(claim.summary.alpha)
    return excused


def _perhaps_transparent(classes: Array | None) -> Array:
    """Version 1 says roughly where. Version 2 does not, since its seal sees what is painted."""
    if classes is None:
        return np.ones((CELLS, CELLS), bool)
    return (
        resize(
            (classes < len(ALPHA_EDGES) - 2).astype(np.float32).repeat(16, 0).repeat(16, 1),
            (CELLS, CELLS),
        )
        > 0
    )
