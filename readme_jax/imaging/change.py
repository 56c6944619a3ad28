"""Adding a watermark to a picture.

The watermark is resized to fit the picture, so the picture's own pixels are never resampled.
"""

import math
from dataclasses import replace

import cv2
import numpy as np

from readme_jax.imaging.colour import to_srgb, transform
from readme_jax.imaging.frame import FRAME, Array
from readme_jax.imaging.picture import Picture, eight_bit
from readme_jax.timing import stage

STRIP = 32  # rows that are processed at a time, so that they stay in the CPU's cache
# The watermark is held in fixed-point bytes with up to this many fractional bits, which gives steps
# of an eighth of a level.
FRACTION_BITS = 3
BAYER = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]], np.uint8)
# The side, in pixels, of the reduced copy on which `gains_for` measures the picture's response.
PROBE_SIDE = 256
# The number of levels by which `gains_for` brightens and darkens a reduced copy of the picture, to
# measure how much the displayed brightness changes.
PROBE_STEP_LEVELS = 8
# The watermark is amplified to make up for clipping only if at least this share of an sRGB
# picture's samples are 0 or 255.
RARELY_CLIPPED = 0.01
# If more than this share of a picture's samples are 0 or 255, the signer simulates and checks its
# output more exactly, because clipping in a JPEG decoder can then change the signed thumbnail.
OFTEN_CLIPPED = 0.05
# For each mode, the sign of the change to each channel that brightens a pixel. Lab's two colour
# channels get 0, so they stay as they are.
BRIGHTER = {"L": (1,), "RGB": (1, 1, 1), "CMYK": (-1, -1, -1, -1), "LAB": (1, 0, 0)}


@stage("add the mark")
def add_change(picture: Picture, change: Array, dither: bool = True) -> Picture:
    """Returns the picture with a change added to it.

    Args:
        change: the amounts to add, in sRGB levels. It is either a square array of brightness or
            `(1024, 1024, 3)` of RGB, and is stretched over the whole picture.
        dither: whether to dither. Without it, a change of under half a level rounds to nothing.
    """
    height, width, channels = picture.pixels.shape
    if change.ndim == 2:
        change = compensated(change, picture)
    peak = cv2.norm(change, cv2.NORM_INF)
    bits = int(np.clip(math.log2(119 / max(peak, 1)), 0, FRACTION_BITS))
    coded = cv2.addWeighted(change, 1 << bits, change, 0, 128, dtype=cv2.CV_8U)
    smooth = change.ndim == 2 and min(width, height) >= FRAME
    # Linear interpolation from a small array would weaken the watermark, so the first enlargement
    # is cubic.
    if smooth and len(coded) < FRAME:
        coded = cv2.resize(coded, (FRAME, FRAME), interpolation=cv2.INTER_CUBIC)
    kind = cv2.INTER_LINEAR if smooth else cv2.INTER_CUBIC
    coded = cv2.resize(coded, (width, height), interpolation=kind)

    thresholds = np.tile(BAYER, (STRIP // 4, width // 4 + 1))[:, :width] >> (4 - bits)
    if not dither:
        thresholds = np.full_like(thresholds, (1 << bits) // 2)
    if change.ndim == 3:
        thresholds = np.dstack([thresholds] * 3)
    marked = np.empty(picture.pixels.shape, picture.pixels.dtype)
    quick = picture.pixels.dtype == np.uint8 and picture.mode == "RGB" and change.ndim == 2
    for top in range(0, height, STRIP):
        own, levels = picture.pixels[top : top + STRIP], coded[top : top + STRIP]
        if own.dtype == np.uint8:
            levels = np.right_shift(cv2.add(levels, thresholds[: len(own)]), bits)
            zero, unit = 128 >> bits, 1.0
        else:
            levels, zero, unit = levels.astype(np.uint16), 128, 257 / (1 << bits)
        if quick:
            _add_grey(own, levels - np.uint8(zero), marked[top : top + STRIP])
            continue
        if levels.ndim == 2 and channels > 1:
            levels = cv2.merge(
                [levels if way else levels * 0 + zero for way in BRIGHTER[picture.mode]]
            )
        unit *= BRIGHTER[picture.mode][0]
        cv2.addWeighted(own, 1, levels, unit, -zero * unit, dst=marked[top : top + STRIP])
    if picture.alpha is not None:
        np.copyto(marked, picture.pixels, where=picture.alpha[..., None] == 0)
    return replace(picture, pixels=marked)


def _add_grey(rgb: Array, levels: Array, result: Array) -> None:
    """Adds the same signed byte to each channel of a pixel, clamping the sum.

    The pixels are shifted to signed bytes too, since OpenCV adds quickly only if the types match.
    """
    signed = np.bitwise_xor(rgb, np.uint8(128), out=result).view(np.int8)
    cv2.add(signed, cv2.cvtColor(levels, cv2.COLOR_GRAY2RGB).view(np.int8), dst=signed)
    result ^= np.uint8(128)


def compensated(change: Array, picture: Picture) -> Array:
    """Scales the change where a channel is clipped or the colour space is not sRGB.

    A viewer then sees the change at the strength that was intended.
    """
    return scaled(change, gains_for(picture))


def scaled(change: Array, gains: tuple[Array, Array] | None) -> Array:
    """Multiplies the change by a factor that varies over the picture.

    `gains` is two maps of factors. The first applies where the change darkens the picture, and the
    second where it brightens it. With None, the change is returned as it is.
    """
    if gains is None:
        return change
    down, up = (cv2.resize(gain, change.shape[::-1]) for gain in gains)
    return np.asarray(cv2.multiply(change, cv2.copyTo(up, (change > 0).view(np.uint8), down)))


def gains_for(picture: Picture) -> tuple[Array, Array] | None:
    """Returns how far a stored value must move to darken, and to brighten, by one sRGB level.

    The result is two low-resolution maps over the picture. It is None for an sRGB picture with
    little clipping, which needs no correction.
    """
    size = (PROBE_SIDE, PROBE_SIDE)
    probe = eight_bit(cv2.resize(picture.pixels, size, interpolation=cv2.INTER_NEAREST))
    plain = picture.mode in ("L", "RGB") and transform(picture.mode, picture.profile) is None
    if plain and clipped_share(probe) < RARELY_CLIPPED:
        return None
    if plain:
        rooms = (cv2.threshold(room, 2, 0, cv2.THRESH_TRUNC)[1] for room in (probe, ~probe))
        rooms = (room.astype(np.float32) for room in rooms)
        grey = [r if r.ndim == 2 else cv2.cvtColor(r, cv2.COLOR_RGB2GRAY) for r in rooms]
        return _gain(grey[0] / 2), _gain(grey[1] / 2)

    def brightness(way: int) -> Array:
        shift = tuple(float(way * PROBE_STEP_LEVELS * each) for each in BRIGHTER[picture.mode])
        moved = cv2.add(probe, np.array([*shift, 0, 0, 0][:4])).reshape(*size, -1)
        seen = to_srgb(moved, picture.mode, picture.profile)
        return cv2.cvtColor(seen.astype(np.float32), cv2.COLOR_RGB2GRAY)

    darker, same, brighter = map(brightness, (-1, 0, 1))
    return _gain((same - darker) / PROBE_STEP_LEVELS), _gain((brighter - same) / PROBE_STEP_LEVELS)


def _gain(response: Array) -> Array:
    return 1 / cv2.blur(response, (3, 3)).clip(0.5, 3)


def clipped_share(pixels: Array) -> float:
    """Returns the share of the samples that are 0 or 255."""
    pixels = np.ascontiguousarray(pixels)
    return np.count_nonzero((pixels == 0) | (pixels == 255)) / pixels.size


def psnr(original: Array, marked: Array) -> float:
    """Returns the PSNR in dB. It is capped at 100, since JSON cannot hold infinity."""
    error = cv2.norm(original, marked, cv2.NORM_L2SQR) / original.size
    return min(100.0, 10 * math.log10(np.iinfo(original.dtype).max ** 2 / max(error, 1e-12)))
