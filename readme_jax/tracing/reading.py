"""Reads the watermark in a copy that has been aligned with the stored signed picture.

The stored picture carries the watermark too, so mixing its pixels into the copy could fake a match.
It is therefore used only to fit a dozen tone parameters and one sharpness parameter.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, FRAME, Array, resize
from readme_jax.networks.backbone import Backbone
from readme_jax.robust.decoding.second_reader import reread_cells
from readme_jax.robust.mark.cells import HALF, read_cells
from readme_jax.robust.mark.strength import COARSE_SCALE
from readme_jax.tracing.registration import Reference, TracedCopy
from readme_jax.tracing.results import Registration
from readme_jax.tracing.tone import fit_robustly, lighting_terms
from readme_jax.tracing.warping import UNIT_SQUARE, projected, scaling, warp_perspective

# The tone curve is fitted on pictures shrunk to this side and blurred, which removes the watermark.
TONE_GRID = 128
TONE_BLUR_PIXELS = 1.0
CURVE_DEGREE = 4
# A curve that was fitted to a small piece can give absurd levels outside it.
TONED_RANGE_LEVELS = (-32, 287)
CURVE_POINTS = 256

# A filter for the watermark's carrier wave, which has a period of 10 pixels at half resolution.
CARRIER_TAPS = np.arange(-9, 10)
CARRIER = np.sin(2 * np.pi * CARRIER_TAPS / 10) * np.cos(np.pi * CARRIER_TAPS / 20) ** 2
MIN_GAIN = 0.25
MAX_GAIN = 2.5


def read_placed(
    backbone: Backbone, copy: TracedCopy, reference: Reference, placement: Registration
) -> Array:
    """Returns `(readings, 64, 64)` log-odds of the watermark's bits, with 0 where the copy ends.

    The watermark may have been written with fine or coarse quantisation steps, so both are tried.
    Each is read twice: once corrected for blurring or sharpening, and once without that correction.
    """
    covered = placement.covered
    if not covered.any():
        return np.zeros((1, CELLS, CELLS), np.float32)
    focus = (np.argwhere(covered).mean(0)[::-1] + 0.5) * FRAME / CELLS
    to_copy = placement.homography @ scaling(1 / FRAME, 1 / FRAME)
    levels = warp_perspective(copy.grey, to_copy, (FRAME, FRAME), focus)
    signed = resize(reference.grey, (HALF, HALF))
    # Grid cells at the outline include unrelated pixels, so the tone and sharpness fits skip them.
    inner = cv2.erode(covered.view(np.uint8), np.ones((3, 3), np.uint8)).view(bool)
    inner = inner if inner.any() else covered
    toned = _in_signed_tone(levels, signed, inner)
    frame, gain = toned / 127.5 - 1, _gain(resize(toned, (HALF, HALF)), signed, inner)
    corners = projected(placement.homography, UNIT_SQUARE)
    readings = []
    for scale in (1.0, COARSE_SCALE):
        cells = read_cells(backbone, frame, scale) * covered
        if backbone.has_second_reader:
            box = (*corners.min(0), *corners.max(0))
            cells = reread_cells(frame, cells, scale, box, covered.astype(np.float32))
        readings += [read_cells(backbone, frame, scale * gain), cells]
    # A network can overflow on levels that it never saw in training. Such a cell says nothing.
    return np.where(covered & np.isfinite(readings), readings, np.float32(0))


def _in_signed_tone(levels: Array, signed: Array, cells: Array) -> Array:
    """Undoes the copy's tone curve and uneven light, which change the watermark's amplitude."""
    seen, wanted = (
        cv2.GaussianBlur(resize(plane, (TONE_GRID, TONE_GRID)), (0, 0), TONE_BLUR_PIXELS)
        for plane in (levels, signed)
    )
    chosen = np.flatnonzero(np.kron(cells, np.ones((TONE_GRID // CELLS,) * 2)))
    unit = seen / 128 - 1
    powers = np.vander(unit.ravel(), CURVE_DEGREE + 1)[:, :-1].T
    lighting = lighting_terms(unit)
    factors = fit_robustly(np.vstack([powers, lighting])[:, chosen], wanted.flat[chosen])
    curve, light = np.append(factors[:CURVE_DEGREE], np.float32(0)), factors[CURVE_DEGREE:]
    # The lighting correction is linear in a pixel's brightness. So it is computed only for black
    # and for white, and is interpolated between the two.
    at_black, at_white = (
        resize(
            (light @ lighting_terms(np.full_like(unit, end))).reshape(unit.shape), (FRAME, FRAME)
        )
        for end in (-1, 1)
    )
    # Beyond the levels that it was fitted on, the curve goes on as a straight line.
    full = levels / 128 - 1
    within = full.clip(unit.flat[chosen].min(), unit.flat[chosen].max())
    curved = np.polyval(curve, within) + np.polyval(np.polyder(curve), within) * (full - within)
    toned = curved + at_black + (at_white - at_black) * (levels / 256)
    return np.asarray(toned.clip(*TONED_RANGE_LEVELS), np.float32)


def _gain(seen: Array, signed: Array, cells: Array) -> float:
    """Returns the factor by which blur or sharpening scaled the watermark's frequency band."""
    step = HALF // CELLS
    chosen = np.kron(cells, np.ones((step // 2,) * 2)) > 0
    theirs, ours = (
        cv2.sepFilter2D(plane, -1, CARRIER, CARRIER)[::2, ::2][chosen] for plane in (seen, signed)
    )
    gain = fit_robustly(ours[None], theirs)[0]
    return float(np.clip(gain, MIN_GAIN, MAX_GAIN))
