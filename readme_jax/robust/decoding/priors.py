"""Predicts the bits of a claim from the copy itself, to help decode a weak mark.

A prior is never evidence. It only helps the code to reach a message, which is trusted only if its
signature verifies. No prior depends on today's date, so a picture always decodes the same way.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import extent, overlap
from readme_jax.robust.claim import version2
from readme_jax.robust.claim.bounds import AREAS, BOUNDS, calm_blocks, most_by_area
from readme_jax.robust.claim.fields import BODY_BYTES, as_bits
from readme_jax.robust.claim.planes import Planes
from readme_jax.robust.claim.quantiser import QUANTISERS
from readme_jax.robust.claim.summary import LEVELS, OFFSETS
from readme_jax.robust.decoding.factors import Factor, Independent, Mixture, OneOf
from readme_jax.robust.decoding.message import MESSAGE_BITS
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.mark import clipping
from readme_jax.robust.mark.cells import cells_within

FIELD_NAMES = (
    *("version", "clipped", "transparent", "hint", "time", "width", "height", "source", "record"),
    *("profile", "quantiser", "black", "white", "overall", "busy", "nonce"),
)
_ENDS = np.cumsum(version2.HEADER_WIDTHS)
# The indices of each header field's bits. Up to the height, they are the same in every version.
PLACES = dict(zip(FIELD_NAMES, np.split(np.arange(_ENDS[-1]), _ENDS[:-1]), strict=True))
# Four bits that are almost always 0: an Ed25519 signature ends with a little-endian number that
# is below 2**252 in practice.
SIGNATURE_TOP = MESSAGE_BITS - 8 + np.arange(4)
CLASS_BITS = 2  # the bits that store one area's bound on fine detail
STEP_BITS = 4  # the bits that store one mean in the signed grid of mean colours
LEVEL_BITS = 8  # the bits that store the lowest or the highest mean of one such grid

# Probabilities.
SURE = 0.9999
LIKELY = 0.9
UNEDITED_CHANCE = 0.97  # the probability that the copy is unedited, so predictions from it hold

# The top `ERA_BITS` bits of the signing time count periods (eras) of 2**28 seconds, or eight and a
# half years. The prior expects one of `ERAS`.
ERA_BITS = 8
ERAS = np.arange(6, 16)  # from 2021 to 2106

# The longer sides that cameras, screens and sites commonly give a picture, in pixels.
USUAL_SIDES_PIXELS = (
    *(500, 512, 640, 768, 800, 1000, 1024, 1080, 1200, 1280, 1536, 1600, 1920, 2000, 2048, 2400),
    *(2560, 3000, 3264, 3840, 4000, 4032, 4080, 4096, 4608, 5184, 5472, 5712, 6000, 6240, 8064),
)
SIDE_MULTIPLE_PIXELS = 8  # most other sides are "round": a multiple of this
MAX_ROUND_SIDE_PIXELS = 8192
SIDE_BITS = 14  # nearly every side fits in this many bits
# The probabilities that the signed picture's longer side equals the copy's, is in
# `USUAL_SIDES_PIXELS`, or is a multiple of `SIDE_MULTIPLE_PIXELS`.
SIDE_CHANCES = (0.35, 0.35, 0.2)
# The expected error in the copy's measured width or height. The first value applies if the picture
# fills the copy, and the second if a search had to locate its edges.
SIDE_ERRORS_PIXELS = (0.4, 1.0)

# A copy's means differ from the signed ones by an offset that all cells share, plus noise in each.
OFFSET_DEVIATION_LEVELS = 0.15
# The least and the most that the noise's standard deviation may be, for Y, Cb and Cr.
NOISE_RANGES_LEVELS = ((0.05, 0.25), (0.025, 0.35), (0.025, 0.35))
# Scales the noise almost to zero for a grey picture, whose Cb and Cr have only floating-point
# error.
GREY_NOISE_FACTOR = 5e-14
HYPOTHESES = 128  # how many noisy versions of the copy's means are drawn to predict the signed ones
# The probability that a predicted number is wrong for a reason that is not modelled.
OUTLIER_CHANCE = 0.004

# Compression removes some fine detail. These are two guesses at the ratio of the signed picture's
# detail to the copy's, each as (brightness, colour).
DETAIL_LOSSES = ((1.0, 1.05), (1.04, 1.3))
# The standard deviation of measured detail is `levels + share * detail`. These are (levels, share)
# for brightness and for colour.
DETAIL_ERRORS = ((0.1, 0.07), (0.14, 0.12))
# The probability that the signer used each of the first three `QUANTISERS`. The fourth gets no
# prediction.
QUANTISER_CHANCES = (0.25, 0.45, 0.3)
# If more than this share of a copy is white, it may be a transparent picture that was flattened
# onto white, so the priors for a transparent picture are tried too.
FLATTENED_WHITE_SHARE = 0.05


def header_priors(hints: Sequence[int]) -> list[Factor]:
    """Returns the priors that need no picture: on the version, time, signature and key hint.

    They hold for a claim of any version, however its picture was edited.
    """
    return [
        _one_of(PLACES["version"], [2, 1], [0.95, 0.04]),
        _one_of(PLACES["time"][:ERA_BITS], ERAS, SURE * _normalised(1 / (ERAS - ERAS[0] + 1))),
        _bits(SIGNATURE_TOP, 1 - SURE),
        _hint_prior(tuple(hints)),
    ]


@lru_cache(maxsize=4)
def _hint_prior(hints: tuple[int, ...]) -> Factor:
    """Returns the prior that the claim's key hint is one of the trusted keys' `hints`."""
    return _one_of(PLACES["hint"], hints, UNEDITED_CHANCE * _normalised(np.ones(len(hints))))


class Priors:
    """Predictions of the signed payload's bits from one aligned copy, computed when needed."""

    def __init__(self, alignment: Alignment, hints: Sequence[int]) -> None:
        self._alignment, self._hints, self._view = alignment, hints, alignment.view
        self._visible = overlap(alignment.visible, alignment.window or alignment.visible)
        self._planes = Planes(self._view, alignment.frame, alignment.box, self._visible)
        self._known: dict[bool, list[Factor]] = {}

    @cached_property
    def header(self) -> list[Factor]:
        """The priors that still hold after an edit: `header_priors`, and the picture's size."""
        return [*header_priors(self._hints), self._size()]

    @property
    def transparencies(self) -> tuple[bool, ...]:
        """The values of the claim's `transparent` flag that are worth trying, likeliest first."""
        if self._view.alpha is not None:
            return True, False
        white = self._view.brightness[::8, ::8] >= 255 - clipping.NEAR
        return (False, True) if white.mean() > FLATTENED_WHITE_SHARE else (False,)

    def whole_claim(self, transparent: bool) -> list[Factor]:
        """Returns the priors on all of a version 2 claim, whose layout depends on `transparent`."""
        if transparent not in self._known:
            self._known[transparent] = self._whole_claim(transparent)
        return self._known[transparent]

    def _whole_claim(self, transparent: bool) -> list[Factor]:
        grids = version2.SUMMARY_GRIDS[transparent]
        planes = [2 * LEVEL_BITS + STEP_BITS * side**2 for side in grids]
        widths = [CLASS_BITS * 2 * AREAS**2, *planes, AREAS**2 if transparent else 0]
        last = np.arange(8 * BODY_BYTES - sum(widths), 8 * BODY_BYTES)
        detail, *summary, pure = np.split(last, np.cumsum(widths)[:-1])
        factors = [*self.header, *self._flags(transparent), _bits(pure, 0.8)]
        if min(extent(self._visible)) > AREAS:
            factors.append(self._detail(detail))
            factors += map(self._summary, summary, range(len(grids)), grids)
        return factors

    def _flags(self, transparent: bool) -> list[Factor]:
        """Returns the priors on the header's flags and other small fields."""
        sample, converted = self._view.rgb[::4, ::4], self._view.profile is not None
        found = {
            "black": clipping.has_area(clipping.black(sample)),
            "white": clipping.has_area(clipping.white(sample)),
        }
        return [
            _bits(PLACES["transparent"], SURE if transparent else 1 - SURE),
            _bits(PLACES["clipped"], 0.5 if converted else 1 - LIKELY),
            _one_of(PLACES["source"], [0], [0.5]),
            _one_of(PLACES["profile"], [0], [0.1 if converted else 0.8]),
            # The watermark's expected readability is usually the maximum, stored as 0, or near it.
            _one_of(np.r_[PLACES["overall"], PLACES["busy"]], [0, 1, 2], [0.6, 0.1, 0.05]),
            *(_bits(PLACES[name], LIKELY if has else 1 - LIKELY) for name, has in found.items()),
        ]

    def _size(self) -> Factor:
        """Returns the prior on the signed width and height.

        It lists likely longer sides, each with the shorter sides that fit the copy's aspect ratio.
        """
        alignment, view = self._alignment, self._view
        own = np.array(extent(view.to_file.box(alignment.box)))
        error, near = SIDE_ERRORS_PIXELS[not alignment.in_place], np.arange(-2, 3)
        groups = (
            round(own.max()) + (near[2:3] if alignment.in_place else near),
            np.array(USUAL_SIDES_PIXELS),
            np.arange(SIDE_MULTIPLE_PIXELS, MAX_ROUND_SIDE_PIXELS + 1, SIDE_MULTIPLE_PIXELS),
        )
        longer = np.concatenate(groups)[:, None]
        # Favour sides that are at least as long as the copy's, and the shorter of those. Sites
        # shrink a picture far more often than they enlarge it, and seldom by a great deal.
        weights = [np.where(sides > own.max() - 3, 1, 0.05) / sides for sides in groups]
        chances = np.concatenate(list(map(np.multiply, SIDE_CHANCES, map(_normalised, weights))))
        exact = longer * own.min() / own.max()
        shorter = np.rint(exact) + np.arange(-4, 5)
        deviation = error * np.maximum(longer / own.max(), 1)
        chances = chances[:, None] * _normalised(
            np.exp(-(((shorter - exact) / deviation) ** 2) / 2)
        )
        kept = (chances > 1e-6) & (shorter > 0)
        sides = np.stack(np.broadcast_arrays(longer, shorter), -1)[kept]
        width = len(PLACES["width"])
        rows = as_bits(sides if own[0] >= own[1] else sides[:, ::-1], width).reshape(len(sides), -1)
        any_side = np.where(np.arange(width) < width - SIDE_BITS, 1 - SURE, 0.5)
        otherwise = Independent(np.r_[PLACES["width"], PLACES["height"]], np.tile(any_side, 2))
        return OneOf(otherwise, rows.astype(float), chances[kept])

    def _summary(self, places: Array, index: int, side: int) -> Factor:
        """Returns the prior on one channel of the signed mean colours, from the copy's means.

        Each hypothesis adds random noise to those means and quantises them as the signer would.

        Args:
            places: The indices of the plane's bits in the message.
            index: 0, 1 or 2, for Y, Cb or Cr.
            side: The cells along a side of the plane's grid.
        """
        means, shares = (each.ravel() for each in self._planes.means.plane(index, side))
        seen, random = shares.clip(0, 1), np.random.default_rng(0)
        usual = np.average(means, weights=seen)
        spread = np.sqrt(np.average((means - usual) ** 2, weights=seen))
        means = np.where(seen > 0.05, means, usual)
        noise = np.geomspace(*NOISE_RANGES_LEVELS[index], HYPOTHESES)[:, None]
        centres = means + random.normal(0, OFFSET_DEVIATION_LEVELS, noise.shape)
        deviations = np.hypot(noise, (1 - seen) * spread)
        if index and np.abs(means - OFFSETS[index]).max() < OFFSET_DEVIATION_LEVELS:
            grey = np.arange(HYPOTHESES) % 4 > 0  # three in four assume a pure grey picture
            centres[grey], deviations[grey] = OFFSETS[index], GREY_NOISE_FACTOR * noise[grey]
        drawn = random.normal(centres, deviations).clip(0, 255)
        lowest, highest = np.floor(drawn.min(1)), np.ceil(drawn.max(1))
        steps = np.maximum(highest - lowest, 1)[:, None] * np.arange(1, LEVELS) / LEVELS
        cells = _binned(centres, deviations, (lowest[:, None] + steps)[:, None])
        digits = np.stack([*divmod(lowest, LEVELS), *divmod(highest, LEVELS)], 1).astype(int)
        # In a crop, the signed lowest or highest mean may lie in the missing part, so the predicted
        # range is trusted less.
        ends = _with_outliers(np.eye(LEVELS)[digits], OUTLIER_CHANCE + (1 - seen.mean()) / 4)
        tables = np.concatenate([ends, _with_outliers(cells, OUTLIER_CHANCE)], 1)
        return Mixture(places, tables, np.full(HYPOTHESES, UNEDITED_CHANCE / HYPOTHESES))

    def _detail(self, places: Array) -> Factor:
        """Returns the joint prior on the thumbnail's quantiser and each area's bound on detail.

        They are predicted together because detail is measured only where the quantised thumbnail
        shows no edge, which depends on the quantiser. `places` holds the indices of the bounds'
        bits in the message.
        """
        planes, count = self._planes, len(QUANTISER_CHANCES)
        seen = cells_within(self._alignment.box, self._visible).astype(float)
        # How unreliable each area's prediction is. For brightness, an area is unreliable if part of
        # it is hidden. Colour is measured on the visible part alone, so any crop spoils every area.
        hidden = np.stack(np.broadcast_arrays(most_by_area(1 - seen).ravel(), 1 - seen.min()))
        measured = []
        for quantiser in QUANTISERS[:count]:
            calm = calm_blocks(quantiser, quantiser.measure(planes.thumbnail(quantiser)).bins)
            measured.append(most_by_area(planes.detail * calm).reshape(2, -1))
        tables, (least, share) = [], np.transpose(DETAIL_ERRORS)[..., None]
        for number, loss in product(range(count), DETAIL_LOSSES):
            detail = measured[number] * np.array(loss)[:, None]
            classes = _binned(detail, least + share * detail, BOUNDS[:, None, :-1])
            classes = _with_outliers(classes, np.maximum(hidden, 4 * OUTLIER_CHANCE)[..., None])
            tables.append(np.vstack([_with_outliers(np.eye(4)[number], OUTLIER_CHANCE), *classes]))
        chances = UNEDITED_CHANCE * _normalised(np.repeat(QUANTISER_CHANCES, len(DETAIL_LOSSES)))
        return Mixture(np.r_[PLACES["quantiser"], places], np.array(tables), chances)


def _bits(places: Array, chance: float) -> Independent:
    """Returns the prior that each bit at `places` is 1 with probability `chance`."""
    return Independent(places, np.full(len(places), chance))


def _one_of(
    places: Array, values: Sequence[int] | Array, chances: Sequence[float] | Array
) -> OneOf:
    """Returns the prior that the field at `places` has each of `values` with its given chance."""
    rows = as_bits(np.array(values), len(places)).reshape(-1, len(places))
    return OneOf(_bits(places, 0.5), rows.astype(float), np.array(chances))


def _normalised(weights: Array) -> Array:
    """Returns `weights` scaled to sum to 1 along the last axis."""
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def _binned(centres: Array, deviations: Array, edges: Array) -> Array:
    """Returns the probability that each noisy value falls in each bin, on a new last axis.

    The values have logistic distributions with the given centres and standard deviations. The bins
    lie below, between and above `edges`.
    """
    below = (1 + np.tanh(0.9 * (edges - centres[..., None]) / deviations[..., None])) / 2
    return np.diff(below, prepend=0, append=1)


def _with_outliers(table: Array, chance: Array | float) -> Array:
    """Mixes the distributions on `table`'s last axis with a uniform one, of weight `chance`."""
    return np.asarray((1 - chance) * table + chance / table.shape[-1])
