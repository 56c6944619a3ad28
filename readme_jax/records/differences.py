"""Which differences from the reference are more than resizing and compression can explain.

Each test blurs the difference to one scale. What it allows depends on the reference, which the key
signed, and on how noisy the copy is as a whole, which a forger picks and so is capped.
Every number here is in grey levels or grid pixels, and was set on the training photos.
"""

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.light import TOE
from readme_jax.imaging.view import PALETTE
from readme_jax.records.align import Layer, Pair, blurred


class Test(NamedTuple):
    sigma: float  # of the blur
    calm: float  # allowed anywhere, at a noise of 1
    busy: float  # more, for the root of the detail nearby, which compression smears
    edge: float  # more, for the detail just there, on which resizing filters disagree
    clipped: float  # more, for the detail nearby where a channel is at black or white
    certain: float  # times what is allowed, past which it is an edit


BRIGHTNESS = (
    Test(0.0, 5.0, 4.6, 0.35, 0.3, 2.0),
    Test(1.5, 4.5, 1.1, 0.2, 0.25, 1.3),
    Test(4.0, 3.6, 0.3, 0.12, 0.25, 1.3),
)
COLOUR = (Test(1.0, 3.8, 2.2, 0.3, 0.3, 1.3), Test(3.0, 3.2, 0.7, 0.15, 0.25, 1.3))

DETAIL_SIGMA = 1.5
NEARBY = np.ones((9, 9), np.uint8)  # as far as a JPEG block spreads its errors
CLIPPING = 12  # from black or white, within which ringing is cut off on one side only
BORDER_DETAIL = 16.0  # taken to lie beyond a cut edge, where anything may
USUAL_SHARE = 0.146  # of the finest test's allowance that JPEG 50 takes at its upper quartile
NOISE_CAP = 1.5  # no copy that is noisier is confirmed: 800 pixels, JPEG 75 and then 50, has 1.3
NOISE_CEILING = 3.0  # past which noise excuses nothing more
MOST_EDGE_ERROR = 0.6  # as a share of the detail: strong sharpening, or resizing in linear light
GLOW, MOST_GLOW = 6.0, 24.0  # times the detail's variance over its level; and in levels
DOUBT = 0.4  # of the detail nearby: what a rare filter may add, which confirms and proves nothing

# However noisy a copy is, it must keep these thumbnails: sides, bound, and the most at a hard edge.
THUMBNAILS = ((128, 6.0, 12.0), (32, 6.0, 12.0))
THUMBNAIL_EDGE = 0.15


@dataclass(frozen=True)
class Differences:
    certain: Array  # (h, w): an edit
    suspect: Array  # (h, w): more than is allowed, and trimmed to where it is strongest
    noise: float  # 1 for a small picture at JPEG 50
    keeps_thumbnails: bool


class _Detail(NamedTuple):
    there: Array
    nearby: Array
    clipped: Array  # `nearby`, or 0 where no channel is near its end


def differences(pair: Pair, doubt: Array | None = None, shrunk: bool = False) -> Differences:
    """`doubt` is how much more of a gap, at each pixel, would confirm and prove nothing."""
    layers = (pair.brightness, pair.colour)
    gaps = [(layer.copy - layer.signed) * _like(layer.seen, layer.copy) for layer in layers]
    details = _details(pair)
    if shrunk:  # perhaps in linear light, which brightens sparks and fine texture
        glow = np.minimum(GLOW * details[0].nearby ** 2 / (pair.brightness.signed + TOE), MOST_GLOW)
        glow *= blurred(gaps[0], DETAIL_SIGMA) > 0
        doubt = glow if doubt is None else doubt + glow
    noise = _noise(gaps[0], details[0], pair.brightness.seen)
    certain, suspect = (np.zeros(pair.brightness.seen.shape, bool) for _ in range(2))
    for layer, gap, detail, tests in zip(layers, gaps, details, (BRIGHTNESS, COLOUR), strict=True):
        for test in tests:
            more = 0 if doubt is None else blurred(resize(doubt, gap.shape[1::-1]), test.sigma)
            if found := _run(test, _largest(blurred(gap, test.sigma)), detail, layer, noise, more):
                certain |= _stretched(found[0], pair.size)
                suspect |= _stretched(found[1], pair.size)
    kept = all(map(_keeps_thumbnail, gaps, details, THUMBNAILS))
    return Differences(certain, suspect, noise, kept)


def _run(
    test: Test, gap: Array, detail: _Detail, layer: Layer, noise: float, doubt: Array | float
) -> tuple[Array, Array] | None:
    """Where the gap is certain and where it is suspect; None if it is all allowed."""
    scale = 0.55 + 0.45 * min(noise, NOISE_CEILING)  # even a clean copy was resized
    allowed = scale * _compression(test, detail.nearby)
    allowed += test.edge * detail.there + test.clipped * detail.clipped
    if not (beyond := gap > allowed).any():
        return None
    # A fault that strong edges share all over the picture is the platform's, and proves no edit.
    sample = np.s_[::3, ::3]
    there, gaps = (each[sample][layer.seen[sample]] for each in (detail.there, gap))
    edges = there >= max(np.percentile(there, 97), 4) if len(there) else there > 0
    shared = np.percentile(gaps[edges] / there[edges], 75) if edges.any() else 0
    excused = 2 * min(float(shared), MOST_EDGE_ERROR) * detail.there + DOUBT * detail.nearby
    reach = np.ones((2 * round(2 * test.sigma) + 3,) * 2, np.uint8)
    suspect = beyond & (gap >= cv2.dilate(gap, reach) / 2)  # a blurred step is at half on its edge
    return suspect & (gap > test.certain * allowed + excused + doubt), suspect


def _compression(test: Test, nearby: Array) -> Array:
    return test.calm + test.busy * np.sqrt(nearby)


def _details(pair: Pair) -> tuple[_Detail, _Detail]:
    """Errors leak between brightness and colour, when a decoder clips red, green or blue."""
    light, colour = pair.brightness, pair.colour
    coarse = colour.seen.shape[1], colour.seen.shape[0]
    of_light, of_colour = _detail(light.signed), _detail(colour.signed)
    planes = np.dstack([light.signed, cv2.resize(colour.signed, pair.size)])
    rgb = cv2.cvtColor(cv2.convertScaleAbs(planes), cv2.COLOR_YCrCb2RGB)
    clipped = cv2.bitwise_not(cv2.inRange(rgb, np.full(3, CLIPPING), np.full(3, 255 - CLIPPING)))
    return (
        _around(of_light + 0.5 * cv2.resize(of_colour, pair.size), clipped, light.seen),
        _around(of_colour + 0.1 * resize(of_light, coarse), resize(clipped, coarse), colour.seen),
    )


def _detail(planes: Array) -> Array:
    fine = np.square(planes - blurred(planes, DETAIL_SIGMA))
    return np.sqrt(blurred(fine if fine.ndim == 2 else fine[..., 0] + fine[..., 1], DETAIL_SIGMA))


def _around(there: Array, clipped: Array, seen: Array) -> _Detail:
    nearby = cv2.dilate(np.where(seen, there, np.maximum(there, BORDER_DETAIL)), NEARBY)
    return _Detail(there, nearby, nearby * (cv2.dilate(clipped, NEARBY) > 0))


def _noise(gap: Array, detail: _Detail, seen: Array) -> float:
    """Judged where there is detail, since a blank area survives any compression."""
    sample = np.s_[::3, ::3]
    gaps, nearby = (each[sample][seen[sample]] for each in (gap, detail.nearby))
    shares, textured = np.abs(gaps) / _compression(BRIGHTNESS[0], nearby), nearby > 0.5
    shares = shares[textured] if textured.sum() > 0.02 * len(shares) else shares
    return float(np.percentile(shares, 75)) / USUAL_SHARE if len(shares) else 0.0


def _keeps_thumbnail(gap: Array, detail: _Detail, bounds: tuple[int, float, float]) -> bool:
    side, least, most = bounds
    hard = resize(detail.there + detail.clipped, (side, side))
    allowed = np.minimum(least + THUMBNAIL_EDGE * hard, most)
    return bool((_largest(resize(gap, (side, side))) <= allowed).all())


def _largest(gap: Array) -> Array:
    gap = np.abs(gap)
    return gap if gap.ndim == 2 else np.maximum(gap[..., 0], gap[..., 1])


def _like(mask: Array, planes: Array) -> Array:
    return mask if planes.ndim == 2 else mask[..., None]


def _stretched(mask: Array, size: tuple[int, int]) -> Array:
    return cv2.resize(mask.view(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT).view(bool)


PALETTE_STEP = 8  # levels to a side of the cubes in which colours are looked up
PALETTE_REACH = np.ones(
    (5, 5), np.uint8
)  # the reference is softer than the pixels that were mapped


def palette_error(reference: Array, copy: Array, size: tuple[int, int]) -> Array:
    """On a grid of `size`: how far the reference's colours lie from the copy's commonest."""
    colours, counts = np.unique(copy[::3, ::3] @ (1 << 16, 1 << 8, 1), return_counts=True)
    palette = colours[np.argsort(-counts)[:PALETTE], None] >> (16, 8, 0) & 255
    centres = (
        np.indices((256 // PALETTE_STEP,) * 3).reshape(3, -1).T * PALETTE_STEP + PALETTE_STEP // 2
    )
    squares = np.min([np.square(centres - colour).sum(1) for colour in palette], 0)
    distances = np.sqrt(squares, dtype=np.float32).reshape((256 // PALETTE_STEP,) * 3)
    red, green, blue = cv2.split(
        cv2.resize(reference, size, interpolation=cv2.INTER_AREA) // PALETTE_STEP
    )
    return cv2.dilate(distances[red, green, blue], PALETTE_REACH)
