"""Estimates the gain: the factor by which a change of contrast has scaled a copy's mark.

The watermark is embedded by quantisation, so in texture it decodes only within a few percent of the
right gain. Its *scale* is the quantisation step that the signer chose, fine or coarse. The decoder
needs only the *product* of the scale and the gain, so that is what is searched.
"""

from dataclasses import replace

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.layout import PILOTS, pilot_score
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.refine import belief, fit_of
from readme_jax.robust.mark.cells import information, read_cells
from readme_jax.robust.mark.strength import COARSE_SCALE

# The range searched for the watermark's amplitude: the signer's quantisation step times the gain
# from any later change of contrast. It runs from a fine-step watermark that has faded to a
# coarse-step one after auto-levels.
MIN_PRODUCT = 0.65
MAX_PRODUCT = 4.6

# The search starts with a coarse scan, which scores each amplitude by how well the watermark's
# known pilot bits match.
SCAN_RATIO = 1.07  # the ratio between products tried; small enough not to skip a match
CLEAR_PILOT_SHARE = 0.86  # the scan stops at this share of the highest possible pilot score
MIN_PILOT_IMPROVEMENT = 0.7  # a smaller rise in the pilot score is noise

# Hill climbing then refines the amplitude. An improvement is measured in mutual information per
# embedded bit, or by a similar score if the embedded bits are not known yet.
CLIMB_RATIOS = (1.04, 1.015)  # the step sizes, used in turn
MAX_CLIMB_STEPS = 8  # for each step size
MIN_CLIMB_IMPROVEMENT = 0.004  # a smaller one is noise
# A gain of exactly 1 is preferred unless the best gain scores at least this much higher.
MIN_IMPROVEMENT_OVER_UNIT_GAIN = 0.01

# The lowest gain at which a watermark is taken to have the coarse quantisation step. A weaker one
# is more likely to have the fine step, with its contrast raised.
MIN_COARSE_GAIN = 0.8


def other_gains(scale: float, ratio: float = SCAN_RATIO) -> list[float]:
    """Returns other watermark amplitudes to try decoding at, the nearest to `scale` first.

    Each is a product of the signer's quantisation step and the copy's gain. They are spaced by the
    factor `ratio`, between `MIN_PRODUCT` and `MAX_PRODUCT`.
    """
    products = scale * ratio ** np.array([way * n for n in range(1, 40) for way in (1, -1)], float)
    return products[(products > MIN_PRODUCT) & (products < MAX_PRODUCT)].tolist()  # type: ignore[no-any-return]


def scale_and_gain(product: float) -> tuple[float, float]:
    """Splits a watermark's measured amplitude into the signer's step size and the copy's gain.

    The step size (scale) is 1 or `COARSE_SCALE`, whichever is likelier.
    """
    scale = COARSE_SCALE if product > COARSE_SCALE * MIN_COARSE_GAIN else 1.0
    return scale, product / scale


def better_gain(
    backbone: Backbone, alignment: Alignment, log_odds: Array, bits: Array | None = None
) -> tuple[Alignment, Array]:
    """Returns the alignment with the watermark amplitude that decodes best, and its log-odds.

    The amplitude is the signer's quantisation step (`scale`) times the copy's change of contrast
    (`gain`). Both are chosen here, because the fine and coarse steps look alike in flat areas. If
    nothing is better, the same `alignment` object is returned.

    Args:
        log_odds: `(64, 64)`, as read at `alignment`.
        bits: `(64, 64)`, the signed bits, if they are known. Without them, an amplitude is scored
            by the fixed pilot bits and the decoder's confidence.
    """
    weights, first = belief(alignment.place, alignment.source.box), alignment.scale * alignment.gain
    readings = {first: log_odds}

    def cells(product: float) -> Array:
        if product not in readings:
            readings[product] = read_cells(backbone, alignment.frame, product) * weights
        return readings[product]

    def score(product: float) -> float:
        if bits is not None:
            return information(cells(product), bits)
        # Combines two measures: the decoder can be confident at a wrong gain, and the pilots are
        # too few to give a precise score.
        return pilot_score(cells(product)) / 20 + float(fit_of(cells(product), None).mean()) / 2

    best = max((first, COARSE_SCALE / alignment.scale), key=score)
    clear = CLEAR_PILOT_SHARE * np.sqrt(PILOTS * weights.mean())
    for product in other_gains(first) if bits is None else ():
        if pilot_score(cells(best)) > clear:
            break
        if pilot_score(cells(product)) > pilot_score(cells(best)) + MIN_PILOT_IMPROVEMENT:
            best = product
    for size in CLIMB_RATIOS:
        for step in (size, 1 / size):
            start = best
            for _ in range(MAX_CLIMB_STEPS):
                if score(best * step) < score(best) + MIN_CLIMB_IMPROVEMENT:
                    break
                best *= step
            if best != start:
                break
    plain = scale_and_gain(best)[0]
    best = plain if score(plain) > score(best) - MIN_IMPROVEMENT_OVER_UNIT_GAIN else best
    if best == first:
        return alignment, log_odds
    scale, gain = scale_and_gain(best)
    return replace(alignment, scale=scale, gain=gain), cells(best)
