"""Bringing a copy and its reference onto one grid, so that they can be subtracted."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.fitting import robust_fit
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, extent, overlap
from readme_jax.imaging.light import halved
from readme_jax.imaging.view import View

SOFTNESS = 0.7  # grid pixels of blur on both, below which resizing filters disagree
OWN_SOFTNESS = 0.35  # of its own pixels, which any picture has already
COLOUR_STEP = 2  # grid pixels to one of colour, since nearly every platform halves that
RIM = 2.5  # grid pixels along a cut edge, in which the two blur different neighbours
SAMPLES, LEAST_SAMPLES = 12_000, 100  # points that a fit looks at
REACH = 8.0  # grid pixels: a fit that moves the picture further has found something else
STILL = 0.05  # and one that moves it less is not worth sampling it again
ALIGNING = (2.5, 2.5, 2.5, 0, 0, 0)  # each step's blur: a wide one first sees further
# A platform's resizing and sharpening are taken to be a blend of these blurs, the same everywhere.
BLURS, LEAST_BLEND, MOST_BLEND = (1.0, 2.0), (-2.5, -1.0), (2.0, 0.5)
DETAIL_PERIOD = 6  # grid pixels: the finest detail that SOFTNESS leaves much of


@dataclass(frozen=True)
class Layer:
    """Brightness `(h, w)` or colour `(h, w, 2)`, as floats."""

    signed: Array
    copy: Array
    seen: Array  # (h, w): where the copy shows the signed picture


@dataclass(frozen=True)
class Pair:
    brightness: Layer
    colour: Layer
    placement: Affine  # refined: from the unit square to the given pixels
    moved: float  # grid pixels by which the placement that was given is off
    sharpness: float  # the share of the reference's finest detail that the copy has kept

    @property
    def size(self) -> tuple[int, int]:
        return self.brightness.seen.shape[1], self.brightness.seen.shape[0]


def grid_for(reference: Array, view: View, placement: Affine) -> tuple[int, int]:
    """The reference's size, or less where the copy has fewer pixels."""
    size = np.array(reference.shape[1::-1])
    sides = np.hypot(*to_view(placement, view).matrix[:2, :2])
    width, height = np.rint(size * min(1, *sides / size)).astype(int).tolist()
    return width, height


def paired(
    reference: Array, view: View, placement: Affine, window: Box, grid: tuple[int, int]
) -> Pair:
    """The copy is what lies in `window`."""
    ours, theirs = (cv2.cvtColor(rgb, cv2.COLOR_RGB2YCrCb) for rgb in (reference, view.rgb))
    whole = Affine.scaling(*reference.shape[1::-1])
    signed = _Source(ours[..., 0], whole, grid).on_grid(whole)
    source = _Source(theirs[..., 0], to_view(placement, view), grid)
    points = _points(signed, _seen(placement, window, grid))
    copy = source.on_grid(to_view(placement, view))
    nudge, moved = _nudge(signed, copy, points)
    if STILL < moved <= REACH:
        placement = nudge.then(placement)
        copy = source.on_grid(to_view(placement, view))
    seen = _seen(placement, window, grid)
    signed, sharpness = _filtered_alike(signed, copy, points)
    coarse = -(-grid[0] // COLOUR_STEP), -(-grid[1] // COLOUR_STEP)
    signed_colour = plane_on_grid(ours[..., 1:], whole, coarse)
    colour = plane_on_grid(theirs[..., 1:], to_view(placement, view), coarse)
    coarser = points[0] // COLOUR_STEP, points[1] // COLOUR_STEP
    signed_colour, _ = _filtered_alike(signed_colour, colour, coarser)
    return Pair(
        Layer(signed, copy, seen),
        Layer(signed_colour, colour, _seen(placement, window, coarse)),
        placement,
        moved,
        sharpness,
    )


def plane_on_grid(plane: Array, at: Affine, grid: tuple[int, int]) -> Array:
    """`at` takes the unit square to the plane's pixels."""
    return _Source(plane, at, grid).on_grid(at)


def blurred(array: Array, sigma: float) -> Array:
    if not sigma:
        return array
    taps = 2 * math.ceil(2.5 * sigma) + 1
    return cv2.GaussianBlur(array, (taps, taps), sigma, borderType=cv2.BORDER_REFLECT)


def to_view(placement: Affine, view: View) -> Affine:
    return placement.then(Affine.scaling(*np.divide(view.box[2:], view.size)))


class _Source:
    """Planes that are blurred just enough to be sampled on a grid."""

    def __init__(self, planes: Array, at: Affine, grid: tuple[int, int]) -> None:
        step = float(np.mean(np.hypot(*at.matrix[:2, :2]) / grid))
        self.grid, self.halved = grid, 1
        planes = planes.astype(np.float32)
        while step >= 2 * self.halved:
            planes = halved(planes)
            self.halved *= 2
        wanted = math.hypot(SOFTNESS, OWN_SOFTNESS) * step / self.halved
        self.planes = blurred(planes, math.sqrt(max(wanted**2 - OWN_SOFTNESS**2, 0)))

    def on_grid(self, at: Affine) -> Array:
        to_unit = Affine.scaling(1 / self.grid[0], 1 / self.grid[1])
        matrix = to_unit.then(at).matrix[:2] / self.halved
        matrix[:, 2] += matrix[:, :2].sum(1) / 2 - 0.5  # OpenCV counts from pixels' centres
        if self.planes.shape[1::-1] == self.grid and np.allclose(matrix, np.eye(2, 3)):
            return self.planes
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(self.planes, matrix, self.grid, None, flags, cv2.BORDER_REFLECT)


def _seen(placement: Affine, window: Box, grid: tuple[int, int]) -> Array:
    """What lies in the window, less a rim that narrows to nothing as the copy fills the grid."""
    to_given = Affine.scaling(1 / grid[0], 1 / grid[1]).then(placement)
    step = float(np.hypot(*to_given.matrix[:2, :2]).max())
    apart = np.abs(placement.corners()[:, None] - Affine.onto(window).corners()).max(2).min(1)
    if (rim := min(RIM, 2 * apart.max() / step)) < 1:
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
    """Rows and columns: in each tile its steepest pixel, so that all parts have a say."""
    steep = np.abs(cv2.Sobel(signed, -1, 1, 0)) + np.abs(cv2.Sobel(signed, -1, 0, 1))
    side = max(2, round(math.sqrt(seen.sum() / SAMPLES)))
    down, across = (length // side for length in seen.shape)
    tiles = steep[: down * side, : across * side].reshape(down, side, across, side)
    best = tiles.swapaxes(1, 2).reshape(down, across, -1).argmax(2)
    rows = np.arange(down)[:, None] * side + best // side
    columns = np.arange(across) * side + best % side
    return rows[seen[rows, columns]], columns[seen[rows, columns]]


def _nudge(signed: Array, copy: Array, points: tuple[Array, Array]) -> tuple[Affine, float]:
    """The map of the unit square that fits the copy best, by Gauss–Newton, and its longest move."""
    rows, columns = points
    if len(rows) < LEAST_SAMPLES:
        return Affine(np.eye(3)), 0
    size = np.array(signed.shape[::-1])
    place = np.stack([(columns + 0.5) / size[0], (rows + 0.5) / size[1], np.ones(len(rows))], 1)
    shift = np.zeros((2, 3))  # in grid pixels, for each place
    for sigma in dict.fromkeys(ALIGNING):
        ours, theirs = blurred(signed, sigma), blurred(copy, sigma)
        slopes = (cv2.Sobel(ours, -1, *order, ksize=1)[points] / 2 for order in ((1, 0), (0, 1)))
        terms = [slope[:, None] * place for slope in slopes]
        terms.append(cv2.Laplacian(ours, -1)[points][:, None])  # or a softer copy would pull
        for _ in range(ALIGNING.count(sigma)):
            x, y = (np.stack([columns, rows]) + shift @ place.T).astype(np.float32)
            there = cv2.remap(theirs, x[None], y[None], cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT)
            shift -= _fitted(np.hstack(terms), there[0] - ours[points])[:6].reshape(2, 3)
    nudge = Affine(np.eye(3) + np.vstack([shift / size[:, None], np.zeros(3)]))
    return nudge, float(np.abs(shift @ place.T).max())


def _filtered_alike(signed: Array, copy: Array, points: tuple[Array, Array]) -> tuple[Array, float]:
    """The reference, as soft or as sharp as the copy; and how much of its detail that leaves."""
    changes = [blurred(signed, sigma) - signed for sigma in BLURS]
    terms = np.stack([change[points].ravel() for change in changes], 1)
    target = (copy[points] - signed[points]).ravel()
    blend = _fitted(terms, target).clip(LEAST_BLEND, MOST_BLEND)
    kept = np.exp(-2 * (np.pi * np.array(BLURS) / DETAIL_PERIOD) ** 2)
    for share, change in zip(blend.tolist(), changes, strict=True):
        signed = signed + share * change
    return signed.clip(0, 255), float(1 - blend @ (1 - kept))


def _fitted(terms: Array, target: Array) -> Array:
    """Least squares in which an edit has little say, and which gives zeros for a blank picture."""

    def weigh(misses: Array) -> Array:
        usual = 1 + 4 * (np.median(misses) if len(misses) else 0)
        return np.asarray(1 / (1 + (misses / usual) ** 2))

    return robust_fit(terms, target, weigh, rounds=3, ridge=50)
