"""Chooses each patch's strength, trading the mark's visibility against its robustness."""

from dataclasses import dataclass, field, replace

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.mark.channels import Channel
from readme_jax.robust.mark.predictor import Prediction
from readme_jax.robust.mark.strength import COARSE_FROM, FINEST_MOST, STRONGEST, WEAKEST

FEED, WEBP, SMALL, HARSH, GOOD, PLAIN = Channel

# For each channel, the bits per cell at which half of the copies verify. GOOD needs more so that
# edits can be located, and PLAIN so that a reader without priors can decode it.
NEEDED_BITS_PER_CELL = np.array([0.37, 0.33, 0.35, 0.38, 0.8, 0.5])
VISIBILITY_PER_NUDGE = 0.65  # the visibility that the seal's nudges add, per unit of `Aim.nudge`
# The trade-offs to try: how many bits per cell a patch must gain to justify a unit of visibility.
VISIBILITY_PRICES = np.geomspace(0.02, 6, 28, dtype=np.float32)
# Limits how far a patch's strength is from the mean, since the inspector expects an even mark.
MAX_STEPS_FROM_MEAN = 2
INVISIBLE_SCORE = 85  # the SSIMULACRA 2 score that a last-resort mark must keep
LOW_SCORE_PENALTY = 6.0  # extra points lost for each point below `Aim.lowest_score`
MIN_USEFUL_COARSE_STRENGTH = 0.5  # in texture, a fainter coarse mark reads worse than a fine one


@dataclass(frozen=True)
class Aim:
    """The goals and limits for one `strength` setting, on one size of picture."""

    worth: dict[Channel, float]  # the points of SSIMULACRA 2 that surviving each channel is worth
    lowest_score: float  # a SSIMULACRA 2 score below this is penalised
    strengths: tuple[float, float]  # the range allowed for the mean of the patches' strengths
    nudge: float  # the mean squared change, in grey levels, that the seal's nudges may add
    doubt: float = 0.025  # the predictor's error in bits per cell, as a logistic curve's scale
    last_resort: float = 0.55  # the highest strength for a picture where no mark is likely to last
    sealed_for: Channel = FEED  # the channel that the seal must survive, and that is simulated
    least_kept: float = 0.0  # raises the bits per cell that count as surviving any channel
    needed: dict[Channel, float] = field(default_factory=dict)  # replaces `NEEDED_BITS_PER_CELL`
    mildest: Channel = PLAIN  # if the mark would not survive this channel, the last resort is tried
    template: bool = True  # whether to add the template, from which a verifier locates a crop

    @property
    def needed_bits_per_cell(self) -> Array:
        """The `(channels,)` bits per cell at which half of the copies count as surviving."""
        return np.array([self.needed.get(each, NEEDED_BITS_PER_CELL[each]) for each in Channel])


FINE = Aim({FEED: 20, WEBP: 9, GOOD: 6, PLAIN: 25}, 85, (WEAKEST, FINEST_MOST), 0.2)
COARSE = Aim({FEED: 25, WEBP: 18, SMALL: 15, GOOD: 6, PLAIN: 40}, 81, (COARSE_FROM, STRONGEST), 0.3)
# `web` has a high minimum strength, because a crop to half the area decodes only if nearly every
# remaining cell reads.
FINE_WEB = Aim({FEED: 40, WEBP: 40, SMALL: 25, PLAIN: 40}, 70, (0.1, 1.3), 0.2, doubt=0.03)
COARSE_WEB = replace(
    COARSE, lowest_score=70, strengths=(1.0, STRONGEST), nudge=0.5, least_kept=0.46
)
STRONG = Aim({HARSH: 200, SMALL: 100}, 0, (1.2, STRONGEST), 0.8, sealed_for=HARSH, least_kept=0.55)
# `faint` has to decode only after a good JPEG of the whole picture. Any other copy is traced, which
# needs far fewer bits and no template. It is coarse only where a fine mark would not decode.
SMALL_FAINT = Aim(
    {GOOD: 25, PLAIN: 10},
    lowest_score=0,
    strengths=(WEAKEST, STRONGEST),
    nudge=0.05,
    sealed_for=GOOD,
    needed={GOOD: 0.5, PLAIN: 0.15},
    mildest=GOOD,
    template=False,
)
# GOOD shrinks a camera-size picture, which is more than `faint` promises to survive.
LARGE_FAINT = replace(SMALL_FAINT, needed={GOOD: 0.42, PLAIN: 0.15})
# Each `strength` setting's aims: first for a camera-size picture, then for a small one.
AIMS = {
    "faint": (LARGE_FAINT, SMALL_FAINT),
    "normal": (FINE, COARSE),
    "web": (FINE_WEB, COARSE_WEB),
    "strong": (STRONG, STRONG),
}


@dataclass(frozen=True)
class Choice:
    """A strength for each patch, with its predicted results."""

    strengths: Array  # (64,): one for each patch, either all fine or all coarse
    kept: Array  # (channels,): the bits per cell predicted to survive each channel
    score: float  # the predicted SSIMULACRA 2 score
    value: float  # the score, plus each channel's worth times the chance of surviving it


def only_coarse(aim: Aim) -> Aim:
    """Returns the aim with its range of strengths cut to those of a coarse mark."""
    least, most = aim.strengths
    return replace(aim, strengths=(max(least, COARSE_FROM), most))


def best_choice(predictions: list[Prediction], aim: Aim, factor: float = 1.0) -> Choice:
    """Returns the strengths with the highest value for `aim`, whether fine or coarse.

    `factor` adjusts the predicted bits per cell, and comes from `correction`.
    """
    least, most = aim.strengths
    allowed = [p for p in predictions if p.strengths[0] <= most and p.strengths[-1] >= least]
    best = max((_best_on_scale(p, aim, factor) for p in allowed), key=lambda choice: choice.value)
    if best.kept[aim.mildest] >= aim.needed_bits_per_cell[aim.mildest]:
        return best
    # Last resort. When no strength is predicted to survive, as on a page of small print, the
    # faintest mark has the best value. Use the strongest mark that stays invisible instead.
    for prediction in predictions:
        scores = score_of(prediction.visibility.mean(0) + VISIBILITY_PER_NUDGE * aim.nudge)
        for step in np.flatnonzero(scores >= max(aim.lowest_score, INVISIBLE_SCORE)):
            if best.strengths.mean() < prediction.strengths[step] <= aim.last_resort:
                strengths = np.full_like(best.strengths, prediction.strengths[step])
                best = replace(best, strengths=strengths, score=scores[step])
    return best


def _best_on_scale(prediction: Prediction, aim: Aim, factor: float) -> Choice:
    """Returns the plan with the highest value among those for one scale of mark."""
    steps = _plans(prediction, aim)
    places = steps + len(prediction.strengths) * np.arange(steps.shape[1])
    kept = prediction.kept.reshape(len(Channel), -1)[:, places].mean(2)
    kept = 1 - (1 - kept) ** factor
    scores = score_of(
        prediction.visibility.ravel()[places].mean(1) + VISIBILITY_PER_NUDGE * aim.nudge
    )
    needed = np.maximum(aim.needed_bits_per_cell, aim.least_kept)
    chances = 1 / (1 + np.exp((needed[:, None] - kept) / aim.doubt))
    values = scores + np.array([aim.worth.get(channel, 0) for channel in Channel]) @ chances
    values -= LOW_SCORE_PENALTY * (aim.lowest_score - scores).clip(0)
    means = prediction.strengths[steps].mean(1)
    values[np.abs(means - means.clip(*aim.strengths)) > 0.05] = -np.inf
    best = values.argmax()
    return Choice(prediction.strengths[steps[best]], kept[:, best], scores[best], values[best])


def _plans(prediction: Prediction, aim: Aim) -> Array:
    """Returns `(plans, 64)` candidate plans, each an index into the strengths for every patch.

    For each price of visibility, every patch takes the strength that maximises the bits it keeps
    minus the cost of its visibility. Plans with one strength for all patches are included too.
    """
    count, kept = len(prediction.strengths), prediction.kept
    hardest = [kept[channel] for channel in (PLAIN, WEBP, SMALL) if channel in aim.worth]
    wanted = np.stack([kept[aim.sealed_for], (kept[aim.sealed_for] + 3 * hardest[-1]) / 4])
    gains = wanted[:, None] - VISIBILITY_PRICES[:, None, None] * prediction.visibility
    steps = gains.argmax(3).reshape(-1, kept.shape[1])
    middles = np.rint(steps.mean(1, keepdims=True)).astype(int)
    even = np.broadcast_to(np.arange(count)[:, None], (count, kept.shape[1]))
    return np.vstack(
        [steps.clip(middles - MAX_STEPS_FROM_MEAN, middles + MAX_STEPS_FROM_MEAN), even]
    )


def score_of(visibility: Array) -> Array:
    """Converts SSIMULACRA 2's weighted error to its score, where 100 means no visible change.

    This approximates the metric's own formula, closely for faint changes.
    """
    return 100 - 10 * (2.2 * visibility) ** 0.6276


def correction(predicted: float, measured: float) -> float:
    """Returns the `factor` that turns the predicted bits per cell into the measured ones.

    The factor is an exponent on the share lost: `1 - measured = (1 - predicted) ** factor`.
    """
    before, after = np.log1p(-np.clip([predicted, measured], 0.05, 0.95))
    return float(after / before)


def stronger(strengths: Array, step: float) -> Array:
    """Returns the `(64,)` strengths raised by `step`, within the range for their scale.

    A fine mark whose mean would pass the top of its range becomes a coarse one.
    """
    if strengths.max() < COARSE_FROM:
        if strengths.mean() + step < COARSE_FROM:
            return (strengths + step).clip(WEAKEST, FINEST_MOST)
        step = max(step, MIN_USEFUL_COARSE_STRENGTH - strengths.mean())
    return (strengths + step).clip(COARSE_FROM, STRONGEST)
