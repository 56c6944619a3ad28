"""Finding differences between a copy and its reference that resizing and compression don't explain.

The reference is the small JPEG in the signer's record. Each test blurs the difference by one sigma,
and tolerates more where the reference has detail. It also tolerates more in a noisy copy, but only
up to a cap, since a forger can add noise. Numbers are in grey levels or in pixels of the compared
images, and were tuned on the training photos.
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
    """One test of the difference image: a blur, and the terms that add up to its tolerance."""

    sigma: float  # of the Gaussian blur that is applied to the difference
    calm: float  # the constant term, in levels, for a copy as noisy as JPEG quality 50
    busy: float  # multiplies the square root of the detail nearby, which compression smears
    edge: float  # multiplies the detail at the pixel, on which resizing filters disagree
    clipped: float  # multiplies the detail nearby, where a channel is near black or white
    certain: float  # a difference above `certain * tolerance` counts as an edit


BRIGHTNESS = (
    Test(0.0, 5.0, 4.6, 0.35, 0.3, 2.0),
    Test(1.5, 4.5, 1.1, 0.2, 0.25, 1.3),
    Test(4.0, 3.6, 0.3, 0.12, 0.25, 1.3),
)
COLOUR = (Test(1.0, 3.8, 2.2, 0.3, 0.3, 1.3), Test(3.0, 3.2, 0.7, 0.15, 0.25, 1.3))

DETAIL_SIGMA = 1.5
NEARBY = np.ones((9, 9), np.uint8)  # as far as a JPEG block spreads its errors
# Within this many levels of black or white, ringing is clipped on one side only. That shifts the
# local mean, so the tests tolerate more there.
CLIPPING_LEVELS = 12
# The amount of detail, in levels, that is assumed beyond a cropped edge, where the content is
# unknown.
BORDER_DETAIL = 16.0
# The 75th percentile of `error / tolerance` in the unblurred brightness test, for a copy at JPEG
# quality 50. Noise is measured relative to this, so such a copy has a noise of 1.
JPEG_50_SHARE = 0.146
# A copy with more noise than this is never confirmed. For comparison, an 800-pixel copy that was
# saved at JPEG quality 75 and then at 50 has a noise of 1.3.
MAX_CONFIRMED_NOISE = 1.5
MAX_EXCUSING_NOISE = 3.0  # the tolerances grow with the copy's noise only up to this value
# The largest error at an edge, as a share of the detail there, that strong sharpening or resizing
# in linear light is assumed to cause.
MAX_EDGE_ERROR_SHARE = 0.6
# Resizing in linear light brightens fine texture. The brightening that is tolerated for it is
# `GLOW_FACTOR * variance / level`.
GLOW_FACTOR = 6.0
MAX_GLOW_LEVELS = 24.0
# An unusual resizing filter can cause an error of this share of the nearby detail. So a difference
# must be larger by that much before it counts as an edit, and not merely as suspect.
RARE_FILTER_SHARE = 0.4

# However noisy a copy is, it must match the reference when both are reduced to thumbnails. There is
# one entry for brightness and one for colour. Each is the thumbnail's side, the tolerance in levels
# in a smooth area, and the largest tolerance at a sharp edge.
THUMBNAILS = ((128, 6.0, 12.0), (32, 6.0, 12.0))
THUMBNAIL_EDGE_SHARE = 0.15

# The alignment error that is expected in a piece that was located by feature matching.
MISPLACED_GRID_PIXELS = 0.3
# To find each pixel's nearest palette colour quickly, a lookup table is built over RGB space. This
# is the table's step along each channel, in levels.
PALETTE_STEP = 8
# The palette's error is dilated by this kernel, because the reference is more blurred than the
# pixels that were mapped to the palette.
PALETTE_REACH = np.ones((5, 5), np.uint8)


@dataclass(frozen=True)
class Differences:
    """Where the copy differs from the reference, and how noisy it is elsewhere."""

    certain: Array  # (h, w): the difference is large enough to prove an edit
    suspect: Array  # (h, w): it is more than is allowed
    # The copy's noise, on a scale where 1 is usual for a small picture saved at JPEG quality 50.
    noise: float
    keeps_thumbnails: bool


class _Detail(NamedTuple):
    """The reference's fine detail at each pixel, as a root mean square in levels."""

    there: Array
    nearby: Array
    clipped: Array  # the same as `nearby` where a channel is near black or white, and else 0


def differences(pair: Pair, doubt: Array | None = None, shrunk: bool = False) -> Differences:
    """Returns where the aligned copy differs from the reference by more than the tolerances.

    Args:
        doubt: for each pixel, the levels that are added to the threshold for a certain edit. The
            threshold for a suspect pixel stays the same.
        shrunk: whether the copy is smaller than the signed picture.
    """
    layers = (pair.brightness, pair.colour)
    gaps = [(layer.copy - layer.signed) * _like(layer.seen, layer.copy) for layer in layers]
    details = _details(pair)
    if shrunk:  # it may have been resized in linear light, which brightens fine texture
        glow = np.minimum(
            GLOW_FACTOR * details[0].nearby ** 2 / (pair.brightness.signed + TOE), MAX_GLOW_LEVELS
        )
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
    """Returns masks of the certain and the suspect pixels, or None if no pixel is suspect."""
    # The tolerance grows with the copy's noise. Even with no noise it is 55% of its value at JPEG
    # quality 50, to allow for the errors of resizing.
    scale = 0.55 + 0.45 * min(noise, MAX_EXCUSING_NOISE)
    allowed = scale * _compression(test, detail.nearby)
    allowed += test.edge * detail.there + test.clipped * detail.clipped
    if not (beyond := gap > allowed).any():
        return None
    # An error that most strong edges share comes from a resizing or sharpening filter. It is
    # measured here, and added to the threshold for a certain edit.
    sample = np.s_[::3, ::3]
    there, gaps = (each[sample][layer.seen[sample]] for each in (detail.there, gap))
    edges = there >= max(np.percentile(there, 97), 4) if len(there) else there > 0
    shared = np.percentile(gaps[edges] / there[edges], 75) if edges.any() else 0
    excused = (
        2 * min(float(shared), MAX_EDGE_ERROR_SHARE) * detail.there
        + RARE_FILTER_SHARE * detail.nearby
    )
    reach = np.ones((2 * round(2 * test.sigma) + 3,) * 2, np.uint8)
    # Blurring spreads an edit. Its true edge is where the difference falls to half of its peak.
    suspect = beyond & (gap >= cv2.dilate(gap, reach) / 2)
    return suspect & (gap > test.certain * allowed + excused + doubt), suspect


def _compression(test: Test, nearby: Array) -> Array:
    """Returns the error that JPEG quality 50 may leave after the test's blur, given the detail."""
    return test.calm + test.busy * np.sqrt(nearby)


def _details(pair: Pair) -> tuple[_Detail, _Detail]:
    """Returns the detail in brightness and in colour.

    Each includes a little of the other, because a decoder that clips red, green or blue moves both.
    """
    light, colour = pair.brightness, pair.colour
    coarse = colour.seen.shape[1], colour.seen.shape[0]
    of_light, of_colour = _detail(light.signed), _detail(colour.signed)
    planes = np.dstack([light.signed, cv2.resize(colour.signed, pair.size)])
    rgb = cv2.cvtColor(cv2.convertScaleAbs(planes), cv2.COLOR_YCrCb2RGB)
    clipped = cv2.bitwise_not(
        cv2.inRange(rgb, np.full(3, CLIPPING_LEVELS), np.full(3, 255 - CLIPPING_LEVELS))
    )
    return (
        _around(of_light + 0.5 * cv2.resize(of_colour, pair.size), clipped, light.seen),
        _around(of_colour + 0.1 * resize(of_light, coarse), resize(clipped, coarse), colour.seen),
    )


def _detail(planes: Array) -> Array:
    """Returns the local root mean square of what a small blur removes."""
    fine = np.square(planes - blurred(planes, DETAIL_SIGMA))
    return np.sqrt(blurred(fine if fine.ndim == 2 else fine[..., 0] + fine[..., 1], DETAIL_SIGMA))


def _around(there: Array, clipped: Array, seen: Array) -> _Detail:
    """Spreads the detail to the pixels around it, as compression spreads its errors."""
    nearby = cv2.dilate(np.where(seen, there, np.maximum(there, BORDER_DETAIL)), NEARBY)
    return _Detail(there, nearby, nearby * (cv2.dilate(clipped, NEARBY) > 0))


def _noise(gap: Array, detail: _Detail, seen: Array) -> float:
    """Returns the copy's noise, where 1 is usual for JPEG 50.

    It is measured only where there is detail, since a blank area survives any compression.
    """
    sample = np.s_[::3, ::3]
    gaps, nearby = (each[sample][seen[sample]] for each in (gap, detail.nearby))
    shares, textured = np.abs(gaps) / _compression(BRIGHTNESS[0], nearby), nearby > 0.5
    shares = shares[textured] if textured.sum() > 0.02 * len(shares) else shares
    return float(np.percentile(shares, 75)) / JPEG_50_SHARE if len(shares) else 0.0


def _keeps_thumbnail(gap: Array, detail: _Detail, bounds: tuple[int, float, float]) -> bool:
    """Whether the difference, reduced to a thumbnail, is within its tolerance at every pixel."""
    side, least, most = bounds
    hard = resize(detail.there + detail.clipped, (side, side))
    allowed = np.minimum(least + THUMBNAIL_EDGE_SHARE * hard, most)
    return bool((_largest(resize(gap, (side, side))) <= allowed).all())


def _largest(gap: Array) -> Array:
    """Returns the absolute difference, and for colour the larger of its two components."""
    gap = np.abs(gap)
    return gap if gap.ndim == 2 else np.maximum(gap[..., 0], gap[..., 1])


def _like(mask: Array, planes: Array) -> Array:
    """Gives a mask a channel axis if the planes have one."""
    return mask if planes.ndim == 2 else mask[..., None]


def _stretched(mask: Array, size: tuple[int, int]) -> Array:
    return cv2.resize(mask.view(np.uint8), size, interpolation=cv2.INTER_NEAREST_EXACT).view(bool)


def misplacement_error(pair: Pair) -> Array:
    """Returns, for each pixel, the difference that a slight error of alignment would cause."""
    steps = cv2.morphologyEx(pair.brightness.signed, cv2.MORPH_GRADIENT, np.ones((3, 3), np.uint8))
    return np.asarray(MISPLACED_GRID_PIXELS / 2 * steps)


def palette_error(reference: Array, copy: Array, size: tuple[int, int]) -> Array:
    """Returns the distance from each pixel of the reference to the copy's nearest palette colour.

    Reducing a picture to that palette would cause an error of that many levels. The result is an
    image of the given `size`.
    """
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
