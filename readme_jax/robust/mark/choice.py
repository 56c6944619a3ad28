"""Choosing the faintest mark that survives the rehearsal."""

from dataclasses import dataclass

import numpy as np

from readme_jax.imaging.frame import BITS, GRID, Array, patches_to_cells
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim import layout
from readme_jax.robust.claim.fields import Clarity
from readme_jax.robust.mark.cells import grey_patches
from readme_jax.robust.mark.rehearsal import Rehearsal
from readme_jax.robust.mark.sample import Sample
from readme_jax.robust.mark.strength import COARSE_SCALE

MOST_REHEARSALS = 3
CLOSE_ENOUGH = 0.3  # a step of strength no longer than this is taken without another rehearsal
SETTLED = 0.1  # a platform that asks for this much less than another need not be rehearsed again
VISIBILITY_GROWTH = 0.8  # the logarithm of the factor by which one step of strength shows more
COARSER_BY = 0.5  # pilot score; in calm areas a fine mark reads almost as well at either scale


@dataclass(frozen=True)
class Choice:
    strength: float
    after_jpeg: float  # bits a cell that should be left
    after_web: float
    clarity: Clarity  # of a good copy


def faintest(sample: Sample, rehearsal: Rehearsal) -> Choice:
    least, strength, most = rehearsal.strengths
    platforms = rehearsal.jpeg, rehearsal.web
    targets = np.array([platform.target for platform in platforms])
    needs = np.full(2, np.inf)  # the strength that each platform asks for
    for _ in range(MOST_REHEARSALS):
        tried, change = strength, sample.change_at(strength)
        for index in np.flatnonzero(needs > tried - SETTLED):
            left = sample.left_after(platforms[index], change, tried)
            needs[index] = tried + (targets[index] - left) / rehearsal.slope
        shown = max(sample.visibility(change), 1e-6)
        for_web, for_jpeg = (
            tried + np.log(np.divide(rehearsal.most_visible, shown)) / VISIBILITY_GROWTH
        )
        wanted = max(min(needs[0], for_jpeg), min(needs[1], for_web))
        strength = float(np.clip(wanted, least, most))
        if abs(strength - tried) < CLOSE_ENOUGH:
            break
    after_jpeg, after_web = targets + (strength - needs) * rehearsal.slope
    return Choice(strength, after_jpeg, after_web, sample.clarity(rehearsal.jpeg, change, tried))


def earlier_mark(backbone: Backbone, frame: Array) -> float | None:
    """The scale of a mark that the picture carries already. Half the patches are enough to tell."""
    scores, half = {}, frame[: len(frame) // 2]
    for scale in (1.0, COARSE_SCALE):
        log_odds = np.zeros((GRID * GRID, BITS), np.float32)
        log_odds[: GRID * GRID // 2] = backbone.decode(grey_patches(half, 1 / scale))
        scores[scale] = layout.pilot_score(patches_to_cells(log_odds))
    if max(scores.values()) < layout.MARK_PRESENT:
        return None
    return COARSE_SCALE if scores[COARSE_SCALE] > scores[1.0] + COARSER_BY else 1.0
