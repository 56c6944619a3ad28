"""Choosing the seal's quantiser, and how far to keep its coefficients from their bins' edges."""

from dataclasses import dataclass

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.haar import haar
from readme_jax.robust.claim.planes import Planes, brightness_of
from readme_jax.robust.claim.quantiser import QUANTISERS, Measure, Quantiser
from readme_jax.robust.claim.seal import SYNDROME_BITS
from readme_jax.robust.claim.syndrome import SPARE
from readme_jax.robust.mark.nudge import gains_of

MARGINS = np.arange(1, 5.1, 0.25)  # that may be chosen, in units of a coefficient's noise
USUAL_MARGIN = 2.0  # for what is not rehearsed, such as sharpening; given up only if it would show
SAFETY = 1.3  # on the rehearsal's noise, since no platform is quite the rehearsed one
MISSES = 1.5  # errors that may be left to the decoder's search, which finds two to four
NEAR = 12.0  # noise units: a coefficient further from an edge plays no part
COLOUR_NOISE = 0.5  # colour's noise against brightness's, as the rulings state them
CROWDED_COLOUR = 150  # coefficients within a noise unit of an edge; more would use up the checks
FINER_SHARE = 0.3  # of the budget, for a grid that is finer than it need be
SOLVED = SYNDROME_BITS - SPARE


@dataclass(frozen=True)
class Sealing:
    number: int  # of the grid
    original: Measure
    margin: float


def finest_sealing(planes: Planes, posted: Array, budget: float, coarsest: int) -> Sealing:
    """On the finest grid that survives as `posted` did, with nudges of that mean square at most."""
    for number, quantiser in enumerate(QUANTISERS[: coarsest + 1]):
        original, count = quantiser.measure(planes.thumbnail(quantiser)), quantiser.side**2
        added = (
            haar(brightness_of(posted, quantiser), len(quantiser.parts[0].zones))
            - original.values[:count]
        )
        needed = max(USUAL_MARGIN, _least_margin(original, added))
        affordable = _most_margin(
            quantiser, original, budget * (1 if number == coarsest else FINER_SHARE)
        )
        sealing = Sealing(number, original, min(needed, affordable))
        if needed <= affordable and (original.sureness[count:] < 1).sum() < CROWDED_COLOUR:
            break
    return sealing


def _least_margin(original: Measure, added: Array) -> float:
    """`added` is the rehearsal's noise on brightness. Either sign of it is as likely."""
    room, count = original.sureness, len(added)
    added = SAFETY * added / original.noise[:count]
    # Colour is not rehearsed, so it borrows the noise of brightness's least sure coefficients.
    borrowed = added[np.argpartition(room[:count], len(room) - count)[: len(room) - count]]
    near = np.flatnonzero(room < NEAR)
    if len(near) <= SOLVED:
        return 0.0
    room, added = room[near], np.r_[added, COLOUR_NOISE * borrowed][near]
    for margin in MARGINS:
        left = np.where(near < count, np.maximum(room, margin), room) + np.stack([added, -added])
        solved = np.partition(np.abs(left), SOLVED)[:, SOLVED, None]
        if (left < -solved).sum() / 2 <= MISSES:
            return float(margin)
    return np.inf


def _most_margin(quantiser: Quantiser, original: Measure, budget: float) -> float:
    near = np.flatnonzero(original.sureness[: quantiser.side**2] < MARGINS[-1])
    left, _, right, _ = quantiser.supports[near].T
    weights = ((right - left) * original.noise[near]) ** 2 / gains_of(quantiser)[near]
    costs = (MARGINS[:, None] - original.sureness[near]).clip(0) ** 2 @ weights
    return float(MARGINS[costs <= budget].max(initial=MARGINS[0]))
