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

MOST_REHEARSALS = 2
CLOSE_ENOUGH = 0.5  # a step of strength no longer than this is taken without another rehearsal
# What is lost, 1 - bits a cell, falls exponentially with the strength, starting from these.
SILENT = {1.0: -1.85, COARSE_SCALE: -0.45}
VISIBILITY_GROWTH = 0.75  # the logarithm of the factor by which one step of strength shows more
OUT_OF_REACH = 0.3  # of strength: if WebP needs this much more than it may ask, it asks for nothing
COARSER_BY = 0.5  # pilot score; in calm areas a fine mark reads almost as well at either scale


@dataclass(frozen=True)
class Choice:
    strength: float
    after_jpeg: float  # bits a cell that should be left
    clarity: Clarity  # of a good copy


def faintest(sample: Sample, rehearsal: Rehearsal) -> Choice:
    least, strength, most = rehearsal.strengths
    silent = SILENT[scale_of(strength)]
    for _ in range(MOST_REHEARSALS):
        tried, change = strength, sample.change_at(strength)
        growth = np.log(np.divide(rehearsal.most_visible, max(sample.visibility(change), 1e-6)))
        for_jpeg, for_web = np.minimum(tried + growth / VISIBILITY_GROWTH, most)
        rate = _gained(sample.left_after(rehearsal.jpeg, change, tried)) / (tried - silent)
        wanted = min(silent + _gained(rehearsal.jpeg.target) / rate, for_jpeg)
        if for_web > wanted or rehearsal.otherwise:
            web_rate = _gained(sample.left_after(rehearsal.web, change, tried)) / (tried - silent)
            needed = silent + _gained(rehearsal.web.target) / web_rate
            if needed > for_web and rehearsal.otherwise:
                return faintest(sample, rehearsal.otherwise)
            if needed < for_web + OUT_OF_REACH or np.isinf(growth[1]):
                wanted = max(wanted, min(needed, for_web))
        strength = float(max(wanted, least))
        if abs(strength - tried) < CLOSE_ENOUGH:
            break
    after_jpeg = 1 - np.exp(-rate * (strength - silent))
    return Choice(strength, after_jpeg, sample.clarity(rehearsal.jpeg, change, tried))


def _gained(bits: float) -> float:
    """Bits a cell, on the scale where they grow in step with the strength."""
    return float(-np.log1p(-np.clip(bits, 0.01, 0.99)))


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
