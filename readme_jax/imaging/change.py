"""Adding a change, made on the frame, to a picture's own pixels. They are never resampled."""

import math
from dataclasses import replace

import cv2
import numpy as np

from readme_jax.imaging.colour import to_srgb, transform
from readme_jax.imaging.frame import FRAME, Array
from readme_jax.imaging.picture import Picture, eight_bit
from readme_jax.timing import stage

STRIP = 32  # rows at a time, to stay in the cache
FINEST_BITS = 3  # a change is carried in eighths of a grey level, where they fit a byte
BAYER = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]], np.uint8)
PROBE_SIDE, PROBE_STEP = 256, 8
RARELY_CLIPPED = 0.01  # of the samples: too few to be worth allowing for
OFTEN_CLIPPED = 0.05  # and so many that what JPEG clips moves the seal
# Which way each channel goes to brighten. Lab's colour channels stay as they are.
BRIGHTER = {"L": (1,), "RGB": (1, 1, 1), "CMYK": (-1, -1, -1, -1), "LAB": (1, 0, 0)}


@stage("add the mark")
def add_change(picture: Picture, change: Array, dither: bool = True) -> Picture:
    """`change` is a square of brightness, or `(1024, 1024, 3)` of RGB, in sRGB grey levels.

    Without dither, a change of less than half a level would round to nothing.
    """
    height, width, channels = picture.pixels.shape
    if change.ndim == 2:
        change = compensated(change, picture)
    peak = cv2.norm(change, cv2.NORM_INF)
    bits = int(np.clip(math.log2(119 / max(peak, 1)), 0, FINEST_BITS))
    coded = cv2.addWeighted(change, 1 << bits, change, 0, 128, dtype=cv2.CV_8U)
    smooth = change.ndim == 2 and min(width, height) >= FRAME
    if smooth and len(coded) < FRAME:  # straight lines between so few samples would dim the mark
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
    """Adds signed bytes to each channel. Only two signed arrays add quickly without wrapping."""
    signed = np.bitwise_xor(rgb, np.uint8(128), out=result).view(np.int8)
    cv2.add(signed, cv2.cvtColor(levels, cv2.COLOR_GRAY2RGB).view(np.int8), dst=signed)
    result ^= np.uint8(128)


def compensated(change: Array, picture: Picture) -> Array:
    """Allows for what one of the picture's own levels buys."""
    return scaled(change, gains_for(picture))


def scaled(change: Array, gains: tuple[Array, Array] | None) -> Array:
    if gains is None:
        return change
    down, up = (cv2.resize(gain, change.shape[::-1]) for gain in gains)
    return np.asarray(cv2.multiply(change, cv2.copyTo(up, (change > 0).view(np.uint8), down)))


def gains_for(picture: Picture) -> tuple[Array, Array] | None:
    """The own levels that buy one of sRGB brightness, down and up; None if always about one.

    That is more than one where a channel is clipped, and anything in another colour space.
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
        shift = tuple(float(way * PROBE_STEP * each) for each in BRIGHTER[picture.mode])
        moved = cv2.add(probe, np.array([*shift, 0, 0, 0][:4])).reshape(*size, -1)
        seen = to_srgb(moved, picture.mode, picture.profile)
        return cv2.cvtColor(seen.astype(np.float32), cv2.COLOR_RGB2GRAY)

    darker, same, brighter = map(brightness, (-1, 0, 1))
    return _gain((same - darker) / PROBE_STEP), _gain((brighter - same) / PROBE_STEP)


def _gain(response: Array) -> Array:
    return 1 / cv2.blur(response, (3, 3)).clip(0.5, 3)


def clipped_share(pixels: Array) -> float:
    pixels = np.ascontiguousarray(pixels)
    return np.count_nonzero((pixels == 0) | (pixels == 255)) / pixels.size


def psnr(original: Array, marked: Array) -> float:
    """In dB. Capped at 100, so that it is always a JSON number."""
    error = cv2.norm(original, marked, cv2.NORM_L2SQR) / original.size
    return min(100.0, 10 * math.log10(np.iinfo(original.dtype).max ** 2 / max(error, 1e-12)))
