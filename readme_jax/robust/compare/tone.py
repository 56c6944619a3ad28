"""Undoing a change to the whole picture's colours, so that it is not taken for many local edits.

A lost or added profile is undone exactly. A filter is fitted to the claim's summary.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import cv2
import numpy as np

from readme_jax.imaging.colour import PRIMARIES, matrix_profile, to_srgb
from readme_jax.imaging.fitting import robust_fit
from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View, without_profile
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.profiles import profile_named
from readme_jax.robust.claim.summary import LEVELS
from readme_jax.robust.compare.conditions import Recolouring
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.summary import excess
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.locate.refine import read_aligned
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Observation, log

VIDEO_GAMMA = 1.961  # ffmpeg tags its frame grabs so, and many tools drop the tag
CLEARLY_BETTER = 0.6  # of the summary's misfit: a guess that leaves more is not the cause
AS_GOOD = 0.1  # noise units: a filter is fitted, so it fits a little better than the true cause
MILD = 12.0  # grey levels: a tag that changes the look by less leaves the picture recognisable


def check_tone(content: Content) -> Iterator[Finding]:
    """Reports the change that was undone before the other checks."""
    if content.recolouring:
        yield content.recolouring.cause


def recoloured(backbone: Backbone, content: Content) -> Content | None:
    """The likeliest cause is the one that leaves the summary's means nearest, once undone."""
    rgb, cause = _other_profile(content.reading)
    reading = _reread(backbone, content.reading, replace(content.view, rgb=rgb))
    retagged, named = (
        Content(reading, Recolouring(cause)),
        cause.observation is Observation.PROFILE_DROPPED,
    )
    before, after = misfit(content), misfit(retagged)
    log.debug("tone: the summary's misfit is %.2f, and %.2f through another profile", before, after)
    if (named or after < before + AS_GOOD) and not content.seal_holds and retagged.seal_holds:
        return retagged
    filtered = None if content.seal_holds else _unfiltered(backbone, content)
    least = CLEARLY_BETTER * before
    if filtered and not named:
        least = min(least, misfit(filtered) + AS_GOOD)
    return retagged if after < least else filtered


def _unfiltered(backbone: Backbone, content: Content) -> Content | None:
    if (tone := fitted_tone(content)) is None:
        return None
    cause = Finding(Observation.FILTERED, len(content.claim.summary.planes[0].steps))
    guess = _reread(backbone, content.reading, _undone(content.view, tone))
    alignment, log_odds = better_gain(backbone, guess.alignment, guess.log_odds, guess.bits)
    reading = replace(guess, alignment=alignment, log_odds=log_odds)
    return Content(reading, Recolouring(cause, content.view.rgb))


def _other_profile(reading: RobustReading) -> tuple[Array, Finding]:
    """The pixels as they would be seen under the likeliest other profile."""
    view, named = reading.alignment.view, reading.claim.profile
    if view.profile is None and named:
        dropped = Finding(Observation.PROFILE_DROPPED, details={"name": named})
        return to_srgb(view.rgb, "RGB", profile_named(named)), dropped
    video = matrix_profile(PRIMARIES[1], VIDEO_GAMMA, "RGB")
    rgb = without_profile(view) if view.profile else to_srgb(view.rgb, "RGB", video)
    shift = cv2.norm(rgb, view.rgb) / np.sqrt(rgb.size)
    return rgb, Finding(
        Observation.PROFILE_CHANGED_MILDLY if shift < MILD else Observation.PROFILE_CHANGED
    )


def _undone(view: View, tone: "Tone") -> View:
    """The brightness stays in floats, since rounding it again would erase a faint mark."""
    grey = cv2.LUT(view.brightness, tone.curve.astype(np.float32))
    planes = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2YCrCb).astype(np.float32)
    planes[..., 0] = grey
    planes[..., :0:-1] = (planes[..., :0:-1] - 128) * tone.saturation + tone.cast + 0.5
    rgb = cv2.cvtColor(planes, cv2.COLOR_YCrCb2RGB).round().clip(0, 255).astype(np.uint8)
    return replace(view, rgb=rgb, exact_brightness=grey)


def _reread(backbone: Backbone, reading: RobustReading, view: View) -> RobustReading:
    alignment = replace(reading.alignment, view=view, gain=1.0)
    return replace(reading, alignment=alignment, log_odds=read_aligned(backbone, alignment))


COPY_NOISE = 0.5  # grey levels by which an honest copy's means move
# The least shift of brightness, and of colour, that is called a filter: in levels, and in
# standard errors of the fit.
LEAST_SHIFT, LEAST_COLOUR_SHIFT, SIGNIFICANT = 2.0, 1.0, 3.5
OUTLIER = 3.0  # noise units: a cell that is further from the fit holds a local edit
MOST_OUTLIERS = 0.3  # of the cells; with more, no one filter explains the copy
LEAST_CELLS = 9
GREY = 0.7  # levels of colour under which a copy has none left to restore
ROUNDS = 6


@dataclass(frozen=True)
class Tone:
    """What takes a copy's levels back to the signed ones."""

    curve: Array  # (256,), for brightness
    saturation: float
    cast: Array  # added to Cb and Cr


@dataclass(frozen=True)
class _Fit:
    weights: Array
    shift: float  # of the fitted levels from the copy's, as a root mean square
    error: float  # that noise alone would give the shift
    outliers: float

    def matters(self, least: float) -> bool:
        return self.shift > max(least, SIGNIFICANT * self.error)


def _cells(content: Content, index: int) -> tuple[Array, Array, Array]:
    """The whole cells of one plane: their means in the copy, as signed, and the noise of that."""
    plane = content.claim.summary.planes[index]
    means, shares = content.planes.means.plane(index, len(plane.steps))
    if index == 0:
        means = means - np.clip(means - plane.bounds()[1], 0, content.glow(len(means)))
    whole = shares > 0.9
    noise = np.hypot((plane.highest - plane.lowest) / LEVELS / np.sqrt(12), COPY_NOISE)
    return means[whole], np.mean(plane.bounds(), 0)[whole], np.full(whole.sum(), noise)


def misfit(content: Content) -> float:
    """The typical distance of the copy's means from the signed ones, in noise units."""
    seen, signed, noise = map(
        np.concatenate, zip(*(_cells(content, n) for n in range(3)), strict=True)
    )
    return float(np.mean(np.minimum(np.abs(seen - signed) / noise, 10))) if len(seen) else 0.0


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
        return Tone(curve, 1.0, np.zeros(2))
    return Tone(curve, 1 + colour.weights[0], colour.weights[1:])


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
