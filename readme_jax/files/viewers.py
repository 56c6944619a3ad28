"""Tests whether a viewer that handles colour profiles differently would show another picture.

We convert colours as browsers do. Other viewers ignore a profile, use another part of it, obey one
that browsers refuse, keep 16 bits, or shrink before they convert. Each such rendering must be a
smooth recolouring of ours. The pixels are tested, since no list of suspect profiles is complete.

Renderings are compared in *squares*: the small blocks of pixels that `FullView` averages.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import cv2
import numpy as np

from readme_jax.files.formats import vips
from readme_jax.imaging import colour
from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array
from readme_jax.imaging.light import mean_levels, mean_light
from readme_jax.imaging.picture import Picture, eight_bit
from readme_jax.imaging.view import FullView, on_white

POLYNOMIAL_DEGREE = 4  # the degree of the fit that maps our colours to the other viewer's
RIDGE_WEIGHT = 1e-5  # pulls the fit towards no change, so that it cannot magnify small differences
FITTED_SQUARES = 6000  # the first fit uses this many blocks, evenly spaced over the picture
# After each round of fitting, about this many badly fitted blocks are added to the sample.
REFITTED_SQUARES = 200
FIT_ROUNDS = 3
# Converts RGB to YCbCr, with less weight on colour, which the eye notices less than brightness.
TO_WEIGHTED_YCBCR = TO_YCBCR * [[1], [0.7], [0.7]]

# The error that the fit may have in a block of pixels is the sum of these tolerances.
BASE_TOLERANCE_LEVELS = 10.0
TOLERANCE_PER_PATTERN_LEVEL = 2.0  # per level of brightness that pixel-scale texture adds
ALPHA_TOLERANCE_LEVELS = 30.0  # where the block is half transparent
# The tolerance that is added per level of saturation where a channel is clipped. It is needed
# because many colours outside sRGB clip to the same one.
TOLERANCE_PER_SATURATION_LEVEL = 0.3
SHADOW_TOLERANCE_LEVELS = 6.0  # near black, where a pure gamma curve merges the darkest values

CLIPPED_WITHIN_LEVELS = 10  # a channel within this many levels of 0 or 255 counts as clipped
# Renderings differ only if at least this many blocks are beyond their tolerance. Fewer could not
# form legible text.
MIN_MISSED_SQUARES = 12
# A rendering with less than this share of our contrast is blank or a negative, and counts as a
# different picture.
MIN_CONTRAST_SHARE = 0.3


def viewers_differ(picture: Picture, full: FullView) -> bool:
    """Returns whether some viewer's rendering differs from `full` by more than a recolouring."""
    return any(not _is_recolouring(other, full) for other in _renderings(picture, full))


def _renderings(picture: Picture, full: FullView) -> Iterator[Array]:
    """Yields the picture as each other kind of viewer shows it, averaged over small blocks."""
    pixels, mode, profile = picture.pixels, picture.mode, picture.profile

    def seen(rgb: Array) -> Array:
        return mean_light(on_white(rgb, full.alpha), full.cell)

    # With no usable profile, browsers convert CMYK by a simple formula, while libvips assumes a
    # printing press's profile. Inks that the formula maps to one colour can differ under that
    # profile, so libvips's rendering is tested too.
    if mode == "CMYK" and not colour.transform(mode, profile):
        yield seen(colour.to_srgb(pixels, mode, vips.press_profile()))
    if not profile or mode == "LAB":
        return
    if colour.transform(mode, profile):
        yield seen(colour.to_srgb(pixels, mode, None))
        if full.alpha is None:
            shrunk = mean_levels(eight_bit(pixels), full.cell)
            yield colour.to_srgb(shrunk, mode, profile).astype(np.float32)
    for other in colour.other_readings(mode, profile):
        yield seen(colour.to_srgb(pixels, mode, other))
    if pixels.dtype == np.uint16 and (deep := vips.to_srgb(picture)) is not None:
        yield seen(deep)


def _is_recolouring(other: Array, full: FullView) -> bool:
    """Returns whether one polynomial maps our colours to `other`'s in nearly every pixel block."""
    ours = full.levels + full.pattern
    before, after = (each.reshape(-1, 3) / np.float32(127.5) - 1 for each in (ours, other))
    sample = np.linspace(0, len(before) - 1, FITTED_SQUARES).astype(int)
    spread = np.cov(before[sample].mean(1), after[sample].mean(1))
    if spread[0, 1] < MIN_CONTRAST_SHARE * (spread[0, 0] - (BASE_TOLERANCE_LEVELS / 127.5) ** 2):
        return False
    tolerance = _tolerances(full).reshape(-1, 1) / np.float32(127.5)
    change = cv2.transform((after - before)[None], TO_WEIGHTED_YCBCR)[0]
    if len(_misses(change, tolerance)) < MIN_MISSED_SQUARES:
        return True
    terms = _powers(before)
    for _ in range(FIT_ROUNDS):
        chosen = terms[:, sample].astype(np.float64)
        weighted = chosen * (tolerance.min() / tolerance[sample, 0]) ** 2
        ridge = RIDGE_WEIGHT * weighted[0].sum() * np.eye(len(terms))
        fit = np.linalg.solve(weighted @ chosen.T + ridge, weighted @ change[sample])
        misses = _misses(change - terms.T @ fit.astype(np.float32), tolerance)
        if len(misses) < MIN_MISSED_SQUARES:
            return True
        # A rare colour may miss only because the sample lacked it, so add some misses and refit.
        sample = np.r_[sample, misses[:: 1 + len(misses) // REFITTED_SQUARES]]
    return False


def _misses(errors: Array, tolerance: Array) -> Array:
    """Returns the indices of the pixel blocks whose error exceeds the tolerance in any channel."""
    beyond = np.abs(errors) > tolerance
    return np.flatnonzero(beyond[:, 0] | beyond[:, 1] | beyond[:, 2])


def _tolerances(full: FullView) -> Array:
    """Returns, for each block of pixels, the error in levels that the colour fit may have there."""
    red, green, blue = cv2.split(full.levels)
    most, least = cv2.max(cv2.max(red, green), blue), cv2.min(cv2.min(red, green), blue)
    vivid = np.where(
        (most >= 255 - CLIPPED_WITHIN_LEVELS) | (least <= CLIPPED_WITHIN_LEVELS), most - least, 0
    )
    tolerance = BASE_TOLERANCE_LEVELS + TOLERANCE_PER_PATTERN_LEVEL * np.maximum.reduce(
        cv2.split(full.pattern)
    ).clip(0)
    tolerance += TOLERANCE_PER_SATURATION_LEVEL * cv2.dilate(
        vivid.astype(np.float32), np.ones((3, 3))
    )
    tolerance += SHADOW_TOLERANCE_LEVELS * (most <= CLIPPED_WITHIN_LEVELS)
    if full.alpha is not None:
        opacity = mean_levels(full.alpha, full.cell) / np.float32(255)
        tolerance += ALPHA_TOLERANCE_LEVELS * 4 * opacity * (1 - opacity)
    return np.asarray(tolerance, np.float32)


def _powers(colours: Array) -> Array:
    """Returns the polynomial's terms, `(terms, n)`, for `(n, 3)` colours.

    The terms are 1 and every product of up to `POLYNOMIAL_DEGREE` channels.
    """
    channels = np.ascontiguousarray(colours.T)
    products: dict[tuple[int, ...], Array] = {(): np.ones(len(colours), np.float32)}
    for degree in range(1, POLYNOMIAL_DEGREE + 1):
        for chosen in combinations_with_replacement(range(3), degree):
            products[chosen] = products[chosen[:-1]] * channels[chosen[-1]]
    return np.stack(list(products.values()))
