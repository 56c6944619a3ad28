"""The frame: a picture resized to 1024×1024, in which the watermark is embedded and read.

It is cut into 8×8 patches for the networks, and each patch into 8×8 cells of one bit each.
"""

from typing import Any, TypeAlias, TypeVar

import cv2
import numpy as np
from numpy.typing import NDArray

from readme_jax.imaging.geometry import Affine, Box

GRID = 8  # patches along a side
PATCH = 128
BITS = 64  # the number of bits that one patch carries
FRAME = GRID * PATCH
CELL = 16  # pixels along the side of the square that carries one bit
CELLS = FRAME // CELL

Array: TypeAlias = np.ndarray
T = TypeVar("T", bound=np.generic)


def crop(frame: NDArray[T], grid: int = GRID) -> NDArray[T]:
    """Cuts `(H, W, C)` into `(grid², C, H / grid, W / grid)`, row by row."""
    height, width, channels = frame.shape
    tiles = frame.reshape(grid, height // grid, grid, width // grid, channels)
    return tiles.transpose(0, 2, 4, 1, 3).reshape(-1, channels, height // grid, width // grid)


def recompose(patches: NDArray[T], grid: int = GRID) -> NDArray[T]:
    """The inverse of `crop`."""
    _, channels, height, width = patches.shape
    tiles = patches.reshape(grid, grid, channels, height, width)
    return tiles.transpose(0, 3, 1, 4, 2).reshape(grid * height, grid * width, channels)


def cells_to_patches(cells: NDArray[T]) -> NDArray[T]:
    """Regroups a `(64, 64)` map with one value for each bit's position into `(patch, bit)`."""
    return crop(cells[..., None]).reshape(GRID * GRID, BITS)


def patches_to_cells(values: NDArray[T]) -> NDArray[T]:
    return recompose(values.reshape(GRID * GRID, 1, PATCH // CELL, PATCH // CELL))[..., 0]


def resize(array: Array, size: tuple[int, int]) -> Array:
    """Resizes to `(width, height)`, averaging by area where it shrinks and cubic where it grows."""
    height, width = array.shape[:2]
    smaller = (min(size[0], width), min(size[1], height))
    if smaller != (width, height):
        array = cv2.resize(array, smaller, interpolation=cv2.INTER_AREA)
    if smaller != size:
        array = cv2.resize(array, size, interpolation=cv2.INTER_CUBIC)
    return array


def resample(plane: Array, box: Box, size: tuple[int, int]) -> Array:
    """Resizes one box of a float plane. The box may end between pixels, or outside the plane."""
    height, width = plane.shape
    if box == (0, 0, width, height):
        return resize(plane, size)
    rows = _weights(box[1], box[3], size[1], height) @ plane
    return cv2.transpose(_weights(box[0], box[2], size[0], width) @ cv2.transpose(rows))


def rectified(planes: Array, place: Affine, side: int) -> Array:
    """Resamples part of an image to `side`×`side` pixels, without aliasing.

    The part is the parallelogram onto which `place` maps the unit square.
    """
    planes, size = planes.astype(np.float32, copy=False), planes.shape[1::-1]
    if np.allclose(place.matrix, Affine.scaling(*size).matrix, 0, 0.01):
        return resize(planes, (side, side))
    spans = np.diag(place.matrix)[:2]
    from_corner = np.allclose(place.matrix, Affine.scaling(*spans).matrix, 0, 0.01)
    beyond = np.subtract(size, spans) / np.maximum(
        spans / side, 1
    )  # how far the image extends past that part, in output pixels
    if from_corner and spans.min() >= side and 0 <= beyond.min() <= beyond.max() < 0.49:
        # Given scale factors in place of a size, OpenCV applies them exactly and rounds the
        # output's size. That drops the leftover fraction of a pixel.
        across, down = side / spans
        return cv2.resize(planes, None, fx=across, fy=down, interpolation=cv2.INTER_AREA)
    # Warping alone would alias. So the planes are reduced to about twice the output's resolution,
    # warped at that resolution, and then averaged down.
    shares = np.minimum(1, 2 * side / np.hypot(*place.matrix[:2, :2].T))
    width, height = np.ceil(shares * size).astype(int).tolist()
    place = place.then(Affine.scaling(width / size[0], height / size[1]))
    matrix = Affine.scaling(0.5 / side, 0.5 / side).then(place).matrix[:2]
    matrix[:, 2] += matrix[:, :2].sum(1) / 2 - 0.5  # OpenCV counts from pixels' centres
    flags, fine = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP, (2 * side, 2 * side)
    planes = resize(planes, (width, height))
    warped = cv2.warpAffine(planes, matrix, fine, None, flags, cv2.BORDER_REPLICATE)
    return resize(warped, (side, side))


def _weights(start: float, end: float, count: int, length: int) -> Any:
    """Returns the sparse `(count, length)` matrix that resamples one axis as `resize` would."""
    # Imported here, because SciPy is slow to import and is needed only when searching for a
    # displaced watermark.
    from scipy.sparse import csr_array

    step = (end - start) / count
    centres = start + step * (np.arange(count)[:, None] + 0.5) - 0.5
    reach = max(2, int(step / 2 + 1.5))
    taps = np.floor(centres).astype(int) + np.arange(1 - reach, reach + 1)
    away = np.abs(taps - centres)
    if step > 1:
        weights = ((step + 1) / 2 - away).clip(0, 1) / step
    else:
        near, far = (1.25 * away - 2.25) * away**2 + 1, -0.75 * (away - 1) * (away - 2) ** 2
        weights = np.where(away < 1, near, far)
    starts = np.arange(count + 1) * 2 * reach
    entries = (weights.astype(np.float32).ravel(), taps.clip(0, length - 1).ravel(), starts)
    return csr_array(entries, shape=(count, length))
