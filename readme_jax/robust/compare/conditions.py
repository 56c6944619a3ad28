"""Works out what harmless handling a copy has had, such as resizing, and how degraded it is."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from readme_jax.evidence.conditions import Condition, Conditions, Grade
from readme_jax.evidence.findings import Finding
from readme_jax.explain import log
from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.claim.bounds import BLOCKS
from readme_jax.robust.claim.fields import Clarity
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.mark.cells import clarity_of, contrast_of, evidence
from readme_jax.robust.reading import RobustReading

# A copy is graded clean if its watermark keeps this much mutual information, in bits per cell: over
# the whole picture, and in its most textured parts.
CLEAN_CLARITY = Clarity(0.88, 0.8)
# It is also clean if it is within this many bits per cell of the figures that the signer expected.
MAX_CLARITY_LOST = Clarity(0.05, 0.05)
# The mutual information that a copy needs to be graded clean after handling such as shrinking,
# which can disturb the thumbnail while hardly weakening the watermark. It then replaces both
# `CLEAN_CLARITY` and `MAX_CLARITY_LOST`.
STRICT_CLEAN_CLARITY = Clarity(0.92, 0.88)
FAIR_BITS_PER_CELL = 0.8
# The quantisation step of JPEG quality 75. A copy with a step at least this large counts as
# compressed, because its flat areas may have lost their watermark.
JPEG_75_STEP = 6
# JPEG quality 50 can move a flat area's Y, Cb and Cr up or down by one level each. These are the
# eight combinations of those moves, converted to RGB.
ROUNDINGS = (np.array(list(product((-1, 1), repeat=3))) @ np.linalg.inv(TO_YCBCR).T).round()


@dataclass(frozen=True)
class Recolouring:
    """A change to all of a copy's colours, which the verifier undid before checking its content."""

    cause: Finding
    condition: Condition
    filtered: Array | None = None  # the view's RGB before a fitted filter was undone
    # (32, 32, 3): JPEG's possible rounding error in Y, Cb and Cr across the copy, after undoing the
    # change has magnified it.
    rounding: Array | None = None


def conditions_of(
    reading: RobustReading, planes: Planes, recolouring: Recolouring | None
) -> Conditions:
    """Returns the kinds of harmless handling that the copy shows, and a grade for its quality."""
    claim, alignment = reading.claim, reading.alignment
    view, undone = alignment.view, recolouring and recolouring.condition
    holds = {
        Condition.PALETTE: view.paletted,
        Condition.TILTED: alignment.tilt is not None,
        Condition.BORDERED: not alignment.in_place,
        Condition.CONTRAST: alignment.gain != 1,
        Condition.WEAK: reading.aided,
        Condition.COMPRESSED: view.full.coding_step >= JPEG_75_STEP,
        Condition.SHRUNK: max(view.size) < max(claim.size),
        Condition.CLIPPED: claim.clipped and claim.seal is not None,
    }
    conditions = Conditions(tuple(each for each in Condition if holds.get(each) or each is undone))
    if conditions.tolerances.best_grade > Grade.UNKNOWN:
        grade = _grade(reading, planes, conditions)
        conditions = replace(conditions, grade=min(grade, conditions.tolerances.best_grade))
    names = ", ".join(each.name.lower() for each in conditions.present) or "none"
    log.debug("conditions: %s; grade: %s", names, conditions.grade.name.lower())
    return conditions


def magnified_rounding(convert: Callable[[Array], Array], rgb: Array) -> Array:
    """Returns `(32, 32, 3)`: how far JPEG's rounding can move Y, Cb and Cr after a conversion.

    Near the limits of sRGB, converting from a wide profile turns an error of one level into dozens.
    """
    small = resize(rgb, (BLOCKS, BLOCKS))
    shifted = (small + ROUNDINGS[:, None, None]).clip(0, 255).astype(np.uint8)
    converted = convert(np.concatenate([small, *shifted])).reshape(-1, *small.shape) @ TO_YCBCR.T
    return np.asarray(np.abs(converted[1:] - converted[0]).max(0), np.float32)


def is_lossless(reading: RobustReading) -> bool:
    """Whether the copy has the signed size, and neither its file nor its pixels show any loss."""
    view = reading.alignment.view
    return view.size == reading.claim.size and view.full.coding_step == 0


def _grade(reading: RobustReading, planes: Planes, conditions: Conditions) -> Grade:
    """Grades the copy's quality by how readable its watermark is, overall and in heavy texture."""
    clarity = clarity_of(contrast_of(planes.fine), evidence(reading.log_odds, reading.bits))
    needed = np.minimum(
        np.subtract(reading.claim.clarity or np.inf, MAX_CLARITY_LOST), CLEAN_CLARITY
    )
    needed = needed if conditions.tolerances.dims_mark else np.array(STRICT_CLEAN_CLARITY)
    log.debug("clarity: %.2f, and %.2f where busy; clean is over %.2f and %.2f", *clarity, *needed)
    if np.greater(clarity, needed).all():
        return Grade.LOSSLESS if is_lossless(reading) else Grade.CLEAN
    return Grade.FAIR if clarity.overall > FAIR_BITS_PER_CELL else Grade.WORN
