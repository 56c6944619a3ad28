"""Makes the signed thumbnail survive compression, by choosing its quantiser and nudging pixels.

A *nudge* is a faint change that moves the thumbnail's Haar coefficients away from the edges of
their quantisation bins. A *margin* is a coefficient's distance from the nearest edge, in units of
its expected noise. Only brightness is nudged, because a change of colour is slower to add and more
visible.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.change import PROBE_SIDE, RARELY_CLIPPED, clipped_share, gains_for, scaled
from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.light import mean_levels
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import View
from readme_jax.robust.claim.haar import doubled, doubled_then_halved, from_haar, haar
from readme_jax.robust.claim.planes import Planes, brightness_of
from readme_jax.robust.claim.quantiser import QUANTISERS, Measure, Quantiser
from readme_jax.robust.claim.seal import SYNDROME_BITS
from readme_jax.robust.claim.syndrome import SPARE

# The margins that the signer can choose from. A margin is how far each thumbnail coefficient is
# kept from the edges of its quantisation bin, in units of its expected noise.
MARGINS = np.arange(1, 5.1, 0.25)
# The smallest margin that is used, unless reaching it would visibly change the picture. It allows
# for handling that is not simulated, such as sharpening.
USUAL_MARGIN = 2.0
NOISE_SAFETY_FACTOR = 1.3  # scales the simulated noise, since real platforms differ from it
# The verifier can correct any errors among this many of the least reliable coefficients.
SOLVED_COEFFICIENTS = SYNDROME_BITS - SPARE
# The most errors that a simulated copy may have, on average, outside its `SOLVED_COEFFICIENTS`
# least reliable coefficients. The verifier can find only two to four errors there.
MAX_UNSOLVED_ERRORS = 1.5
# A coefficient more than this many units of noise from its bin's edge is assumed never to cross it.
MAX_RELEVANT_MARGIN = 12.0
# Scales the simulated noise in brightness to estimate that in colour, which is not simulated. Both
# are in units of the noise that the quantiser expects.
COLOUR_NOISE_RATIO = 0.5
# A quantiser is skipped if this many colour coefficients lie within one unit of noise of a bin's
# edge, because correcting them would use up too many of the parity checks.
MAX_UNSURE_COLOUR = 150
# A finer quantiser is used only if nudging the picture for it costs at most this share of the
# allowed mean squared change. The coarsest quantiser may use all of it.
FINER_BUDGET_SHARE = 0.3

LUMA = TO_YCBCR[0].tolist()  # the weights of red, green and blue in brightness
MAX_MARGIN_BIN_SHARE = 0.4  # a margin is capped at this share of its bin's width
SOLVER_STEPS = 8  # each step removes about half of the remaining error
ROUGH_SOLVER_STEPS = 4  # fewer steps, for a first pass that a second one will correct


@dataclass(frozen=True)
class Sealing:
    """How one picture's thumbnail is quantised, and how far from bin edges it is to be kept."""

    number: int  # the quantiser's index in `QUANTISERS`
    original: Measure  # the unmarked picture's coefficients and bins
    margin: float  # how far from their bins' edges the coefficients are to be kept


def finest_sealing(planes: Planes, posted: Array, budget: float, coarsest: int) -> Sealing:
    """Chooses the finest quantiser whose thumbnail could be recovered after recompression.

    It also chooses the margin: how far the coefficients must be nudged from the edges of their
    bins. If no quantiser survives the simulation, it returns the coarsest one allowed, with the
    largest margin within the budget.

    Args:
        planes: The reduced images of the picture before it is watermarked.
        posted: `(256, 256)`, its brightness after simulated resizing and compression.
        budget: The mean squared change, in grey levels, that the nudges may add.
        coarsest: The index of the last quantiser to consider.
    """
    for number, quantiser in enumerate(QUANTISERS[: coarsest + 1]):
        original, count = quantiser.measure(planes.thumbnail(quantiser)), quantiser.side**2
        last = number == coarsest
        if not last and np.count_nonzero(original.sureness[count:] < 1) >= MAX_UNSURE_COLOUR:
            continue
        affordable = _most_margin(quantiser, original, budget * (1 if last else FINER_BUDGET_SHARE))
        if margins := [margin for margin in MARGINS if USUAL_MARGIN <= margin <= affordable]:
            added = _coefficients(posted, quantiser) - original.values[:count]
            if margin := _least_margin(original, added, margins):
                return Sealing(number, original, margin)
    return Sealing(number, original, affordable)


def _coefficients(plane: Array, quantiser: Quantiser) -> Array:
    """Returns the thumbnail's brightness coefficients, from a larger square of grey levels."""
    return haar(brightness_of(plane, quantiser), len(quantiser.parts[0].zones))


def _least_margin(original: Measure, added: Array, margins: list[float]) -> float | None:
    """Returns the first of `margins` at which a copy's thumbnail could be corrected, or None.

    A margin is the least distance of the coefficients from their bins' edges, in units of noise.
    `added` is the simulated error in each brightness coefficient. It is tried with both signs.
    """
    room, count = original.sureness, len(added)
    added = NOISE_SAFETY_FACTOR * added / original.noise[:count]
    # Compression is simulated only for brightness. So the colour coefficients borrow the simulated
    # errors of the brightness coefficients that are nearest to a bin's edge.
    borrowed = added[np.argpartition(room[:count], len(room) - count)[: len(room) - count]]
    near = np.flatnonzero(room < MAX_RELEVANT_MARGIN)
    if len(near) <= SOLVED_COEFFICIENTS:
        return float(margins[0])
    room, added = room[near], np.concatenate([added, COLOUR_NOISE_RATIO * borrowed])[near]
    nudged, added = (near < count).astype(np.float32), np.stack([added, -added])
    for margin in map(float, margins):
        left = np.maximum(room, margin * nudged) + added
        solved = np.partition(np.abs(left), SOLVED_COEFFICIENTS)[:, SOLVED_COEFFICIENTS, None]
        if np.count_nonzero(left < -solved) / 2 <= MAX_UNSOLVED_ERRORS:
            return margin
    return None


def _most_margin(quantiser: Quantiser, original: Measure, budget: float) -> float:
    """Returns how far the coefficients can be moved from their bins' edges within `budget`.

    `budget` is a mean squared change in grey levels. The result is the largest of `MARGINS` that
    fits it, or the smallest if none does.
    """
    near = np.flatnonzero(original.sureness[: quantiser.side**2] < MARGINS[-1])
    weights = (quantiser.spans[near] * original.noise[near]) ** 2 / _gains(quantiser)[near]
    short = np.maximum(MARGINS[:, None].astype(np.float32) - original.sureness[near], 0)
    return float(MARGINS[np.square(short) @ weights <= budget].max(initial=MARGINS[0]))


def _gains(quantiser: Quantiser) -> Array:
    """Returns, for each brightness coefficient, the share of an intended change that it receives.

    The change is made to the picture's pixels, and the low-pass filter that makes the thumbnail
    removes the rest. It removes most in the finest Haar bands.
    """
    count = quantiser.side**2
    return np.repeat(np.array([0.45, 0.25, 0.9], np.float32), [count // 2, count // 4, count // 4])


class Nudger:
    """Adds the faintest change that keeps the thumbnail's coefficients clear of their bins' edges.

    Its methods take and return square changes in grey levels, of 512 or 1024 pixels a side. The
    nudge itself is computed at 256. `fine` is the picture's `(512, 512)` brightness.
    """

    def __init__(self, sealing: Sealing, view: View, fine: Array) -> None:
        self._quantiser, self._original = QUANTISERS[sealing.number], sealing.original
        self._count, size = self._quantiser.side**2, (PROBE_SIDE, PROBE_SIDE)
        self._host = resize(fine, size)
        self._bounds = [edge[: self._count] for edge in self._quantiser.bounds(self._original.bins)]
        self._opacity = None if view.alpha is None else resize(view.alpha, size) / np.float32(255)
        # For a picture with clipped pixels: how far each channel can move down and up.
        self._room, self._gains = [], None
        if clipped_share(view.rgb[::8, ::8]) > RARELY_CLIPPED / 2:
            channels = cv2.split(cv2.resize(view.rgb, size).astype(np.float32))
            self._room = [(-channel, 255 - channel) for channel in channels]
            self._gains = gains_for(Picture(view.rgb))

    def ahead(self, change: Array, margin: float) -> Array:
        """Returns `change` plus a nudge that moves the original's thumbnail away from bin edges.

        Most of the nudging is done here, before the mark is embedded, because a large nudge
        afterwards would disturb the mark.
        """
        nudge = self._nudge(self._original.values[: self._count], margin, ROUGH_SOLVER_STEPS)
        return _with_nudge(change, nudge)

    def change(self, mark: Array, margin: float) -> Array:
        """Returns `mark` plus a small correction that keeps the thumbnail clear of bin edges."""
        # In a picture with pixels at 0 or 255, clipping removes part of the correction. So a rough
        # first pass is added, and the second pass makes up what was lost.
        if self._room:
            mark = _with_nudge(mark, self._nudge(self._marked(mark), margin, ROUGH_SOLVER_STEPS))
        return _with_nudge(mark, self._nudge(self._marked(mark), margin, SOLVER_STEPS))

    def _marked(self, change: Array) -> Array:
        """Predicts the brightness coefficients after `add_change` has applied `change`.

        It models transparency and clipping, since `add_change` compensates for clipping only
        roughly.
        """
        moved = mean_levels(change, len(change) // PROBE_SIDE)
        if self._room:
            moved = scaled(moved, self._gains)
            kept = [np.minimum(np.maximum(moved, low), high) for low, high in self._room]
            moved = LUMA[0] * kept[0] + LUMA[1] * kept[1] + LUMA[2] * kept[2]
        if self._opacity is not None:
            moved = moved * self._opacity
        return _coefficients(self._host + moved, self._quantiser)

    def _nudge(self, marked: Array, margin: float, steps: int) -> Array:
        """Returns the faintest change that puts each coefficient well inside its signed bin.

        `marked` holds the thumbnail's brightness coefficients. Each is to end at least `margin`
        times its expected noise from the edges of its bin. `steps` is the number of solver
        iterations.
        """
        (low, high), levels = self._bounds, len(self._quantiser.parts[0].zones)
        inset = np.minimum(
            margin * self._original.noise[: self._count], MAX_MARGIN_BIN_SHARE * (high - low)
        )
        low, high = low + inset - marked, high - inset - marked
        # Solves for the least-energy change by projected gradient steps on the dual problem.
        # `pushes` is nonzero only for coefficients that would otherwise be too near an edge.
        gains, free = _gains(self._quantiser), np.zeros_like(marked)
        for _ in range(steps):
            pushes = np.minimum(np.maximum(free, low), high) - free
            field = from_haar(pushes / gains, levels)
            free = haar(doubled_then_halved(field), levels) - pushes
        return doubled(field)


def _with_nudge(change: Array, nudge: Array) -> Array:
    """Returns `change` plus `nudge`, which is first enlarged to the same size."""
    total = cv2.resize(nudge, change.shape, interpolation=cv2.INTER_LINEAR)
    total += change
    return total
