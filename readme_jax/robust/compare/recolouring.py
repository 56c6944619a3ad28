"""Undoing a change to the whole picture's colours, so that it is not taken for many local edits.

The guesses are an added colour profile, a dropped profile that the signer did not name, swapped red
and blue, and transparency flattened onto a colour other than white. Failing those, a filter is
fitted to the signed grid of mean colours.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.evidence.conditions import Condition, Grade
from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.colour import CODED_PRIMARIES, matrix_profile, to_srgb
from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.view import View, without_profile
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.claim.profiles import PROFILES, profile_named
from readme_jax.robust.claim.summary import Means
from readme_jax.robust.compare.conditions import Recolouring, magnified_rounding
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.summary import summary_differs
from readme_jax.robust.compare.tone import Tone, fitted_tone, misfit
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.locate.refine import read_aligned
from readme_jax.robust.reading import RobustReading

# Common colour profiles to try that the signed payload has no name for. Each is the H.273 code of
# its primaries, and a gamma. In order: ffmpeg's frame grabs, sRGB's primaries with a pure gamma,
# Apple's Camera RGB, and Apple's Generic RGB.
COMMON_PROFILES = ((1, 1.961), (1, 2.2), (22, 2.2), (22, 1.8))
# The most guesses at a colour change that are tested against the signed thumbnail. Each test has to
# read the watermark again.
MAX_SEAL_TRIES = 3
# A guess is accepted only if undoing it cuts the error against the signed mean colours to this
# share of what it was.
MAX_MISFIT_RATIO = 0.6
# A guessed colour change, such as a dropped profile, is preferred to a fitted filter even if its
# error is larger by this many units of noise. A filter is fitted to the signed mean colours, so it
# matches them slightly better than the true cause does.
MISFIT_MARGIN = 0.1
# An added profile is reported as a mild change if it moves the colours by less than this, as a root
# mean square.
MILD_CHANGE_LEVELS = 12.0
# The least shift in brightness or colour that is attributed to a filter. A low JPEG quality alone
# can shift a flat picture by nearly this much.
MIN_FILTER_LEVELS = 2.5
TRIAL_SIDE = 192  # the guesses are compared on a square reduction with this side
BACKGROUND_TOLERANCE_LEVELS = 12
MIN_BACKGROUND_SHARE = 0.2  # of the pixels along the picture's edge


class _Guess(NamedTuple):
    """A change that may have been made to all of the copy's colours."""

    undo: Callable[[Array], Array]  # takes the copy's RGB to what was signed
    cause: Finding
    condition: Condition = Condition.PROFILE


def check_recolouring(content: Content) -> Iterator[Finding]:
    """Yields a finding for the global colour change, if one was undone before the checks ran."""
    if content.recolouring:
        yield content.recolouring.cause


def recoloured(backbone: Backbone, content: Content) -> Content | None:
    """Returns the content with the likeliest change of colour undone, or None if there was none.

    A guess wins outright if undoing it makes the copy match the signed thumbnail. Otherwise the
    winner is the guess, or the fitted filter, that brings the copy's mean colours nearest to the
    signed ones.
    """
    before, ranked = misfit(content), _ranked(content)
    log.debug(
        "colour: the summary's misfit is %.2f, and %.2f under the best guess", before, ranked[0][0]
    )
    # The signed thumbnail can seldom be recovered from a badly degraded copy under any guess, so
    # only the best guess is tried on such a copy.
    tries = MAX_SEAL_TRIES if content.conditions.grade >= Grade.FAIR else 1
    for after, guess in ranked[:tries] if content.seal and not content.seal_holds else ():
        plausible = after < before + MISFIT_MARGIN
        if plausible and (undone := _undone(backbone, content, guess)).seal_holds:
            return undone
    filtered = None if content.seal_holds else _unfiltered(backbone, content)
    least = MAX_MISFIT_RATIO * before
    if filtered:
        least = min(least, misfit(filtered) + MISFIT_MARGIN)
    after, guess = ranked[0]
    return _undone(backbone, content, guess) if after < least else filtered


def _ranked(content: Content) -> list[tuple[float, _Guess]]:
    """Returns each guess at a colour change, paired with its error, the lowest error first.

    The error is the distance from the signed mean colours once the guessed change is undone.
    """
    view, reading = content.view, content.reading
    small = resize(view.rgb, (TRIAL_SIDE, TRIAL_SIDE))
    boxes = [
        view.box_on_square(box, TRIAL_SIDE) for box in (reading.alignment.box, reading.visible)
    ]
    ranked = []
    for guess in _guesses(content, small):
        means = [Means(rgb := guess.undo(small), *boxes)]
        # Undoing a background turns every pixel of that colour white, even those that belong to the
        # picture. So any mean between the one before undoing and the one after is accepted.
        if guess.condition is Condition.BACKGROUND:
            means.append(Means(small, *boxes))
        # A guess that changes nothing, such as swapping a grey picture's channels, is ruled out.
        changes = cv2.norm(rgb, small, cv2.NORM_INF) > 2
        ranked.append((misfit(content, *means) if changes else np.inf, guess))
    return sorted(ranked, key=itemgetter(0))


def _undone(backbone: Backbone, content: Content, guess: _Guess) -> Content:
    """Undoes a guessed colour change in the copy's pixels, and reads the watermark again."""
    view = replace(content.view, rgb=guess.undo(content.view.rgb))
    magnifies = guess.condition is Condition.PROFILE and view.full.coding_step > 0
    rounding = magnified_rounding(guess.undo, content.view.rgb) if magnifies else None
    recolouring = Recolouring(guess.cause, guess.condition, rounding=rounding)
    return content.with_reading(reread(backbone, content.reading, view), recolouring)


def _guesses(content: Content, small: Array) -> Iterator[_Guess]:
    """Yields the changes that this copy may have had. `small` is a reduction of it."""
    view, claim = content.view, content.claim

    def through(profile: bytes | None) -> Callable[[Array], Array]:
        return partial(to_srgb, mode="RGB", profile=profile)

    if view.profile is None and claim.profile is None:
        for primaries, gamma in COMMON_PROFILES:
            profile = matrix_profile(CODED_PRIMARIES[primaries], gamma, "RGB")
            yield _Guess(through(profile), Finding(Observation.PROFILE_CHANGED_MILDLY))
    elif view.profile is not None and content.untagged is None:
        undo = partial(without_profile, profile=view.profile)
        mild = cv2.norm(undo(small), small) / np.sqrt(small.size) < MILD_CHANGE_LEVELS
        yield _Guess(
            undo,
            Finding(Observation.PROFILE_CHANGED_MILDLY if mild else Observation.PROFILE_CHANGED),
        )
    if view.profile is None and claim.version == 1:  # version 1 does not name its profile
        for name in PROFILES:
            yield _Guess(through(profile_named(name)), Finding(Observation.PROFILE_CHANGED_MILDLY))
    yield _Guess(
        partial(cv2.cvtColor, code=cv2.COLOR_BGR2RGB), Finding(Observation.RED_BLUE_SWAPPED)
    )
    if claim.transparent and view.alpha is None and (colour := _background(small)) is not None:
        cause = Finding(Observation.OTHER_BACKGROUND, details={"colour": _name_of(colour)})
        yield _Guess(partial(_whitened, colour=colour), cause, Condition.BACKGROUND)


def _background(rgb: Array) -> Array | None:
    """Returns the colour that a transparent picture was probably flattened onto, unless white.

    It is the commonest colour along the edge, or else in the whole picture, if it is common enough.
    """
    rim = np.concatenate([rgb[0], rgb[-1], rgb[:, 0], rgb[:, -1]])
    for pixels, least in (
        (rim, MIN_BACKGROUND_SHARE),
        (rgb.reshape(-1, 3), MIN_BACKGROUND_SHARE / 4),
    ):
        _, groups, counts = np.unique(pixels // 8 @ (1024, 32, 1), False, True, True)
        colour = np.median(pixels[groups == counts.argmax()], 0)
        if counts.max() > least * len(pixels) and colour.min() < 255 - BACKGROUND_TOLERANCE_LEVELS:
            return np.asarray(colour)
    return None


def _whitened(rgb: Array, colour: Array) -> Array:
    """Replaces the background colour by white, which is what the picture was signed on."""
    ground = cv2.inRange(
        rgb, colour - BACKGROUND_TOLERANCE_LEVELS, colour + BACKGROUND_TOLERANCE_LEVELS
    )
    return np.where(ground[..., None] > 0, np.uint8(255), rgb)


def _name_of(colour: Array) -> str:
    if np.ptp(colour) > BACKGROUND_TOLERANCE_LEVELS:
        return f"the colour #{colour.astype(np.uint8).tobytes().hex()}"
    return "black" if colour.max() < 2 * BACKGROUND_TOLERANCE_LEVELS else "grey"


def _unfiltered(backbone: Backbone, content: Content) -> Content | None:
    """Fits a filter to the signed mean colours and undoes it. Returns None if no filter fits."""
    if (tone := fitted_tone(content)) is None:
        return None
    claim, condition = content.claim, Condition.FILTER
    # The signer sets `clipped` only for a picture with a colour profile. If the flag is set and the
    # copy has no profile, the profile was dropped.
    unnamed = content.view.profile is None and claim.profile is None
    if unnamed and (claim.clipped or tone.like_a_profile):
        condition = Condition.UNKNOWN_PROFILE
    elif _is_slight(tone, content):
        condition = Condition.DRIFT
    cause = Finding(Observation.FILTERED, len(claim.summary.planes[0].steps))
    guess = reread(backbone, content.reading, _without_filter(content.view, tone))
    alignment, log_odds = better_gain(backbone, guess.alignment, guess.log_odds, guess.bits)
    reading = replace(guess, alignment=alignment, log_odds=log_odds)
    undone = content.with_reading(reading, Recolouring(cause, condition, content.view.rgb))
    # A very slight shift in a high-quality copy is accepted only if undoing it makes the copy match
    # the signed thumbnail. Otherwise the likely cause is an edit, so nothing is undone.
    unexplained = content.conditions.grade >= Grade.CLEAN and not undone.seal_holds
    return None if condition is Condition.DRIFT and unexplained else undone


def _is_slight(tone: Tone, content: Content) -> bool:
    """Whether compression or sharpening alone could explain the fitted change of `tone`."""
    light, colour = tone.shifts
    light -= content.drift(0, 1).item() / 2 + content.rounding(0, 1).item()
    colour -= max(content.rounding(plane, 1).item() for plane in (1, 2))
    return max(light, colour) < MIN_FILTER_LEVELS and not summary_differs(content)


def _without_filter(view: View, tone: Tone) -> View:
    """Returns the view with the `tone` correction applied to its brightness and colour.

    The brightness is also kept as floats, because rounding would erase a faint watermark.
    """
    grey = cv2.LUT(view.brightness, tone.curve.astype(np.float32))
    planes = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2YCrCb).astype(np.float32)
    planes[..., 0] = grey
    planes[..., :0:-1] = (planes[..., :0:-1] - 128) * tone.saturation + tone.cast + 0.5
    rgb = cv2.cvtColor(planes, cv2.COLOR_YCrCb2RGB).round().clip(0, 255).astype(np.uint8)
    return replace(view, rgb=rgb, exact_brightness=grey)


def reread(backbone: Backbone, reading: RobustReading, view: View) -> RobustReading:
    """Reads the mark again at the same place, in a view whose colours have been corrected."""
    alignment = replace(reading.alignment, view=view, gain=1.0)
    return replace(reading, alignment=alignment, log_odds=read_aligned(backbone, alignment))
