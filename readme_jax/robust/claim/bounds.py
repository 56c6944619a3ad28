"""Signed limits on detail too fine for the signed thumbnail, so that added text is detected.

Three things are bounded:

- *Detail* is what a 512-pixel grid shows and the signed thumbnail does not. Every array of
  detail has brightness first, and then colour.
- A *pattern* is finer still, such as a one-pixel checkerboard. It makes an area look brighter
  than the mean of its pixel values.
- *Purity* says where alpha is wholly clear or wholly opaque.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.geometry import Box, Placement
from readme_jax.imaging.view import FullView
from readme_jax.robust.claim.quantiser import ALPHA_QUANTISER, Quantiser

DETAIL_SIDE = 512  # the picture is resized to a square of this side to measure its fine detail
# The picture is divided into AREAS × AREAS areas. The signer signs a bound on fine detail for each.
AREAS = 4
# Detail is measured in BLOCKS × BLOCKS blocks. A block in which the signed thumbnail shows no edge
# must meet the bound of the area that it lies in.
BLOCKS = 32
# The four bounds on fine detail that the signer can choose for an area, as a root mean square in
# grey levels. A bound's index is called its class. The first row is for brightness, and the second
# for colour.
BOUNDS = np.array([[1.6, 4, 9, np.inf], [1.2, 2.8, 5.5, np.inf]])
# The index of the infinite bound, which allows any amount of detail.
UNBOUNDED = BOUNDS.shape[1] - 1
# The most fine detail that the verifier accepts for each entry of `BOUNDS`. It is above the signed
# bound, because sharpening multiplies detail, and the watermark and JPEG add some of their own.
LIMITS = np.array([[1.5], [1.2]]) * BOUNDS + [[4], [1.3]]

# Pixel-scale texture, such as a halftone, is called a pattern here. It is measured by how much it
# brightens the picture, on a square grid of this side.
PATTERN_SIDE = 128
# Pixel-scale texture may brighten an area by `base + per_level * detail` grey levels. The allowance
# grows with coarser detail because real grain, stars and print come with such detail, while a
# forger's one-pixel checkerboard does not. Sharpened training photos reached 0.8 of the allowance.
PATTERN_BASE_LEVELS = 4.5
PATTERN_PER_DETAIL_LEVEL = 1.1
# The exponent in `pixel_count ** exponent`, which scales how much pixel-scale texture each level of
# detail allows. In a larger picture, the same grain leaves less detail after resizing to 512
# pixels.
PATTERN_SIZE_EXPONENT = 0.25
# The signer sets no bound on an area whose pixel-scale texture is already above this share of what
# the verifier would accept, since honest copies could exceed the bound.
SIGNER_SHARE = 0.75
# A halftone print looks brighter than its mean level, by an amount that depends on that level. The
# amount is estimated at each of these grey levels.
TONE_LEVELS = np.linspace(0, 255, 9)

# How far alpha may be from 0 or 255 in a block that counts as wholly clear or wholly opaque.
PURE_ALPHA_LEVELS = 1  # when it is signed
MOST_IMPURE = 6  # in a copy, after resizing or lossy coding
# The quantisation bin of a mean alpha of 255, in the signed thumbnail of the alpha channel.
OPAQUE_BIN = round(255 / ALPHA_QUANTISER.parts[0].step)


def detail_of(brightness: Array, colour: Array) -> Array:
    """Returns `(2, 32, 32)`: each block's RMS fine detail in brightness and in colour, in levels.

    Args:
        brightness: `(512, 512)` grey levels.
        colour: `(256, 256, 2)`, Cb and Cr.
    """
    return np.sqrt([_finest_power(brightness), _finest_power(colour).sum(2)])


def _finest_power(plane: Array) -> Array:
    """Returns, for each of 32×32 blocks, the mean square of what shrinking by four would lose."""
    side = len(plane)
    coarse = resize(resize(plane, (side // 2,) * 2), (side // 4,) * 2)
    rest = plane - cv2.resize(coarse, (side, side), interpolation=cv2.INTER_LINEAR)
    return resize(rest * rest, (BLOCKS, BLOCKS))


def calm_blocks(quantiser: Quantiser, bins: Array) -> Array:
    """Returns a `(32, 32)` mask of the blocks where the signed thumbnail shows no edge.

    In and around such a block, all the finest Haar differences of brightness are quantised to zero.
    `bins` holds the quantised value of each of the thumbnail's Haar coefficients.
    """
    side = quantiser.side // 2
    finest = np.asarray(bins[: 3 * side**2].reshape(3, side, side).any(0), np.float32)
    return resize(cv2.dilate(finest, np.ones((3, 3))), (BLOCKS, BLOCKS)) == 0


def classes_of(detail: Array) -> Array:
    """Returns, for `(2, n, n)` values of detail, the index of the lowest bound that each meets."""
    return np.array(list(map(np.searchsorted, BOUNDS, detail)))


def most_by_area(blocks: Array) -> Array:
    """Returns `(..., 4, 4)`: the largest value in each area of a square `(..., n, n)` grid."""
    step = blocks.shape[-1] // AREAS
    return np.asarray(blocks.reshape(*blocks.shape[:-2], AREAS, step, AREAS, step).max((-3, -1)))


def enlarged(values: Array, side: int) -> Array:
    """Enlarges a `(..., n, n)` grid to `(..., side, side)` by repeating each value."""
    step = side // values.shape[-1]
    return values.repeat(step, -2).repeat(step, -1)


def limits_of(classes: Array, table: Array = LIMITS) -> Array:
    """Returns `(2, 32, 32)`: the limit on each block's fine detail, in brightness and in colour.

    `classes` holds column indices into `table`. It is `(2, 4, 4)` with an index for each area, or
    `(2, 32, 32)` with one for each block.
    """
    return enlarged(np.take_along_axis(table[:, None], classes, 2), BLOCKS)


def pattern_excess(full: FullView, placement: Placement, detail: Array, plain: Array) -> Array:
    """Returns `(128, 128)`: the strength of pixel-scale texture, as a multiple of what is allowed.

    Such a *pattern*, for example a one-pixel checkerboard, could show text that no thumbnail sees.

    Args:
        full: The picture at full resolution.
        placement: The map from the signed picture, as a unit square, to its pixels.
        detail: `(2, 32, 32)`, the detail that the signed picture is known to have had. More detail
            allows a stronger pattern.
        plain: `(32, 32)`, true where the signed picture had almost no detail. In the other blocks,
            texture that depends only on the grey level is not counted, because a halftone print has
            such texture.
    """
    pattern = full.on_grid(full.pattern, placement, PATTERN_SIDE)
    finer = (np.prod(full.size) / DETAIL_SIDE**2) ** PATTERN_SIZE_EXPONENT
    allowed = PATTERN_BASE_LEVELS + PATTERN_PER_DETAIL_LEVEL * finer * enlarged(
        detail.sum(0), PATTERN_SIDE
    )

    def excess_of(levels: Array) -> Array:
        """Divides by the allowance, and blurs so that a lone point of light does not count."""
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
    """Returns the pixel-scale texture that a halftone print would have at each place of a channel.

    A halftone's texture depends only on the tone. So the estimate is the median of the measured
    texture, `pattern`, over the places with about the same value in `levels`.
    """
    nearest = np.rint(levels / TONE_LEVELS[1])
    groups = [nearest == tone for tone in np.unique(nearest)]
    tones, usual = ([np.median(each[group]) for group in groups] for each in (levels, pattern))
    return np.interp(levels, [-1, *tones, 256], [0, *usual, 0])


def impurity(alpha: Array, box: Box, bins: Array) -> Array:
    """Returns `(32, 32)`: how far alpha is from 0 in clear blocks, and from 255 in opaque ones.

    Each value is that of the block's worst pixel. Blocks that are neither clear nor opaque get 0.

    Args:
        alpha: `(height, width)`, from 0 to 255.
        box: Where the signed picture lies in it.
        bins: The signed, quantised thumbnail of alpha. It says which blocks are clear or opaque.
    """
    most = least = alpha
    for axis, (start, end) in enumerate((box[1::2], box[::2])):
        cuts = np.linspace(start, end, BLOCKS, endpoint=False).clip(0, alpha.shape[axis] - 1)
        most = np.maximum.reduceat(most, cuts.astype(int), axis)
        least = np.minimum.reduceat(least, cuts.astype(int), axis)
    return np.select([clear_blocks(bins), _flat_blocks(bins, OPAQUE_BIN)], [most, 255 - least])


def clear_blocks(bins: Array) -> Array:
    """Returns a `(32, 32)` mask of the blocks that are transparent in the signed alpha `bins`."""
    return _flat_blocks(bins, 0)


def _flat_blocks(bins: Array, mean_bin: int) -> Array:
    """Returns a `(32, 32)` mask of the blocks of uniform alpha whose mean quantises to `mean_bin`.

    `bins` holds the quantised Haar coefficients of the alpha channel's thumbnail.
    """
    edges = np.asarray(bins[: 3 * BLOCKS**2].reshape(3, BLOCKS, BLOCKS).any(0), np.uint8)
    means = enlarged(bins[-((BLOCKS // 2) ** 2) :].reshape(BLOCKS // 2, -1), BLOCKS)
    return (means == mean_bin) & (cv2.dilate(edges, np.ones((3, 3))) == 0)


def pure_areas(strays: Array) -> Array:
    """Returns a `(4, 4)` mask of the areas whose clear and opaque blocks have no stray alpha.

    `strays` is the result of `impurity`: how far each such block's alpha is from 0 or 255.
    """
    return most_by_area(strays) <= PURE_ALPHA_LEVELS
