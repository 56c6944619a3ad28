"""The square frame that both schemes mark, and the paper's crop and recompose."""

from typing import TypeAlias, TypeVar

import cv2
import numpy as np
from numpy.typing import NDArray

GRID = 8  # patches along a side
PATCH = 128
BITS = 64  # in a patch
FRAME = GRID * PATCH
CELL = 16  # pixels along the side of the square that carries one bit
CELLS = FRAME // CELL

Array: TypeAlias = np.ndarray
Box: TypeAlias = tuple[float, float, float, float]  # left, top, right, bottom, on pixel edges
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
    """One value a cell, from where it lies in the frame, `(64, 64)`, to `(patch, bit)`."""
    return crop(cells[..., None]).reshape(GRID * GRID, BITS)


def patches_to_cells(values: NDArray[T]) -> NDArray[T]:
    return recompose(values.reshape(GRID * GRID, 1, PATCH // CELL, PATCH // CELL))[..., 0]


def resize(array: Array, size: tuple[int, int]) -> Array:
    """To `(width, height)`, edge to edge: by area where it shrinks, and cubic where it grows."""
    height, width = array.shape[:2]
    smaller = (min(size[0], width), min(size[1], height))
    if smaller != (width, height):
        array = cv2.resize(array, smaller, interpolation=cv2.INTER_AREA)
    if smaller != size:
        array = cv2.resize(array, size, interpolation=cv2.INTER_CUBIC)
    return array


def resample(array: Array, box: Box, size: tuple[int, int]) -> Array:
    """`resize` for a box that may end between pixels, or outside the array."""
    height, width = array.shape[:2]
    if box == (0, 0, width, height):
        return resize(array, size)
    for axis, (start, end, count) in enumerate(((*box[::2], size[0]), (*box[1::2], size[1]))):
        step = (end - start) / count
        if step > 1.2:  # the blur that averaging by area would have had
            kernel = cv2.getGaussianKernel(2 * int(step) + 1, 0.32 * step, cv2.CV_32F)
            array = cv2.filter2D(array, -1, kernel if axis else kernel.T)
    across, down = (box[2] - box[0]) / size[0], (box[3] - box[1]) / size[1]
    to_source = [[across, 0, box[0] + (across - 1) / 2], [0, down, box[1] + (down - 1) / 2]]
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(
        array, np.array(to_source), size, flags=flags, borderMode=cv2.BORDER_REPLICATE
    )
