"""Choosing each patch's strength, by weighing how much the mark shows against what it survives."""

from dataclasses import dataclass, replace

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.mark.channels import Channel
from readme_jax.robust.mark.predictor import Prediction
from readme_jax.robust.mark.strength import COARSE_FROM, FINEST_MOST, STRONGEST, WEAKEST

FEED, WEBP, SMALL, HARSH, GOOD, PLAIN = Channel

# Bits a cell at which half of the copies verify. The last two channels must also suit a reader
# without priors, and a good copy must read clearly enough for an edit to be located in it.
NEEDED = np.array([0.37, 0.33, 0.35, 0.38, 0.8, 0.5])
NUDGES_SHOW = 0.65  # visibility that the seal's nudges add, for each unit of their budget
PRICES = np.geomspace(0.02, 6, 28, dtype=np.float32)  # bits a cell that a unit of visibility costs
MOST_APART = 2  # steps from the mean strength; the inspector expects a fairly even mark
HOPELESS, HIDDEN = 0.5, 85  # bits a cell in a copy that is only saved again; and a score
BELOW_FLOOR = 6.0  # points are counted so many more times beneath the lowest score
COARSE_WORTH_IT = 0.5  # in texture, a fainter coarse mark reads worse than the strongest fine one


@dataclass(frozen=True)
class Aim:
    """What one `strength` setting asks of one size of picture."""

    worth: dict[Channel, float]  # the points of SSIMULACRA 2 that surviving each channel is worth
    lowest_score: float
    strengths: tuple[float, float]  # the least and the most that the patches' mean may be
    nudge: float  # the mean square that the seal's nudges may add, in grey levels
    doubt: float = 0.025  # bits a cell: the scale of a logistic curve for the predictor's error
    last_resort: float = 0.55  # the most strength for a picture on which no mark should survive
    sealed_for: Channel = FEED
    least_kept: float = 0.0  # bits a cell that count as surviving, where that is more than the need


FINE = Aim({FEED: 20, WEBP: 9, GOOD: 6, PLAIN: 25}, 85, (WEAKEST, FINEST_MOST), 0.2)
COARSE = Aim({FEED: 25, WEBP: 18, SMALL: 15, GOOD: 6, PLAIN: 40}, 81, (COARSE_FROM, STRONGEST), 0.3)
# A crop of half the area needs nearly every cell that is left, so `web` is never faint.
FINE_WEB = Aim({FEED: 40, WEBP: 40, SMALL: 25, PLAIN: 40}, 70, (0.1, 1.3), 0.2, doubt=0.03)
COARSE_WEB = replace(
    COARSE, lowest_score=70, strengths=(1.0, STRONGEST), nudge=0.5, least_kept=0.46
)
STRONG = Aim({HARSH: 200, SMALL: 100}, 0, (1.2, STRONGEST), 0.8, sealed_for=HARSH, least_kept=0.55)
# For a camera-size picture, and for a small one.
AIMS = {"normal": (FINE, COARSE), "web": (FINE_WEB, COARSE_WEB), "strong": (STRONG, STRONG)}


@dataclass(frozen=True)
class Choice:
    strengths: Array  # (64,), all on one scale
    kept: Array  # bits a cell that each channel should leave
    score: float  # of SSIMULACRA 2
    value: float  # in its points: the score, and what the channels are worth


def best_choice(predictions: list[Prediction], aim: Aim, factor: float = 1.0) -> Choice:
    """The most valuable strengths on either scale. `factor` corrects the predictions."""
    least, most = aim.strengths
    allowed = [p for p in predictions if p.strengths[0] <= most and p.strengths[-1] >= least]
    best = max((_best_on_scale(p, aim, factor) for p in allowed), key=lambda choice: choice.value)
    if best.kept[PLAIN] >= HOPELESS:
        return best
    # No chance of surviving seems to grow with the strength, so the faintest mark would win. A page
    # of small print is so, and needs the strongest mark that it can hide.
    for prediction in predictions:
        scores = score_of(prediction.visibility.mean(0) + NUDGES_SHOW * aim.nudge)
        for step in np.flatnonzero(scores >= max(aim.lowest_score, HIDDEN)):
            if best.strengths.mean() < prediction.strengths[step] <= aim.last_resort:
                strengths = np.full_like(best.strengths, prediction.strengths[step])
                best = replace(best, strengths=strengths, score=scores[step])
    return best


def _best_on_scale(prediction: Prediction, aim: Aim, factor: float) -> Choice:
    steps = _plans(prediction, aim)
    places = steps + len(prediction.strengths) * np.arange(steps.shape[1])
    kept = prediction.kept.reshape(len(Channel), -1)[:, places].mean(2)
    kept = 1 - (1 - kept) ** factor
    scores = score_of(prediction.visibility.ravel()[places].mean(1) + NUDGES_SHOW * aim.nudge)
    needed = np.maximum(NEEDED, aim.least_kept)
    chances = 1 / (1 + np.exp((needed[:, None] - kept) / aim.doubt))
    values = scores + np.array([aim.worth.get(channel, 0) for channel in Channel]) @ chances
    values -= BELOW_FLOOR * (aim.lowest_score - scores).clip(0)
    means = prediction.strengths[steps].mean(1)
    values[np.abs(means - means.clip(*aim.strengths)) > 0.05] = -np.inf
    best = values.argmax()
    return Choice(prediction.strengths[steps[best]], kept[:, best], scores[best], values[best])


def _plans(prediction: Prediction, aim: Aim) -> Array:
    """`(plans, 64)` steps of strength: even ones, and those that buy most bits at each price."""
    count, kept = len(prediction.strengths), prediction.kept
    hardest = [kept[channel] for channel in (WEBP, SMALL) if channel in aim.worth]
    wanted = np.stack([kept[aim.sealed_for], (kept[aim.sealed_for] + 3 * hardest[-1]) / 4])
    gains = wanted[:, None] - PRICES[:, None, None] * prediction.visibility
    steps = gains.argmax(3).reshape(-1, kept.shape[1])
    middles = np.rint(steps.mean(1, keepdims=True)).astype(int)
    even = np.broadcast_to(np.arange(count)[:, None], (count, kept.shape[1]))
    return np.vstack([steps.clip(middles - MOST_APART, middles + MOST_APART), even])


def score_of(visibility: Array) -> Array:
    """SSIMULACRA 2, from its weighted error. Its formula is nearly this for a faint change."""
    return 100 - 10 * (2.2 * visibility) ** 0.6276


def correction(predicted: float, measured: float) -> float:
    """The `factor` that turns one into the other. What is lost falls exponentially with it."""
    before, after = np.log1p(-np.clip([predicted, measured], 0.05, 0.95))
    return float(after / before)


def stronger(strengths: Array, step: float) -> Array:
    """That much stronger on average. A fine mark that can go no further becomes a coarse one."""
    if strengths.max() < COARSE_FROM:
        if strengths.mean() + step < COARSE_FROM:
            return (strengths + step).clip(WEAKEST, FINEST_MOST)
        step = max(step, COARSE_WORTH_IT - strengths.mean())
    return (strengths + step).clip(COARSE_FROM, STRONGEST)
