"""The signed bounds on what is finer than the seal, so that calm areas cannot be given lettering.

Detail is what a grid of 512 pixels shows and the thumbnail does not. A pattern is finer still, and
shows only as light. Purity says where alpha is wholly clear or wholly opaque. Every array of
detail has brightness first, and then colour.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.geometry import Affine, Box
from readme_jax.imaging.view import FullView
from readme_jax.robust.claim.quantiser import ALPHA_QUANTISER, Quantiser

DETAIL_SIDE = 512
AREAS, BLOCKS = 4, 32  # along a side: an area has one bound, which each calm block in it must meet
BOUNDS = np.array([[1.6, 4, 9, np.inf], [1.2, 2.8, 5.5, np.inf]])  # root mean squares, in levels
UNBOUNDED = BOUNDS.shape[1] - 1  # the last class
# What a copy may reach: sharpening scales the detail, and the mark and JPEG add their own.
LIMITS = np.array([[1.5], [1.2]]) * BOUNDS + [[4], [1.3]]

PATTERN_SIDE = 128
# The levels by which a pattern may brighten a place: anywhere, and for each level of detail there.
# Grain, stars and print all leave some detail, and a checkerboard leaves none. The larger the
# picture, the less they leave. On the training photos, sharpened copies reached 0.8 of this.
PATTERN_ANYWHERE, PATTERN_BY_DETAIL, PATTERN_BY_SIZE = 4.5, 1.1, 0.25
SIGNER_SHARE = 0.75  # of what is allowed; a picture that holds more is signed with no bound there
TONES = np.linspace(0, 255, 9)  # the levels at which a halftone's usual pattern is measured


def detail_of(brightness: Array, colour: Array) -> Array:
    """`(2, 32, 32)`, from brightness at 512×512 and from Cb and Cr at 256×256."""
    return np.sqrt([_finest_power(brightness), _finest_power(colour).sum(2)])


def _finest_power(plane: Array) -> Array:
    """In each block, of what a grid four times as coarse would miss."""
    side = len(plane)
    coarse = resize(resize(plane, (side // 2,) * 2), (side // 4,) * 2)
    rest = plane - cv2.resize(coarse, (side, side), interpolation=cv2.INTER_LINEAR)
    return resize(rest * rest, (BLOCKS, BLOCKS))


def calm_blocks(quantiser: Quantiser, bins: Array) -> Array:
    """`(32, 32)`: the blocks in which the thumbnail's finest differences are all in bin 0."""
    side = quantiser.side // 2
    finest = np.asarray(bins[: 3 * side**2].reshape(3, side, side).any(0), np.float32)
    return resize(cv2.dilate(finest, np.ones((3, 3))), (BLOCKS, BLOCKS)) == 0


def classes_of(detail: Array) -> Array:
    """The least bound that each of `(2, n, n)` values meets."""
    return np.array(list(map(np.searchsorted, BOUNDS, detail)))


def most_by_area(blocks: Array) -> Array:
    """`(..., 4, 4)`: the largest value in each area of a square quantiser."""
    step = blocks.shape[-1] // AREAS
    return np.asarray(blocks.reshape(*blocks.shape[:-2], AREAS, step, AREAS, step).max((-3, -1)))


def enlarged(values: Array, side: int) -> Array:
    """Repeats a square grid's values to fill a finer one."""
    step = side // values.shape[-1]
    return values.repeat(step, -2).repeat(step, -1)


def limits_of(classes: Array, table: Array = LIMITS) -> Array:
    """`(2, 32, 32)`: each block's entry in the table, from classes of areas or of blocks."""
    return enlarged(np.take_along_axis(table[:, None], classes, 2), BLOCKS)


def pattern_excess(full: FullView, placement: Affine, detail: Array, plain: Array) -> Array:
    """`(128, 128)`, above 1 where a fine pattern makes the picture look other than its levels.

    Args:
        detail: `(2, 32, 32)`, as much as the signed picture is known to have had.
        plain: `(32, 32)`, true where it had next to none. Elsewhere, a pattern that is the same
            wherever the tone is the same is a halftone's, which shows nothing new.
    """
    pattern = full.on_grid(full.pattern, placement, PATTERN_SIDE)
    finer = (np.prod(full.size) / DETAIL_SIDE**2) ** PATTERN_BY_SIZE
    allowed = PATTERN_ANYWHERE + PATTERN_BY_DETAIL * finer * enlarged(detail.sum(0), PATTERN_SIDE)

    def excess_of(levels: Array) -> Array:
        """A lone spark, such as a street lamp, is averaged with the places around it."""
        return cv2.blur(np.maximum.reduce(cv2.split(levels)) / allowed, (3, 3))

    excess = excess_of(pattern)
    if excess.max() <= SIGNER_SHARE:
        return excess
    levels = full.on_grid(full.levels, placement, PATTERN_SIDE)
    usual = np.dstack([_usual_pattern(pattern[..., n], levels[..., n]) for n in range(3)])
    unusual = excess_of(np.abs(pattern - usual).astype(np.float32))
    halftone = unusual.max() < excess.max()
    return np.where(enlarged(plain, PATTERN_SIDE) | ~halftone, excess, unusual)


def _usual_pattern(pattern: Array, levels: Array) -> Array:
    """For one channel, the median pattern among places of about the same level."""
    nearest = np.rint(levels / TONES[1])
    groups = [nearest == tone for tone in np.unique(nearest)]
    tones, usual = ([np.median(each[group]) for group in groups] for each in (levels, pattern))
    return np.interp(levels, [-1, *tones, 256], [0, *usual, 0])


PURE, MOST_IMPURE = 1, 6  # levels from 0 or 255: as signed, and after resizing or lossy coding
OPAQUE_BIN = round(255 / ALPHA_QUANTISER.parts[0].step)


def impurity(alpha: Array, box: Box, bins: Array) -> Array:
    """`(32, 32)`: how far any pixel strays, in each block that the bins show as clear or opaque."""
    most = least = alpha
    for axis, (start, end) in enumerate((box[1::2], box[::2])):
        cuts = np.linspace(start, end, BLOCKS, endpoint=False).clip(0, alpha.shape[axis] - 1)
        most = np.maximum.reduceat(most, cuts.astype(int), axis)
        least = np.minimum.reduceat(least, cuts.astype(int), axis)
    return np.select([clear_blocks(bins), _flat_blocks(bins, OPAQUE_BIN)], [most, 255 - least])


def clear_blocks(bins: Array) -> Array:
    """`(32, 32)`: the blocks that the alpha seal's bins show as clear."""
    return _flat_blocks(bins, 0)


def _flat_blocks(bins: Array, mean_bin: int) -> Array:
    edges = np.asarray(bins[: 3 * BLOCKS**2].reshape(3, BLOCKS, BLOCKS).any(0), np.uint8)
    means = enlarged(bins[-((BLOCKS // 2) ** 2) :].reshape(BLOCKS // 2, -1), BLOCKS)
    return (means == mean_bin) & (cv2.dilate(edges, np.ones((3, 3))) == 0)


def pure_areas(strays: Array) -> Array:
    """`(4, 4)`."""
    return most_by_area(strays) <= PURE
