"""Undoing a change to the whole picture's colours, so that it is not taken for many local edits.

A lost or added profile is undone exactly. A filter is fitted to the claim's summary.
"""

from dataclasses import fields, replace

import cv2
import numpy as np

from readme_jax.imaging.colour import PRIMARIES, matrix_profile, to_srgb
from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import View, without_profile
from readme_jax.networks.backbone import Backbone
from readme_jax.results import Basis
from readme_jax.robust.claim.profiles import profile_named
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.fit import Tone, fitted_tone, misfit
from readme_jax.robust.compare.recoloured import Recoloured
from readme_jax.robust.locate.gain import better_gain
from readme_jax.robust.locate.refine import read_aligned
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

VIDEO_GAMMA = 1.961  # ffmpeg tags its frame grabs so, and many tools drop the tag
CLEARLY_BETTER = 0.6  # of the summary's misfit: a guess that leaves more is not the cause
AS_GOOD = 0.1  # noise units: a filter is fitted, so it fits a little better than the true cause
MILD = 12.0  # grey levels: a tag that changes the look by less leaves the picture recognisable
DROPPED = "its {} profile was dropped without converting, so it looks duller than what was signed"
TAG = "its colour tag is not the signed one, so the whole picture's colour differs"
TONE = "the whole picture's tone or colour differs from what was signed, as after a filter"


def recoloured(backbone: Backbone, reading: RobustReading) -> Recoloured | None:
    """The likeliest cause is the one that leaves the summary's means nearest, once undone."""
    content = Content(reading)
    rgb, cause = _other_profile(reading)
    retagged = _reread(backbone, reading, replace(content.view, rgb=rgb), cause)
    undone = Content(retagged)
    before, after = misfit(content), misfit(undone)
    plausible = cause.note != TAG or after < before + AS_GOOD
    if plausible and not content.holds and undone.holds:
        return retagged
    filtered = None if content.holds else _unfiltered(backbone, content)
    least = CLEARLY_BETTER * before
    if filtered and cause.note == TAG:
        least = min(least, misfit(Content(filtered)) + AS_GOOD)
    return retagged if after < least else filtered


def _unfiltered(backbone: Backbone, content: Content) -> Recoloured | None:
    if (tone := fitted_tone(content)) is None:
        return None
    side = len(content.claim.summary.planes[0].steps)
    cause = Finding(Outcome.CHANGED, TONE, Basis.SUMMARY, side)
    guess = _reread(backbone, content.reading, _undone(content.view, tone), cause)
    alignment, log_odds = better_gain(backbone, guess.alignment, guess.log_odds, guess.bits)
    return replace(guess, alignment=alignment, log_odds=log_odds, filtered=content.view.rgb)


def _other_profile(reading: RobustReading) -> tuple[Array, Finding]:
    """The pixels as they would be seen under the likeliest other profile."""
    view, named = reading.alignment.view, reading.claim.profile
    if view.profile is None and named:
        dropped = Finding(Outcome.REMARK, DROPPED.format(named))
        return to_srgb(view.rgb, "RGB", profile_named(named)), dropped
    video = matrix_profile(PRIMARIES[1], VIDEO_GAMMA, "RGB")
    rgb = without_profile(view) if view.profile else to_srgb(view.rgb, "RGB", video)
    shift = cv2.norm(rgb, view.rgb) / np.sqrt(rgb.size)
    return rgb, Finding(Outcome.UNCONFIRMED if shift < MILD else Outcome.CHANGED, TAG)


def _undone(view: View, tone: Tone) -> View:
    """The brightness stays in floats, since rounding it again would erase a faint mark."""
    grey = cv2.LUT(view.brightness, tone.curve.astype(np.float32))
    planes = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2YCrCb).astype(np.float32)
    planes[..., 0] = grey
    planes[..., :0:-1] = (planes[..., :0:-1] - 128) * tone.saturation + tone.cast + 0.5
    rgb = cv2.cvtColor(planes, cv2.COLOR_YCrCb2RGB).round().clip(0, 255).astype(np.uint8)
    return replace(view, rgb=rgb, exact_brightness=grey)


def _reread(backbone: Backbone, reading: RobustReading, view: View, cause: Finding) -> Recoloured:
    alignment = replace(reading.alignment, view=view, gain=1.0)
    kept = {field.name: getattr(reading, field.name) for field in fields(reading) if field.init}
    kept |= {"alignment": alignment, "log_odds": read_aligned(backbone, alignment)}
    return Recoloured(**kept, cause=cause)
