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
from readme_jax.robust.mark.strength import COARSE_SCALE, scale_of
from readme_jax.robust.mark.web import gained

MOST_REHEARSALS = 2
CLOSE_ENOUGH = 0.5  # a step of strength no longer than this is taken without another rehearsal
# What is lost, 1 - bits a cell, falls exponentially with the strength, starting from these.
SILENT = {1.0: -1.85, COARSE_SCALE: -0.45}
VISIBILITY_GROWTH = 0.75  # the logarithm of the factor by which one step of strength shows more
OUT_OF_REACH = 0.3  # of strength: if WebP needs this much more than it may ask, it asks for nothing
COARSE_WORTH_IT = 0.5  # in texture, a fainter coarse mark reads worse than the strongest fine one
PLAIN = 0.48  # bits a cell after JPEG; with more, and little clipped, a good copy reads clearly
COARSER_BY = 0.5  # pilot score; in calm areas a fine mark reads almost as well at either scale


@dataclass(frozen=True)
class Choice:
    strength: float
    after_jpeg: float  # bits a cell that should be left
    clarity: Clarity  # of a good copy


def faintest(sample: Sample, rehearsal: Rehearsal) -> Choice:
    least, strength, most = rehearsal.strengths
    silent, limits = SILENT[scale_of(strength)], np.full(2, most)
    for _ in range(MOST_REHEARSALS):
        tried, change = strength, sample.change_at(strength)
        rate = gained(sample.left_after(rehearsal.jpeg, change, tried)) / (tried - silent)
        if rehearsal.most_visible:
            room = np.log(np.divide(rehearsal.most_visible, max(sample.visibility(change), 1e-6)))
            limits = np.minimum(tried + room / VISIBILITY_GROWTH, most)
        strength = max(least, min(silent + gained(rehearsal.jpeg.target) / rate, limits[0]))
        if rehearsal.web:
            model, bits = rehearsal.web
            needed = silent + model.steps_for(bits, rate, sample.calm.mean(), sample.view.size)
            if needed < limits[1] + OUT_OF_REACH or not rehearsal.most_visible:
                strength = max(strength, min(needed, limits[1]))
        if scale_of(strength) != scale_of(tried):
            strength = max(strength, COARSE_WORTH_IT)
            break
        if abs(strength - tried) < CLOSE_ENOUGH:
            break
    after_jpeg = 1 - np.exp(-rate * (strength - silent))
    plain = after_jpeg > PLAIN and not sample.in_colour
    clarity = Clarity(1, 1) if plain else sample.clarity(rehearsal.jpeg, change, tried)
    return Choice(float(strength), after_jpeg, clarity)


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
