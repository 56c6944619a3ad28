"""Finding by how much a copy's contrast has scaled the mark.

The mark is a quantiser, so in texture it reads only within a few percent of the right gain.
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

# The scale times the gain: from a fine mark that has faded to a coarse one after auto-levels.
LEAST, MOST = 0.65, 4.6
RUNG = 1.07  # one of these steps always lands near enough for the pilots to show
CLEAR = 0.86  # of the best pilot score that the visible cells allow: no other rung is worth reading
STEPS, MOST_STEPS = (1.04, 1.015), 8  # then the peak is climbed
WORTH_A_STEP = 0.004  # bits a cell, or as much of confidence; less is noise
WORTH_A_RUNG = 0.7  # of the pilots' score, likewise
WORTH_A_GAIN = 0.01  # bits a cell: for less, the copy's contrast is taken to be as it was signed
LEAST_COARSE_GAIN = 0.8  # below it, a fine mark with more contrast is likelier


def other_gains(scale: float, rung: float = RUNG) -> list[float]:
    """Lists the other values of the scale times the gain that are worth reading, nearest first."""
    ladder = scale * rung ** np.array([way * n for n in range(1, 40) for way in (1, -1)], float)
    return ladder[(ladder > LEAST) & (ladder < MOST)].tolist()  # type: ignore[no-any-return]


def scale_and_gain(product: float) -> tuple[float, float]:
    """Splits their product into the likelier scale, fine or coarse, and the gain that is left."""
    scale = COARSE_SCALE if product > COARSE_SCALE * LEAST_COARSE_GAIN else 1.0
    return scale, product / scale


def better_gain(
    backbone: Backbone, alignment: Alignment, log_odds: Array, bits: Array | None = None
) -> tuple[Alignment, Array]:
    """Finds the gain at which the mark reads best, and gives that alignment with its log-odds.

    It also chooses between a fine mark and a coarse one, which read alike in flat areas. It judges
    by the signed `bits` if they are known, and by the pilots if not. Where nothing is better, it
    gives back the same alignment.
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
        # Confidence alone also grows with a wrong gain, and the pilots alone are few.
        return pilot_score(cells(product)) / 20 + float(fit_of(cells(product), None).mean()) / 2

    best = max((first, COARSE_SCALE / alignment.scale), key=score)
    clear = CLEAR * np.sqrt(PILOTS * weights.mean())
    for product in other_gains(first) if bits is None else ():
        if pilot_score(cells(best)) > clear:
            break
        if pilot_score(cells(product)) > pilot_score(cells(best)) + WORTH_A_RUNG:
            best = product
    for size in STEPS:
        for step in (size, 1 / size):
            start = best
            for _ in range(MOST_STEPS):
                if score(best * step) < score(best) + WORTH_A_STEP:
                    break
                best *= step
            if best != start:
                break
    plain = scale_and_gain(best)[0]
    best = plain if score(plain) > score(best) - WORTH_A_GAIN else best
    if best == first:
        return alignment, log_odds
    scale, gain = scale_and_gain(best)
    return replace(alignment, scale=scale, gain=gain), cells(best)
