"""Chooses each patch's strength, trading the mark's visibility against its robustness."""

from dataclasses import dataclass, field, replace

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.robust.mark.channels import Channel
from readme_jax.robust.mark.predictor import Prediction
from readme_jax.robust.mark.strength import COARSE_FROM, FINEST_MOST, STRONGEST, WEAKEST

FEED, WEBP, SMALL, HARSH, GOOD, PLAIN = Channel

# For each `Channel` (a kind of recompression), the mutual information that the watermark must keep
# for half of the copies to verify. GOOD needs more so that edits can be located, and PLAIN so that
# a decoder without priors can succeed.
NEEDED_BITS_PER_CELL = np.array([0.37, 0.33, 0.35, 0.38, 0.8, 0.5])
# The signer nudges the pixels to keep the signed thumbnail stable. This is the SSIMULACRA 2 error
# that doing so adds, per unit of mean squared change.
VISIBILITY_PER_NUDGE = 0.65
# The trade-offs to try between robustness and visibility. Each is the mutual information, in bits
# per cell, that a patch must gain to justify one unit of SSIMULACRA 2 error.
VISIBILITY_PRICES = np.geomspace(0.02, 6, 28, dtype=np.float32)
# The most places, in the list of candidate strengths, by which one patch's strength may differ from
# the picture's mean. The network that detects edits expects an even watermark, and could take a
# weak patch for an edit.
MAX_STEPS_FROM_MEAN = 2
# If the watermark is predicted to be lost in recompression at every strength, the signer uses the
# highest strength that still reaches this SSIMULACRA 2 score.
INVISIBLE_SCORE = 85
LOW_SCORE_PENALTY = 6.0  # extra points lost for each point below `Aim.lowest_score`
# When a watermark is raised from the fine quantisation step to the coarse one, it gets at least
# this strength. In texture, a fainter coarse watermark reads worse than a fine one.
MIN_USEFUL_COARSE_STRENGTH = 0.5


@dataclass(frozen=True)
class Aim:
    """The goals and limits for one `strength` setting, on one size of picture."""

    # For each kind of recompression, the points of SSIMULACRA 2 to give up in order to survive it.
    worth: dict[Channel, float]
    lowest_score: float  # a SSIMULACRA 2 score below this is penalised
    strengths: tuple[float, float]  # the range allowed for the mean of the patches' strengths
    # The mean squared change, in grey levels, that may be spent on moving the thumbnail's
    # coefficients away from the edges of their quantisation bins.
    nudge: float
    # The uncertainty in the predicted bits per cell. It is the scale of the logistic curve that
    # turns a prediction into a chance of surviving.
    doubt: float = 0.025
    last_resort: float = 0.55  # the highest strength to use when none is predicted to survive
    # The recompression that is simulated, and after which the signed thumbnail must be recoverable.
    sealed_for: Channel = FEED
    # The least information, in bits per cell, that the watermark must keep to count as surviving a
    # recompression. It raises any entry of `needed_bits_per_cell` that is lower.
    least_kept: float = 0.0
    needed: dict[Channel, float] = field(default_factory=dict)  # replaces `NEEDED_BITS_PER_CELL`
    # The mildest recompression of interest. If the watermark is predicted to be lost even in this
    # one, a strength up to `last_resort` is tried.
    mildest: Channel = PLAIN
    template: bool = True  # whether to add the template, from which a verifier locates a crop

    @property
    def needed_bits_per_cell(self) -> Array:
        """For each `Channel`, the bits per cell that must survive for half of copies to verify."""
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
# A `faint` watermark must decode only after a high-quality JPEG of the whole picture. Other copies
# are matched to an index of signed pictures, which needs far fewer bits and no synchronisation
# template. The coarse quantisation step is used only where the fine one would not decode.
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
# The aims of the `faint` setting for a camera-size picture. `Channel.GOOD` shrinks such a picture
# as well as compressing it, and `faint` does not promise to survive shrinking. So fewer bits per
# cell are required.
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
    # What the signer maximises: `score`, plus each channel's `Aim.worth` times the chance that the
    # watermark survives that channel.
    value: float


def only_coarse(aim: Aim) -> Aim:
    """Returns `aim` restricted to the strengths that use the coarse quantisation step."""
    least, most = aim.strengths
    return replace(aim, strengths=(max(least, COARSE_FROM), most))


def best_choice(predictions: list[Prediction], aim: Aim, factor: float = 1.0) -> Choice:
    """Returns the patch strengths that best balance invisibility and robustness for `aim`.

    `predictions` has one entry for each quantisation step, fine and coarse. `factor` comes from
    `correction`, and adjusts the predicted robustness to match a simulation.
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
    """Returns the best strength for each patch, for the one quantisation step in `prediction`.

    Each candidate is valued at its predicted SSIMULACRA 2 score, plus a reward for each kind of
    recompression times the chance that the watermark survives it.
    """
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
    """Returns `(plans, 64)` candidates: for each patch, an index into `prediction.strengths`.

    For each of `VISIBILITY_PRICES`, every patch takes the strength that maximises the information
    surviving recompression minus that price times its visible error. Plans with one strength for
    all patches are included too.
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
    """Returns the `(64,)` patch strengths raised by `step`, and clipped to the valid range.

    Low strengths use a fine quantisation step and high ones a coarse step, and all patches must use
    the same. So if the mean would pass the top of the fine range, all become coarse.
    """
    if strengths.max() < COARSE_FROM:
        if strengths.mean() + step < COARSE_FROM:
            return (strengths + step).clip(WEAKEST, FINEST_MOST)
        step = max(step, MIN_USEFUL_COARSE_STRENGTH - strengths.mean())
    return (strengths + step).clip(COARSE_FROM, STRONGEST)
