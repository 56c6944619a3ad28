"""What a copy itself says of its claim, before a bit of that has been read.

A prior is never evidence. It can only help the code to reach a message, and that message is then
believed for its signature alone. None depends on today's date, so a picture reads alike at any age.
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
# The places of each field's bits in the message. Up to the height, all versions have the same.
PLACES = dict(zip(FIELD_NAMES, np.split(np.arange(_ENDS[-1]), _ENDS[:-1]), strict=True))
# An Ed25519 signature ends with a little-endian number that is all but never as large as 2**252.
SIGNATURE_TOP = MESSAGE_BITS - 8 + np.arange(4)
CLASS_BITS, STEP_BITS, LEVEL_BITS = 2, 4, 8  # of a class of detail, and of a summary's numbers

SURE, LIKELY = 0.9999, 0.9  # chances
TRUSTED = 0.97  # that the copy is unedited, so that what it shows is what was signed
# Seconds since 1970, in units of 2**28, which is eight and a half years: from 2021 to 2106.
ERAS, ERA_BITS = np.arange(6, 16), 8

# The longer sides that cameras, screens and sites commonly give a picture, in pixels.
USUAL_SIDES = (
    *(500, 512, 640, 768, 800, 1000, 1024, 1080, 1200, 1280, 1536, 1600, 1920, 2000, 2048, 2400),
    *(2560, 3000, 3264, 3840, 4000, 4032, 4080, 4096, 4608, 5184, 5472, 5712, 6000, 6240, 8064),
)
ROUND_SIDE, LARGEST_SIDE, SIDE_BITS = 8, 8192, 14  # most other sides are a multiple of the first
SIDE_CHANCES = (0.35, 0.35, 0.2)  # of the copy's own longer side, a usual one and a round one
SIDE_ERRORS = (0.4, 1.0)  # the copy's pixels: where the picture fills it, and where it was found

# How a copy's means of Y, Cb and Cr differ from the signed ones, in levels: by an offset that all
# cells share, and by each cell's own noise, whose deviation lies between these two.
OFFSET, NOISES = 0.15, ((0.05, 0.25), (0.025, 0.35), (0.025, 0.35))
ROUNDING = 5e-14  # of that noise: grey's colour is exact but for the arithmetic's last digit
HYPOTHESES = 128  # of the offset, the noise, and the lowest and highest mean
STRAY = 0.004  # the chance that one number is wrong for some other cause

# The factors by which brightness and colour had more detail than a copy does: little, or more.
DETAIL_LOSSES = ((1.0, 1.05), (1.04, 1.3))
DETAIL_ERRORS = ((0.1, 0.07), (0.14, 0.12))  # deviations for each: in levels, and as a share
QUANTISER_CHANCES = (0.25, 0.45, 0.3)  # the signer seldom needs the last quantiser
FLATTENED = 0.05  # of the picture: with so much white, it may have been transparent once


def header_priors(hints: Sequence[int]) -> list[Factor]:
    """Gives the priors that hold for a claim of any version, however its picture was edited."""
    return [
        _one_of(PLACES["version"], [2, 1], [0.95, 0.04]),
        _one_of(PLACES["time"][:ERA_BITS], ERAS, SURE * _shares(1 / (ERAS - ERAS[0] + 1))),
        _bits(SIGNATURE_TOP, 1 - SURE),
        _hint_prior(tuple(hints)),
    ]


@lru_cache(maxsize=4)
def _hint_prior(hints: tuple[int, ...]) -> Factor:
    return _one_of(PLACES["hint"], hints, TRUSTED * _shares(np.ones(len(hints))))


class Priors:
    """The priors for one alignment of one copy. Each is worked out when it is first needed."""

    def __init__(self, alignment: Alignment, hints: Sequence[int]) -> None:
        self._alignment, self._hints, self._view = alignment, hints, alignment.view
        self._visible = overlap(alignment.visible, alignment.window or alignment.visible)
        self._planes = Planes(self._view, alignment.frame, alignment.box, self._visible)
        self._known: dict[bool, list[Factor]] = {}

    @cached_property
    def header(self) -> list[Factor]:
        """Those on the start of the header, which survive an edit and a change of colour."""
        return [*header_priors(self._hints), self._size()]

    @property
    def transparencies(self) -> tuple[bool, ...]:
        """Whether the signed picture was transparent: each answer worth trying, likeliest first."""
        if self._view.alpha is not None:
            return True, False
        white = self._view.brightness[::8, ::8] >= 255 - clipping.NEAR
        return (False, True) if white.mean() > FLATTENED else (False,)

    def whole_claim(self, transparent: bool) -> list[Factor]:
        """Gives those on all of a version 2 claim, whose layout depends on `transparent`."""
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
            # Most marks are signed as wholly clear, and few as far from it.
            _one_of(np.r_[PLACES["overall"], PLACES["busy"]], [0, 1, 2], [0.6, 0.1, 0.05]),
            *(_bits(PLACES[name], LIKELY if has else 1 - LIKELY) for name, has in found.items()),
        ]

    def _size(self) -> Factor:
        """The copy gives the picture's shape, so that either side nearly settles the other."""
        alignment, view = self._alignment, self._view
        own = np.multiply(extent(alignment.box), view.size) / view.box[2:]
        error, near = SIDE_ERRORS[not alignment.in_place], np.arange(-2, 3)
        groups = (
            round(own.max()) + (near[2:3] if alignment.in_place else near),
            np.array(USUAL_SIDES),
            np.arange(ROUND_SIDE, LARGEST_SIDE + 1, ROUND_SIDE),
        )
        longer = np.concatenate(groups)[:, None]
        # Sites shrink far more often than they enlarge, and seldom by a great deal.
        weights = [np.where(sides > own.max() - 3, 1, 0.05) / sides for sides in groups]
        chances = np.concatenate(list(map(np.multiply, SIDE_CHANCES, map(_shares, weights))))
        exact = longer * own.min() / own.max()
        shorter = np.rint(exact) + np.arange(-4, 5)
        deviation = error * np.maximum(longer / own.max(), 1)
        chances = chances[:, None] * _shares(np.exp(-(((shorter - exact) / deviation) ** 2) / 2))
        kept = (chances > 1e-6) & (shorter > 0)
        sides = np.stack(np.broadcast_arrays(longer, shorter), -1)[kept]
        width = len(PLACES["width"])
        rows = as_bits(sides if own[0] >= own[1] else sides[:, ::-1], width).reshape(len(sides), -1)
        any_side = np.where(np.arange(width) < width - SIDE_BITS, 1 - SURE, 0.5)
        otherwise = Independent(np.r_[PLACES["width"], PLACES["height"]], np.tile(any_side, 2))
        return OneOf(otherwise, rows.astype(float), chances[kept])

    def _summary(self, places: Array, index: int, side: int) -> Factor:
        """Each hypothesis draws signed means from near the copy's, and takes their range."""
        means, shares = (each.ravel() for each in self._planes.means.plane(index, side))
        seen, random = shares.clip(0, 1), np.random.default_rng(0)
        usual = np.average(means, weights=seen)
        spread = np.sqrt(np.average((means - usual) ** 2, weights=seen))
        means = np.where(seen > 0.05, means, usual)
        noise = np.geomspace(*NOISES[index], HYPOTHESES)[:, None]
        centres = means + random.normal(0, OFFSET, noise.shape)
        deviations = np.hypot(noise, (1 - seen) * spread)
        if index and np.abs(means - OFFSETS[index]).max() < OFFSET:
            grey = np.arange(HYPOTHESES) % 4 > 0  # most suppose that it had no colour at all
            centres[grey], deviations[grey] = OFFSETS[index], ROUNDING * noise[grey]
        drawn = random.normal(centres, deviations).clip(0, 255)
        lowest, highest = np.floor(drawn.min(1)), np.ceil(drawn.max(1))
        steps = np.maximum(highest - lowest, 1)[:, None] * np.arange(1, LEVELS) / LEVELS
        cells = _binned(centres, deviations, (lowest[:, None] + steps)[:, None])
        digits = np.stack([*divmod(lowest, LEVELS), *divmod(highest, LEVELS)], 1).astype(int)
        # Where a part is hidden, no hypothesis need have drawn the very range that was signed.
        ends = _with_strays(np.eye(LEVELS)[digits], STRAY + (1 - seen.mean()) / 4)
        tables = np.concatenate([ends, _with_strays(cells, STRAY)], 1)
        return Mixture(places, tables, np.full(HYPOTHESES, TRUSTED / HYPOTHESES))

    def _detail(self, places: Array) -> Factor:
        """The classes of detail are those of the calm blocks, which depend on the quantiser."""
        planes, count = self._planes, len(QUANTISER_CHANCES)
        seen = cells_within(self._alignment.box, self._visible).astype(float)
        # Colour's detail is measured over the visible part, so it lines up only if that is all.
        hidden = np.stack(np.broadcast_arrays(most_by_area(1 - seen).ravel(), 1 - seen.min()))
        measured = []
        for quantiser in QUANTISERS[:count]:
            calm = calm_blocks(quantiser, quantiser.measure(planes.thumbnail(quantiser)).bins)
            measured.append(most_by_area(planes.detail * calm).reshape(2, -1))
        tables, (least, share) = [], np.transpose(DETAIL_ERRORS)[..., None]
        for number, loss in product(range(count), DETAIL_LOSSES):
            detail = measured[number] * np.array(loss)[:, None]
            classes = _binned(detail, least + share * detail, BOUNDS[:, None, :-1])
            classes = _with_strays(classes, np.maximum(hidden, 4 * STRAY)[..., None])
            tables.append(np.vstack([_with_strays(np.eye(4)[number], STRAY), *classes]))
        chances = TRUSTED * _shares(np.repeat(QUANTISER_CHANCES, len(DETAIL_LOSSES)))
        return Mixture(np.r_[PLACES["quantiser"], places], np.array(tables), chances)


def _bits(places: Array, chance: float) -> Independent:
    return Independent(places, np.full(len(places), chance))


def _one_of(
    places: Array, values: Sequence[int] | Array, chances: Sequence[float] | Array
) -> OneOf:
    rows = as_bits(np.array(values), len(places)).reshape(-1, len(places))
    return OneOf(_bits(places, 0.5), rows.astype(float), np.array(chances))


def _shares(weights: Array) -> Array:
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def _binned(centres: Array, deviations: Array, edges: Array) -> Array:
    """Gives the chance of each bin between `edges`, on a new last axis, under logistic noise."""
    below = (1 + np.tanh(0.9 * (edges - centres[..., None]) / deviations[..., None])) / 2
    return np.diff(below, prepend=0, append=1)


def _with_strays(table: Array, chance: Array | float) -> Array:
    """Allows that a symbol, with that chance, takes any value at all."""
    return np.asarray((1 - chance) * table + chance / table.shape[-1])
