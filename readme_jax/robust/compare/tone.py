"""Fitting a change of tone to the claim's summary."""

from dataclasses import dataclass

import numpy as np

from readme_jax.imaging.fitting import robust_fit
from readme_jax.imaging.frame import Array
from readme_jax.robust.claim.summary import LEVELS, Means
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.summary import excess
from readme_jax.verdict.policy import log

COPY_NOISE = 0.5  # grey levels by which an honest copy's means move
# The least shift of brightness, and of colour, that is called a filter: in levels, and in
# standard errors of the fit.
LEAST_SHIFT, LEAST_COLOUR_SHIFT, SIGNIFICANT = 2.0, 1.0, 3.5
OUTLIER = 3.0  # noise units: a cell that is further from the fit holds a local edit
MOST_OUTLIERS = 0.3  # of the cells; with more, no one filter explains the copy
LEAST_CELLS = 9
GREY = 0.7  # levels of colour under which a copy has none left to restore
ROUNDS = 6
# What putting back a dropped profile does: its gamma over sRGB's, its gain in colour, and at most
# this cast. A gamma must fit the means about as well as a line does.
PROFILE_GAMMAS, PROFILE_SATURATIONS, PROFILE_CAST = np.linspace(0.7, 1.35, 66), (0.85, 2.2), 5.0
AS_WELL = 1.15
LEAST_WITH_GAMMA = 0.6  # an old screen's profile has another gamma, and fewer colours than sRGB


@dataclass(frozen=True)
class Tone:
    """What takes a copy's levels back to the signed ones."""

    curve: Array  # (256,), for brightness
    saturation: float
    cast: Array  # added to Cb and Cr
    shifts: tuple[float, float]  # levels by which it moves brightness, and colour
    like_a_profile: bool = False  # it keeps black, white and grey, and brings back some colour


@dataclass(frozen=True)
class _Fit:
    weights: Array
    shift: float  # of the fitted levels from the copy's, as a root mean square
    error: float  # that noise alone would give the shift
    outliers: float

    def matters(self, least: float) -> bool:
        return self.shift > max(least, SIGNIFICANT * self.error)


def _cells(content: Content, index: int, seen: Means | None = None) -> tuple[Array, Array, Array]:
    """The whole cells of one plane: their means in the copy, as signed, and the noise of that."""
    plane = content.claim.summary.planes[index]
    means, shares = (seen or content.planes.means).plane(index, len(plane.steps))
    if index == 0:
        means = means - np.clip(means - plane.bounds()[1], 0, content.glow(len(means)))
    whole = shares > 0.9
    noise = np.hypot((plane.highest - plane.lowest) / LEVELS / np.sqrt(12), COPY_NOISE)
    return means[whole], np.mean(plane.bounds(), 0)[whole], np.full(whole.sum(), noise)


def misfit(content: Content, *means: Means) -> float:
    """The typical distance from the signed means to the copy's, in noise units.

    One set of `means` stands in for the copy's. With two, anything between them does.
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
    """None unless the whole picture's tone has moved, and one filter explains it."""
    seen, signed, noise = _cells(content, 0)
    if len(seen) < LEAST_CELLS or (not content.reading.whole and _within_steps(content)):
        return None
    if content.reading.whole:  # the claim gives the two extremes almost exactly
        plane = content.claim.summary.planes[0]
        ends = seen.argmin(), seen.argmax()
        signed[[*ends]], noise[[*ends]] = (plane.lowest + 0.5, plane.highest - 0.5), 2 * COPY_NOISE
    line, bent = (_fitted(_powers(seen, n), seen, signed, noise) for n in (2, 3))
    light = bent if bent.outliers < line.outliers - 0.1 else line
    gammas = 255 * (seen.clip(0) / 255) ** PROFILE_GAMMAS[:, None]
    lined = seen + _powers(seen, 2) @ line.weights
    by_gamma, by_line = (
        np.minimum(np.abs(fit - signed) / noise, OUTLIER).mean(-1).min() for fit in (gammas, lined)
    )

    blue, red = _cells(content, 1), _cells(content, 2)
    seen, signed, noise = (np.r_[a, b] for a, b in zip(blue, red, strict=True))
    is_blue = np.arange(len(seen)) < len(blue[0])
    terms = np.stack([seen - 128, is_blue, ~is_blue], 1)
    colour = _fitted(terms, seen, signed, noise) if len(seen) else None
    grey = is_grey(seen - 128) and not is_grey((signed - 128) / 2)
    moved = light.matters(LEAST_SHIFT) or bool(colour and colour.matters(LEAST_COLOUR_SHIFT))
    if not grey and (not moved or light.outliers > MOST_OUTLIERS):
        return None
    curve = np.arange(256) + _powers(np.arange(256), len(light.weights)) @ light.weights
    if grey or colour is None:
        return Tone(curve, 1.0, np.zeros(2), (light.shift, np.inf if grey else 0))
    shifts = light.shift, colour.shift
    saturation, cast = 1 + colour.weights[0], colour.weights[1:]
    least, most = PROFILE_SATURATIONS
    least = LEAST_WITH_GAMMA if light.matters(LEAST_SHIFT) else least
    like_a_profile = by_gamma < AS_WELL * by_line and np.abs(cast).max() < PROFILE_CAST
    log.debug(
        "tone: shifts of %.1f and %.1f, saturation %.2f; a gamma misses by %.2f, a line by %.2f",
        *shifts,
        saturation,
        by_gamma,
        by_line,
    )
    return Tone(curve, saturation, cast, shifts, bool(like_a_profile and least < saturation < most))


def _within_steps(content: Content) -> bool:
    """A crop has few cells, and the rounding of those may lean one way by chance."""
    return all(
        excess(*content.planes.means.plane(index, len(plane.steps)), *plane.bounds()).max()
        < 2 * COPY_NOISE
        for index, plane in enumerate(content.claim.summary.planes)
    )


def is_grey(colours: Array) -> bool:
    return bool(np.abs(colours).max(initial=0) < GREY)


def _powers(levels: Array, count: int) -> Array:
    return np.vander(levels - 128.0, count)


def _fitted(terms: Array, seen: Array, signed: Array, noise: Array) -> _Fit:
    """Of `signed - seen`, by reweighted least squares, so that a paste does not tilt it."""
    scaled, wanted = terms / noise[:, None], (signed - seen) / noise

    def trust(misses: Array) -> Array:
        return np.asarray(1 / (1 + (misses / OUTLIER) ** 2))

    first = trust(wanted - np.median(wanted))
    weights = robust_fit(scaled, wanted, lambda misses: trust(misses) ** 2, ROUNDS, first)
    left = np.abs(wanted - scaled @ weights)
    shift = np.sqrt(np.average((terms @ weights) ** 2, weights=trust(left) ** 2))
    error = np.median(noise) * np.sqrt(terms.shape[1] / len(seen))
    return _Fit(weights, float(shift), float(error), float(np.mean(left > OUTLIER)))
