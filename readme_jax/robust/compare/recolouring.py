"""Undoing a change to the whole picture's colours, so that it is not taken for many local edits.

A lost or added profile, swapped channels and another background are undone exactly. Failing
those, a filter is fitted to the claim's summary.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from operator import itemgetter
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.colour import CODED_PRIMARIES, TO_YCBCR, matrix_profile, to_srgb
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.view import View, without_profile
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.bounds import BLOCKS
from readme_jax.robust.claim.profiles import PROFILES, profile_named
from readme_jax.robust.claim.summary import Means
from readme_jax.robust.compare.conditions import Recolouring
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.summary import summary_differs
from readme_jax.robust.compare.tone import Tone, fitted_tone, misfit
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.locate.refine import read_aligned
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Condition, Grade, Observation, log

# Profiles that a claim cannot name, as H.273's code for their primaries and a gamma: ffmpeg's frame
# grabs, a plain gamma, and Apple's Camera RGB and Generic RGB.
COMMON_PROFILES = ((1, 1.961), (1, 2.2), (22, 2.2), (22, 1.8))
SEALS_TRIED = 3  # guesses, since each try costs a reading
CLEARLY_BETTER = 0.6  # of the summary's misfit: a guess that leaves more is not the cause
AS_GOOD = 0.1  # noise units: a filter is fitted, so it fits a little better than the true cause
MILD = 12.0  # grey levels: a tag that changes the look by less leaves the picture recognisable
LEAST_FILTER = 2.5  # levels by which a low JPEG quality can move all of a plain picture
TRIAL_SIDE = 192  # pixels at which the guesses are compared
BACKGROUND_PLAY, LEAST_RIM = 12, 0.2  # levels, and the share of the rim that a background fills
# JPEG 50 can move a flat area's Y, Cb and Cr by a level each. These are those moves, in RGB.
ROUNDINGS = (np.array(list(product((-1, 1), repeat=3))) @ np.linalg.inv(TO_YCBCR).T).round()


class _Guess(NamedTuple):
    undo: Callable[[Array], Array]  # takes the copy's RGB to what was signed
    cause: Finding
    condition: Condition = Condition.PROFILE


def check_recolouring(content: Content) -> Iterator[Finding]:
    """Reports the change that was undone before the other checks."""
    if content.recolouring:
        yield content.recolouring.cause


def recoloured(backbone: Backbone, content: Content) -> Content | None:
    """The likeliest cause is the one that leaves the summary's means nearest, once undone."""
    before, ranked = misfit(content), _ranked(content)
    log.debug(
        "colour: the summary's misfit is %.2f, and %.2f under the best guess", before, ranked[0][0]
    )
    named = content.view.profile is None and content.claim.profile is not None
    # Where a guess only turns one doubt into another, the best alone is worth its cost.
    tries = SEALS_TRIED if content.conditions.grade >= Grade.FAIR else 1
    for after, guess in ranked[:tries] if content.seal and not content.seal_holds else ():
        plausible = (
            after < before + AS_GOOD or guess.cause.observation is Observation.PROFILE_DROPPED
        )
        if plausible and (undone := _undone(backbone, content, guess)).seal_holds:
            return undone
    filtered = None if content.seal_holds else _unfiltered(backbone, content)
    least = CLEARLY_BETTER * before
    if named and content.seal is None:  # a crop has too few cells to show much of a gain
        least = before + AS_GOOD
    elif filtered and not named:
        least = min(least, misfit(filtered) + AS_GOOD)
    after, guess = ranked[0]
    return _undone(backbone, content, guess) if after < least else filtered


def _ranked(content: Content) -> list[tuple[float, _Guess]]:
    """Each guess with the misfit that it leaves, the least first."""
    view, reading = content.view, content.reading
    small = resize(view.rgb, (TRIAL_SIDE, TRIAL_SIDE))
    scale = TRIAL_SIDE / np.tile(view.box[2:], 2)
    boxes = [tuple(scale * box) for box in (reading.alignment.box, reading.visible)]
    ranked = []
    for guess in _guesses(content, small):
        means = [Means(rgb := guess.undo(small), *boxes)]
        if guess.condition is Condition.BACKGROUND:  # some of that colour may be the picture's own
            means.append(Means(small, *boxes))
        changes = cv2.norm(rgb, small, cv2.NORM_INF) > 2  # swapping the channels of grey does not
        ranked.append((misfit(content, *means) if changes else np.inf, guess))
    return sorted(ranked, key=itemgetter(0))


def _undone(backbone: Backbone, content: Content, guess: _Guess) -> Content:
    view = replace(content.view, rgb=guess.undo(content.view.rgb))
    magnifies = guess.condition is Condition.PROFILE and view.full.coding_step > 0
    rounding = _rounding(guess, content.view.rgb) if magnifies else None
    recolouring = Recolouring(guess.cause, guess.condition, rounding=rounding)
    return Content(_reread(backbone, content.reading, view), recolouring)


def _rounding(guess: _Guess, rgb: Array) -> Array:
    """Near the edge of sRGB, converting from a wide profile makes one level into dozens."""
    small = resize(rgb, (BLOCKS, BLOCKS))
    shifted = (small + ROUNDINGS[:, None, None]).clip(0, 255).astype(np.uint8)
    undone = guess.undo(np.concatenate([small, *shifted])).reshape(-1, *small.shape) @ TO_YCBCR.T
    return np.asarray(np.abs(undone[1:] - undone[0]).max(0), np.float32)


def _guesses(content: Content, small: Array) -> Iterator[_Guess]:
    """What may have been done to this copy. `small` is the copy, reduced."""
    view, claim = content.view, content.claim

    def through(profile: bytes | None) -> Callable[[Array], Array]:
        return partial(to_srgb, mode="RGB", profile=profile)

    if view.profile is None and claim.profile:
        dropped = Finding(Observation.PROFILE_DROPPED, details={"name": claim.profile})
        yield _Guess(through(profile_named(claim.profile)), dropped)
    elif view.profile is None:
        for primaries, gamma in COMMON_PROFILES:
            profile = matrix_profile(CODED_PRIMARIES[primaries], gamma, "RGB")
            yield _Guess(through(profile), Finding(Observation.PROFILE_CHANGED_MILDLY))
    else:
        undo = partial(without_profile, profile=view.profile)
        mild = cv2.norm(undo(small), small) / np.sqrt(small.size) < MILD
        yield _Guess(
            undo,
            Finding(Observation.PROFILE_CHANGED_MILDLY if mild else Observation.PROFILE_CHANGED),
        )
    if view.profile is None and claim.version == 1:  # whose claim names no profile
        for name in PROFILES:
            yield _Guess(through(profile_named(name)), Finding(Observation.PROFILE_CHANGED_MILDLY))
    yield _Guess(
        partial(cv2.cvtColor, code=cv2.COLOR_BGR2RGB), Finding(Observation.RED_BLUE_SWAPPED)
    )
    if claim.transparent and view.alpha is None and (colour := _background(small)) is not None:
        cause = Finding(Observation.OTHER_BACKGROUND, details={"colour": _name_of(colour)})
        yield _Guess(partial(_whitened, colour=colour), cause, Condition.BACKGROUND)


def _background(rgb: Array) -> Array | None:
    """The commonest colour along the rim, or else in the picture, if it fills enough."""
    rim = np.concatenate([rgb[0], rgb[-1], rgb[:, 0], rgb[:, -1]])
    for pixels, least in ((rim, LEAST_RIM), (rgb.reshape(-1, 3), LEAST_RIM / 4)):
        _, groups, counts = np.unique(pixels // 8 @ (1024, 32, 1), False, True, True)
        colour = np.median(pixels[groups == counts.argmax()], 0)
        if counts.max() > least * len(pixels) and colour.min() < 255 - BACKGROUND_PLAY:
            return np.asarray(colour)
    return None


def _whitened(rgb: Array, colour: Array) -> Array:
    ground = cv2.inRange(rgb, colour - BACKGROUND_PLAY, colour + BACKGROUND_PLAY)
    return np.where(ground[..., None] > 0, np.uint8(255), rgb)


def _name_of(colour: Array) -> str:
    if np.ptp(colour) > BACKGROUND_PLAY:
        return f"the colour #{colour.astype(np.uint8).tobytes().hex()}"
    return "black" if colour.max() < 2 * BACKGROUND_PLAY else "grey"


def _unfiltered(backbone: Backbone, content: Content) -> Content | None:
    if (tone := fitted_tone(content)) is None:
        return None
    claim, condition = content.claim, Condition.FILTER
    # Only a picture with a profile is signed as clipped.
    unnamed = content.view.profile is None and claim.profile is None
    if unnamed and (claim.clipped or tone.like_a_profile):
        condition = Condition.UNKNOWN_PROFILE
    elif _is_slight(tone, content):
        condition = Condition.DRIFT
    cause = Finding(Observation.FILTERED, len(claim.summary.planes[0].steps))
    guess = _reread(backbone, content.reading, _without_filter(content.view, tone))
    alignment, log_odds = better_gain(backbone, guess.alignment, guess.log_odds, guess.bits)
    reading = replace(guess, alignment=alignment, log_odds=log_odds)
    undone = Content(reading, Recolouring(cause, condition, content.view.rgb))
    # So slight a change does not account for a seal that is shut in a clean copy.
    unexplained = content.conditions.grade >= Grade.CLEAN and not undone.seal_holds
    return None if condition is Condition.DRIFT and unexplained else undone


def _is_slight(tone: Tone, content: Content) -> bool:
    """Whether compression or sharpening alone could have moved the means so far."""
    light, colour = tone.shifts
    light -= content.drift(0, 1).item() / 2
    return max(light, colour) < LEAST_FILTER and not summary_differs(content)


def _without_filter(view: View, tone: Tone) -> View:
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
