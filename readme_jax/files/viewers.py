"""Whether another viewer would show another picture, by treating its colours in another way.

We convert as browsers do. Other viewers ignore a profile, use another part of it, obey one that
browsers refuse, keep 16 bits, or shrink before they convert. Each of those renderings must be a
smooth recolouring of ours. The pixels are tested, since no list of suspect profiles is complete.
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

DEGREE = 4  # of the polynomial that takes our colours to the other viewer's
RIDGE = 1e-5  # pulls the fit towards no change, so that it cannot magnify a few levels
FITTED, REFITTED, ROUNDS = 6000, 200, 3  # squares: evenly spaced, and then those that missed
NOTICED = TO_YCBCR * [[1], [0.7], [0.7]]  # the eye notices colour less than brightness
# Levels by which a square may miss the fit: anywhere; for each level of fine pattern in it; where
# it is half transparent; and where its colour is beyond sRGB, which clips many colours to one.
PLAY, PATTERN_PLAY, ALPHA_PLAY, VIVID_PLAY = 10.0, 2.0, 30.0, 0.3
SHADOW_PLAY = 6.0  # and in black, to which a plain gamma crushes the darkest codes
CLIPPED = 10  # levels from either end of a channel
LEAST_SQUARES = 12  # that must miss; fewer could not spell anything
LEAST_CONTRAST = 0.3  # of ours: a rendering with less is blank, or a negative


def viewers_differ(picture: Picture, full: FullView) -> bool:
    """Whether some viewer would show more than a recolouring of `full`."""
    return any(not _is_recolouring(other, full) for other in _renderings(picture, full))


def _renderings(picture: Picture, full: FullView) -> Iterator[Array]:
    """Each is reduced in light to the squares of `full`."""
    pixels, mode, profile = picture.pixels, picture.mode, picture.profile
    if not profile or mode == "LAB":
        return

    def seen(rgb: Array) -> Array:
        return mean_light(on_white(rgb, full.alpha), full.cell)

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
    ours = full.levels + full.pattern
    before, after = (each.reshape(-1, 3) / np.float32(127.5) - 1 for each in (ours, other))
    sample = np.linspace(0, len(before) - 1, FITTED).astype(int)
    spread = np.cov(before[sample].mean(1), after[sample].mean(1))
    if spread[0, 1] < LEAST_CONTRAST * (spread[0, 0] - (PLAY / 127.5) ** 2):
        return False
    play = _play(full).reshape(-1, 1) / np.float32(127.5)
    change = cv2.transform((after - before)[None], NOTICED)[0]
    if len(_misses(change, play)) < LEAST_SQUARES:
        return True
    terms = _powers(before)
    for _ in range(ROUNDS):
        chosen = terms[:, sample].astype(np.float64)
        weighted = chosen * (play.min() / play[sample, 0]) ** 2
        ridge = RIDGE * weighted[0].sum() * np.eye(len(terms))
        fit = np.linalg.solve(weighted @ chosen.T + ridge, weighted @ change[sample])
        misses = _misses(change - terms.T @ fit.astype(np.float32), play)
        if len(misses) < LEAST_SQUARES:
            return True
        # A rare colour may miss only because the sample held none of it.
        sample = np.r_[sample, misses[:: 1 + len(misses) // REFITTED]]
    return False


def _misses(errors: Array, play: Array) -> Array:
    beyond = np.abs(errors) > play
    return np.flatnonzero(beyond[:, 0] | beyond[:, 1] | beyond[:, 2])


def _play(full: FullView) -> Array:
    """For each square, the levels by which it may miss the fit."""
    red, green, blue = cv2.split(full.levels)
    most, least = cv2.max(cv2.max(red, green), blue), cv2.min(cv2.min(red, green), blue)
    vivid = np.where((most >= 255 - CLIPPED) | (least <= CLIPPED), most - least, 0)
    play = PLAY + PATTERN_PLAY * np.maximum.reduce(cv2.split(full.pattern)).clip(0)
    play += VIVID_PLAY * cv2.dilate(vivid.astype(np.float32), np.ones((3, 3)))
    play += SHADOW_PLAY * (most <= CLIPPED)
    if full.alpha is not None:
        opacity = mean_levels(full.alpha, full.cell) / np.float32(255)
        play += ALPHA_PLAY * 4 * opacity * (1 - opacity)
    return np.asarray(play, np.float32)


def _powers(colours: Array) -> Array:
    """`(terms, n)`: every product of up to `DEGREE` channels of `(n, 3)` colours."""
    channels = np.ascontiguousarray(colours.T)
    products: dict[tuple[int, ...], Array] = {(): np.ones(len(colours), np.float32)}
    for degree in range(1, DEGREE + 1):
        for chosen in combinations_with_replacement(range(3), degree):
            products[chosen] = products[chosen[:-1]] * channels[chosen[-1]]
    return np.stack(list(products.values()))
