"""Working out a reading's conditions: what honest handling may have done to this copy."""

from dataclasses import dataclass, replace

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.fields import Clarity
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.mark.cells import clarity_of, contrast_of, evidence
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Condition, Conditions, Grade, log

# A copy is clean if its clarity is over this, or no further than this below a good copy's.
CLEAR, CLARITY_LOST = Clarity(0.88, 0.8), Clarity(0.05, 0.05)
CLEAR_WHEN_DOUBTFUL = Clarity(0.92, 0.88)  # under a condition that hardly dims the mark
FAIRLY_CLEAR = 0.8
COARSE_STEP = 6  # of JPEG at quality 75, from which it can round the mark out of a flat area


@dataclass(frozen=True)
class Recolouring:
    """A change to all of a copy's colours, which has been undone in the reading's view."""

    cause: Finding
    condition: Condition
    filtered: Array | None = None  # the view's pixels as given, where the undoing is only a fit
    # Over the whole view, how far the undoing may have taken JPEG's rounding of Y, Cb and Cr.
    rounding: Array | None = None


def conditions_of(
    reading: RobustReading, planes: Planes, recolouring: Recolouring | None
) -> Conditions:
    """Says which of the policy's conditions hold, and grades the copy."""
    claim, alignment = reading.claim, reading.alignment
    view, undone = alignment.view, recolouring and recolouring.condition
    holds = {
        Condition.PALETTE: view.paletted,
        Condition.TILTED: alignment.tilt is not None,
        Condition.BORDERED: not alignment.in_place,
        Condition.CONTRAST: alignment.gain != 1,
        Condition.WEAK: reading.aided,
        Condition.COMPRESSED: view.full.coding_step >= COARSE_STEP,
        Condition.SHRUNK: max(view.size) < max(claim.size),
        Condition.CLIPPED: claim.clipped and claim.seal is not None,
    }
    conditions = Conditions(tuple(each for each in Condition if holds.get(each) or each is undone))
    if conditions.best_grade > Grade.UNKNOWN:
        grade = _grade(reading, planes, conditions)
        conditions = replace(conditions, grade=min(grade, conditions.best_grade))
    names = ", ".join(each.name.lower() for each in conditions.present) or "none"
    log.debug("conditions: %s; grade: %s", names, conditions.grade.name.lower())
    return conditions


def is_lossless(reading: RobustReading) -> bool:
    """Whether the copy has the signed size, and neither its file nor its pixels show any loss."""
    view = reading.alignment.view
    return view.size == reading.claim.size and view.full.coding_step == 0


def _grade(reading: RobustReading, planes: Planes, conditions: Conditions) -> Grade:
    clarity = clarity_of(contrast_of(planes.fine), evidence(reading.log_odds, reading.bits))
    needed = np.minimum(np.subtract(reading.claim.clarity or np.inf, CLARITY_LOST), CLEAR)
    needed = needed if conditions.dim_mark else np.array(CLEAR_WHEN_DOUBTFUL)
    log.debug("clarity: %.2f, and %.2f where busy; clean is over %.2f and %.2f", *clarity, *needed)
    if np.greater(clarity, needed).all():
        return Grade.LOSSLESS if is_lossless(reading) else Grade.CLEAN
    return Grade.FAIR if clarity.overall > FAIRLY_CLEAR else Grade.WORN
