"""Aligning a copy with the reference (the small JPEG in its record), so they can be subtracted."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.fitting import robust_fit
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, Place, Placement, extent, overlap
from readme_jax.imaging.light import halved
from readme_jax.imaging.view import View

# Both pictures are blurred by this sigma, because resizing filters disagree on anything finer.
BLUR_GRID_PIXELS = 0.7
INHERENT_BLUR_PIXELS = 0.35  # the sigma that any sampled picture has already
COLOUR_STEP = 2  # colour is compared at half the resolution, since nearly every platform halves it
# The width of the strip along a cropped edge that is left out of the comparison. Blurring mixes in
# different neighbours there in the two pictures.
RIM_GRID_PIXELS = 2.5
# The width of the strip that is left out of the comparison along an outline found by feature
# matching. It is wider than for a crop, because such an outline is less accurate.
POLYGON_RIM_PIXELS = 4
FIT_POINTS = 12_000
MIN_FIT_POINTS = 100
# A fit that moves the picture further than this has matched the wrong features, and is not applied.
MAX_SHIFT_GRID_PIXELS = 8.0
MIN_SHIFT_GRID_PIXELS = 0.05  # a smaller shift is not worth resampling the copy for
# The sigma of the blur in each iteration of the alignment. Blurred iterations come first, because
# they can recover a larger shift.
FIT_BLURS = (2.5, 2.5, 2.5, 0, 0, 0)
# A platform's resizing and sharpening are modelled as a blend of blurs with these sigmas. Each
# one's weight lies between the limits below, and a negative weight sharpens.
PLATFORM_BLURS = (1.0, 2.0)
MIN_BLUR_WEIGHTS = (-2.5, -1.0)
MAX_BLUR_WEIGHTS = (2.0, 0.5)
FINEST_PERIOD_GRID_PIXELS = 6  # sharpness is measured on detail of this period


@dataclass(frozen=True)
class Layer:
    """One component of both pictures, as floats: brightness `(h, w)` or colour `(h, w, 2)`."""

    signed: Array
    copy: Array
    seen: Array  # (h, w): where the copy shows the signed picture


@dataclass(frozen=True)
class Pair:
    """The reference and the copy, on one grid and equally sharp."""

    brightness: Layer
    colour: Layer
    placement: Placement  # where the signed picture lies in the copy, after fine alignment
    moved: float  # how far that alignment moved it, in pixels of the grid
    sharpness: float  # the share of the reference's finest detail that the copy has kept

    @property
    def size(self) -> tuple[int, int]:
        return self.brightness.seen.shape[1], self.brightness.seen.shape[0]


def grid_for(reference: Array, view: View, placement: Placement) -> tuple[int, int]:
    """Returns the size at which to compare: the reference's, or less if the copy is smaller."""
    size = np.array(reference.shape[1::-1])
    sides = np.hypot(*placement.then(view.from_file).matrix[:2, :2])
    width, height = np.rint(size * min(1, *sides / size)).astype(int).tolist()
    return width, height


def paired(
    reference: Array,
    view: View,
    placement: Placement,
    window: Box,
    grid: tuple[int, int],
    polygon: Array | None = None,
) -> Pair:
    """Resamples the reference and the copy to the size `grid`, and matches position and sharpness.

    Only the part of the file inside `window` is compared. A `polygon` restricts that further. Its
    coordinates run from 0 to 1 across the signed picture.
    """

    def seen_on(size: tuple[int, int]) -> Array:
        seen = _seen(placement, window, size)
        return seen if polygon is None else seen & polygon_mask(polygon, size, POLYGON_RIM_PIXELS)

    ours, theirs = (cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb) for rgb in (reference, view.rgb))
    whole = Affine.scaling(*reference.shape[1::-1])
    signed = _Sampler(ours[..., 0], whole, grid).on_grid(whole)
    source = _Sampler(theirs[..., 0], placement.then(view.from_file), grid)
    points = _points(signed, seen_on(grid))
    copy = source.on_grid(placement.then(view.from_file))
    correction, moved = _fitted_correction(signed, copy, points)
    if MIN_SHIFT_GRID_PIXELS < moved <= MAX_SHIFT_GRID_PIXELS:
        placement = correction.then(placement)
        copy = source.on_grid(placement.then(view.from_file))
    seen = seen_on(grid)
    signed, sharpness = _filtered_alike(signed, copy, points)
    coarse = -(-grid[0] // COLOUR_STEP), -(-grid[1] // COLOUR_STEP)
    signed_colour = plane_on_grid(ours[..., 1:], whole, coarse)
    colour = plane_on_grid(theirs[..., 1:], placement.then(view.from_file), coarse)
    coarser = points[0] // COLOUR_STEP, points[1] // COLOUR_STEP
    signed_colour, _ = _filtered_alike(signed_colour, colour, coarser)
    return Pair(
        Layer(signed, copy, seen),
        Layer(signed_colour, colour, seen_on(coarse)),
        placement,
        moved,
        sharpness,
    )


def plane_on_grid(plane: Array, at: Place, grid: tuple[int, int]) -> Array:
    """Resamples the signed picture's part of a plane onto the grid, without aliasing."""
    return _Sampler(plane, at, grid).on_grid(at)


def polygon_mask(polygon: Array, size: tuple[int, int], rim: float) -> Array:
    """Returns a mask of what lies more than `rim` pixels inside a polygon of the unit square."""
    mask = np.zeros(size[::-1], np.uint8)
    cv2.fillConvexPoly(mask, np.rint(16 * (polygon * size - 0.5)).astype(np.int32), (1,), shift=4)
    side = 2 * math.ceil(rim) + 1
    square = np.ones((side, side), np.uint8)
    return cv2.erode(mask, square, borderType=cv2.BORDER_CONSTANT, borderValue=(0,)).view(bool)


def blurred(array: Array, sigma: float) -> Array:
    if not sigma:
        return array
    taps = 2 * math.ceil(2.5 * sigma) + 1
    return cv2.GaussianBlur(array, (taps, taps), sigma, borderType=cv2.BORDER_REFLECT)


class _Sampler:
    """Holds planes that are blurred just enough to be sampled on a grid without aliasing."""

    def __init__(self, planes: Array, at: Place, grid: tuple[int, int]) -> None:
        step = float(np.mean(np.hypot(*at.matrix[:2, :2]) / grid))
        self.grid, self.halved = grid, 1
        planes = planes.astype(np.float32)
        while step >= 2 * self.halved:
            planes = halved(planes)
            self.halved *= 2
        wanted = math.hypot(BLUR_GRID_PIXELS, INHERENT_BLUR_PIXELS) * step / self.halved
        self.planes = blurred(planes, math.sqrt(max(wanted**2 - INHERENT_BLUR_PIXELS**2, 0)))

    def on_grid(self, at: Place) -> Array:
        to_unit = Affine.scaling(1 / self.grid[0], 1 / self.grid[1])
        matrix = to_unit.then(at).matrix[:2] / self.halved
        matrix[:, 2] += matrix[:, :2].sum(1) / 2 - 0.5  # OpenCV counts from pixels' centres
        if self.planes.shape[1::-1] == self.grid and np.allclose(matrix, np.eye(2, 3)):
            return self.planes
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(self.planes, matrix, self.grid, None, flags, cv2.BORDER_REFLECT)


def _seen(placement: Placement, window: Box, grid: tuple[int, int]) -> Array:
    """Returns a mask of the pixels of the comparison grid that lie inside the box `window`.

    In a cropped copy, a strip along the edges is left out too, because blurring is unreliable
    there. The smaller the crop, the narrower the strip, and an uncropped copy has none.
    """
    to_given = Affine.scaling(1 / grid[0], 1 / grid[1]).then(placement)
    step = float(np.hypot(*to_given.matrix[:2, :2]).max())
    apart = np.abs(placement.corners()[:, None] - Affine.onto(window).corners()).max(2).min(1)
    if (rim := min(RIM_GRID_PIXELS, 2 * apart.max() / step)) < 1:
        return np.ones(grid[::-1], bool)
    inner = tuple(np.add(window, rim * step * np.array([1, 1, -1, -1])))
    seen = np.zeros(grid[::-1], np.uint8)
    if min(extent(overlap(inner, placement.box()))) > 0:
        polygon = Affine(np.linalg.inv(to_given.matrix)).corners(inner) - 0.5
        cv2.fillConvexPoly(seen, np.rint(16 * polygon).astype(np.int32), (1,), shift=4)
    edge = math.ceil(rim)
    seen[:edge] = seen[-edge:] = seen[:, :edge] = seen[:, -edge:] = 0
    return seen.view(bool)


def _points(signed: Array, seen: Array) -> tuple[Array, Array]:
    """Returns the rows and columns of the pixels from which alignment and sharpness are estimated.

    It takes the pixel with the largest gradient in each tile, so that every part of the picture is
    represented.
    """
    steep = np.abs(cv2.Sobel(signed, -1, 1, 0)) + np.abs(cv2.Sobel(signed, -1, 0, 1))
    side = max(2, round(math.sqrt(seen.sum() / FIT_POINTS)))
    down, across = (length // side for length in seen.shape)
    tiles = steep[: down * side, : across * side].reshape(down, side, across, side)
    best = tiles.swapaxes(1, 2).reshape(down, across, -1).argmax(2)
    rows = np.arange(down)[:, None] * side + best // side
    columns = np.arange(across) * side + best % side
    return rows[seen[rows, columns]], columns[seen[rows, columns]]


def _fitted_correction(
    signed: Array, copy: Array, points: tuple[Array, Array]
) -> tuple[Affine, float]:
    """Fits a small affine correction to the copy's position, by Gauss–Newton.

    Returns it as a map of the unit square, with the furthest that it moves a point in grid pixels.
    """
    rows, columns = points
    if len(rows) < MIN_FIT_POINTS:
        return Affine(np.eye(3)), 0
    size = np.array(signed.shape[::-1])
    place = np.stack([(columns + 0.5) / size[0], (rows + 0.5) / size[1], np.ones(len(rows))], 1)
    shift = np.zeros((2, 3))  # maps a row of `place` to that point's shift, in grid pixels
    for sigma in dict.fromkeys(FIT_BLURS):
        ours, theirs = blurred(signed, sigma), blurred(copy, sigma)
        slopes = (cv2.Sobel(ours, -1, *order, ksize=1)[points] / 2 for order in ((1, 0), (0, 1)))
        terms = [slope[:, None] * place for slope in slopes]
        # This term absorbs a difference in sharpness, which would otherwise be fitted as a shift.
        terms.append(cv2.Laplacian(ours, -1)[points][:, None])
        for _ in range(FIT_BLURS.count(sigma)):
            x, y = (np.stack([columns, rows]) + shift @ place.T).astype(np.float32)
            there = cv2.remap(theirs, x[None], y[None], cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT)
            shift -= _fitted(np.hstack(terms), there[0] - ours[points])[:6].reshape(2, 3)
    matrix = np.eye(3) + np.vstack([shift / size[:, None], np.zeros(3)])
    return Affine(matrix), float(np.abs(shift @ place.T).max())


def _filtered_alike(signed: Array, copy: Array, points: tuple[Array, Array]) -> tuple[Array, float]:
    """Blurs or sharpens the reference to match the copy.

    Also returns the share of the reference's finest detail that this leaves.
    """
    changes = [blurred(signed, sigma) - signed for sigma in PLATFORM_BLURS]
    terms = np.stack([change[points].ravel() for change in changes], 1)
    target = (copy[points] - signed[points]).ravel()
    blend = _fitted(terms, target).clip(MIN_BLUR_WEIGHTS, MAX_BLUR_WEIGHTS)
    kept = np.exp(-2 * (np.pi * np.array(PLATFORM_BLURS) / FINEST_PERIOD_GRID_PIXELS) ** 2)
    for share, change in zip(blend.tolist(), changes, strict=True):
        signed = signed + share * change
    return signed.clip(0, 255), float(1 - blend @ (1 - kept))


def _fitted(terms: Array, target: Array) -> Array:
    """Solves least squares with outliers weighted down, so that an edit cannot bias the fit."""

    def weigh(misses: Array) -> Array:
        usual = 1 + 4 * (np.median(misses) if len(misses) else 0)
        return np.asarray(1 / (1 + (misses / usual) ** 2))

    return robust_fit(terms, target, weigh, rounds=3, ridge=50)
