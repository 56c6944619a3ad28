"""Fits a global change of brightness and colour between a copy and the signed mean colours."""

from dataclasses import dataclass

import numpy as np

from readme_jax.explain import log
from readme_jax.imaging.fitting import robust_fit
from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.summary import LEVELS, Means
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.summary import excess

COPY_NOISE_LEVELS = 0.5  # the typical error in an unedited copy's mean over one grid cell
# A shift in the whole picture's brightness or colour counts as a filter only if it exceeds these
# levels, and also `MIN_STANDARD_ERRORS` times the shift that noise alone would give.
MIN_BRIGHTNESS_SHIFT_LEVELS = 2.0
MIN_COLOUR_SHIFT_LEVELS = 1.0
MIN_STANDARD_ERRORS = 3.5
OUTLIER_NOISE_UNITS = 3.0  # a cell that is further from the fit is taken to hold a local edit
MAX_OUTLIER_SHARE = 0.3  # with more outliers, no single filter explains the copy
MIN_CELLS = 9
GREY_CHROMA_LEVELS = 0.7  # a copy with less colour than this has been made grey
FIT_ROUNDS = 6

# A fitted filter is attributed to a dropped colour profile if it is close to one of these gammas,
# scales saturation by a factor between these limits, and adds little colour cast.
PROFILE_GAMMAS = np.linspace(0.7, 1.35, 66)
PROFILE_SATURATIONS = (0.85, 2.2)
MAX_PROFILE_CAST_LEVELS = 5.0
MAX_GAMMA_ERROR_RATIO = 1.15  # the gamma must fit the means almost as well as a straight line does
# Replaces the lower limit of `PROFILE_SATURATIONS` if the brightness has changed too. The profiles
# of old screens have both another gamma and a smaller gamut than sRGB.
MIN_SATURATION_WITH_GAMMA = 0.6


@dataclass(frozen=True)
class Tone:
    """The correction that takes a filtered copy's levels back to the signed ones."""

    curve: Array  # (256,), for brightness
    saturation: float
    cast: Array  # added to Cb and Cr
    shifts: tuple[float, float]  # levels by which it moves brightness, and colour
    like_a_profile: bool = False  # restoring some dropped profile would have this effect


@dataclass(frozen=True)
class _Fit:
    weights: Array
    shift: float  # the root mean square difference between the fitted levels and the copy's
    error: float  # the size of shift that noise alone would give
    outliers: float  # the share of the cells that the fit does not explain

    def matters(self, least: float) -> bool:
        """Whether the shift is over `least` levels, and too large to be noise."""
        return self.shift > max(least, MIN_STANDARD_ERRORS * self.error)


def _cells(content: Content, index: int, seen: Means | None = None) -> tuple[Array, Array, Array]:
    """Returns the copy's means, the signed means and their noise, for Y, Cb or Cr by `index`.

    Only the grid cells that the copy shows almost whole are included.
    """
    plane = content.claim.summary.planes[index]
    means, shares = (seen or content.planes.means).plane(index, len(plane.steps))
    if index == 0:
        means = means - np.clip(means - plane.bounds()[1], 0, content.glow(len(means)))
    whole = shares > 0.9
    noise = np.hypot((plane.highest - plane.lowest) / LEVELS / np.sqrt(12), COPY_NOISE_LEVELS)
    return means[whole], np.mean(plane.bounds(), 0)[whole], np.full(whole.sum(), noise)


def misfit(content: Content, *means: Means) -> float:
    """Returns the average distance between the signed means and the copy's, in noise units.

    If one set of `means` is given, it is used instead of the copy's. If two are, the distance is
    to the range between them.
    """
    cells = [
        [
            np.concatenate(part)
            for part in zip(*(_cells(content, n, each) for n in range(3)), strict=True)
        ]
        for each in means or (content.planes.means,)
    ]
    seen, (_, signed, noise) = np.array([each[0] for each in cells]), cells[0]
    apart = np.abs(signed - signed.clip(seen.min(0), seen.max(0)))
    return float(np.mean(np.minimum(apart / noise, 10))) if len(signed) else 0.0


def fitted_tone(content: Content) -> Tone | None:
    """Fits a tone curve, saturation and colour cast that take the copy to the signed mean colours.

    Returns None if the copy's tone is unchanged, or if no single filter explains the change.
    """
    seen, signed, noise = _cells(content, 0)
    if len(seen) < MIN_CELLS or (not content.reading.whole and _within_steps(content)):
        return None
    if content.reading.whole:  # the claim signs the darkest and brightest cells more precisely
        plane = content.claim.summary.planes[0]
        ends = seen.argmin(), seen.argmax()
        signed[[*ends]], noise[[*ends]] = (
            (plane.lowest + 0.5, plane.highest - 0.5),
            2 * COPY_NOISE_LEVELS,
        )
    line, bent = (_fitted(_powers(seen, n), seen, signed, noise) for n in (2, 3))
    light = bent if bent.outliers < line.outliers - 0.1 else line
    gammas = 255 * (seen.clip(0) / 255) ** PROFILE_GAMMAS[:, None]
    lined = seen + _powers(seen, 2) @ line.weights
    by_gamma, by_line = (
        np.minimum(np.abs(fit - signed) / noise, OUTLIER_NOISE_UNITS).mean(-1).min()
        for fit in (gammas, lined)
    )

    blue, red = _cells(content, 1), _cells(content, 2)
    seen, signed, noise = (np.r_[a, b] for a, b in zip(blue, red, strict=True))
    is_blue = np.arange(len(seen)) < len(blue[0])
    terms = np.stack([seen - 128, is_blue, ~is_blue], 1)
    colour = _fitted(terms, seen, signed, noise) if len(seen) else None
    grey = is_grey(seen - 128) and not is_grey((signed - 128) / 2)
    moved = light.matters(MIN_BRIGHTNESS_SHIFT_LEVELS) or bool(
        colour and colour.matters(MIN_COLOUR_SHIFT_LEVELS)
    )
    if not grey and (not moved or light.outliers > MAX_OUTLIER_SHARE):
        return None
    curve = np.arange(256) + _powers(np.arange(256), len(light.weights)) @ light.weights
    if grey or colour is None:
        return Tone(curve, 1.0, np.zeros(2), (light.shift, np.inf if grey else 0))
    shifts = light.shift, colour.shift
    saturation, cast = 1 + colour.weights[0], colour.weights[1:]
    least, most = PROFILE_SATURATIONS
    least = MIN_SATURATION_WITH_GAMMA if light.matters(MIN_BRIGHTNESS_SHIFT_LEVELS) else least
    like_a_profile = (
        by_gamma < MAX_GAMMA_ERROR_RATIO * by_line and np.abs(cast).max() < MAX_PROFILE_CAST_LEVELS
    )
    log.debug(
        "tone: shifts of %.1f and %.1f, saturation %.2f; a gamma misses by %.2f, a line by %.2f",
        *shifts,
        saturation,
        by_gamma,
        by_line,
    )
    return Tone(curve, saturation, cast, shifts, bool(like_a_profile and least < saturation < most))


def _within_steps(content: Content) -> bool:
    """Whether each of the copy's mean colours is within the range that was signed for it.

    A crop shows so few grid cells that the quantisation error in their signed means can look like a
    filter. The caller uses this test to rule that out.
    """
    return all(
        excess(*content.planes.means.plane(index, len(plane.steps)), *plane.bounds()).max()
        < 2 * COPY_NOISE_LEVELS
        for index, plane in enumerate(content.claim.summary.planes)
    )


def is_grey(colours: Array) -> bool:
    return bool(np.abs(colours).max(initial=0) < GREY_CHROMA_LEVELS)


def _powers(levels: Array, count: int) -> Array:
    return np.vander(levels - 128.0, count)


def _fitted(terms: Array, seen: Array, signed: Array, noise: Array) -> _Fit:
    """Fits `signed - seen` to the terms, with outliers weighted down so a paste cannot bias it."""
    scaled, wanted = terms / noise[:, None], (signed - seen) / noise

    def trust(misses: Array) -> Array:
        return np.asarray(1 / (1 + (misses / OUTLIER_NOISE_UNITS) ** 2))

    first = trust(wanted - np.median(wanted))
    weights = robust_fit(scaled, wanted, lambda misses: trust(misses) ** 2, FIT_ROUNDS, first)
    left = np.abs(wanted - scaled @ weights)
    shift = np.sqrt(np.average((terms @ weights) ** 2, weights=trust(left) ** 2))
    error = np.median(noise) * np.sqrt(terms.shape[1] / len(seen))
    return _Fit(weights, float(shift), float(error), float(np.mean(left > OUTLIER_NOISE_UNITS)))
