"""The beacon: a few fixed waves, hidden in texture, from which a crop's grid can be found.

In texture a fine mark only nudges readings that are large already, so its own period does not
show there, as it does in calm areas. The beacon carries no bits.
"""

from collections.abc import Iterator
from functools import cache

import cv2
import numpy as np
from scipy import fft

from readme_jax.frame import FRAME, GRID, PATCH, Array, Box, resize

# Cycles in a patch, across and down. The set is the same in all eight orientations.
WAVES = np.array([(10, 16), (16, 10), (11, 14), (14, 11)])
SHARE, LOUDEST = 0.25, 0.7  # of the picture's own detail near those frequencies; grey levels
CALM = 0.4  # detail under this many grey levels gets none
SIDE, PADDING = 512, 2  # an area is analysed as a square of this size
PATCHES = np.arange(4.6, 11.5, 0.02)  # how many an area may hold, along either axis
CONVINCING = 6.6  # the waves' summed height, in standard deviations of chance


def _detail(half: Array) -> tuple[Array, Array]:
    """A 512-pixel plane's content near the beacon's frequencies, and its local power."""
    for axis in (0, 1):
        kernel = np.array([[-0.25, 0, 0.5, 0, -0.25]], np.float32)
        half = cv2.filter2D(half, -1, kernel.T if axis else kernel)
    return half, cv2.blur(half * half, (9, 9))


@cache
def _pattern() -> Array:
    turns = 2 * np.pi * (np.arange(PATCH) + 0.5) / PATCH
    tile = np.cos(np.outer(turns, WAVES[:, 1])) @ np.cos(np.outer(WAVES[:, 0], turns))
    return np.tile(tile, (GRID, GRID)).astype(np.float32)  # its root mean square is 1


def beacon_for(frame: Array) -> Array:
    """What to add to a frame, in its own units. An edge lends no cover to the sky beside it."""
    power = _detail(resize(frame, (SIDE, SIDE)))[1]
    detail = 127.5 * np.sqrt(cv2.erode(resize(power, (128, 128)), np.ones((3, 3))).clip(0))
    level = (SHARE * (detail - CALM)).clip(0, LOUDEST) / 127.5
    return _pattern() * cv2.resize(level, (FRAME, FRAME))


def patch_grids(brightness: Array, area: Box) -> Iterator[Box]:
    """Boxes of 8×8 patches that may lie on the mark's grid, though not on its first patch."""
    left, top, right, bottom = map(round, area)
    detail, power = _detail(
        resize(brightness[top:bottom, left:right].astype(np.float32), (SIDE, SIDE))
    )
    # The beacon is as loud as its cover.
    even = detail * np.sqrt(power.clip(0)) / (power + 4 * CALM**2)
    spectrum = np.abs(fft.rfft2(even, (SIDE * PADDING,) * 2)) ** 2
    noise = cv2.blur(spectrum, (31, 31)) + 1e-9
    spectrum = np.minimum(spectrum / noise, 12)  # one strong line, as JPEG makes, is not enough
    total = np.zeros((len(PATCHES), len(PATCHES)), np.float32)
    for wave in WAVES:
        across, down = np.rint(np.outer(wave, PATCHES) * PADDING).astype(int)
        total += (spectrum[down] + spectrum[-down])[:, across]
    found = []
    for _ in range(3):
        row, column = np.unravel_index(total.argmax(), total.shape)
        total[max(0, row - 3) : row + 4, max(0, column - 3) : column + 4] = 0
        found.append(_in_phase(even, noise, PATCHES[[column, row]]))
    corner, size = np.array([left, top]), np.array([right - left, bottom - top])
    for height, counts, start in sorted(found, key=lambda entry: -entry[0]):
        if height > CONVINCING:
            first = start + np.round((counts - GRID) / 2 - start)
            edges = np.r_[first, first + GRID] * np.tile(size / counts, 2) + np.tile(corner, 2)
            yield tuple(edges.tolist())


def _in_phase(even: Array, noise: Array, rough: Array) -> tuple[float, Array, Array]:
    """The waves' best summed height, the patch counts, and where a patch starts, in patches."""
    tries = rough[:, None] + np.linspace(-0.02, 0.02, 9)
    at = (np.arange(SIDE) + 0.5) / SIDE - 0.5  # from the middle, where a wrong count matters least
    starts = np.arange(2 * PATCH) / (2 * PATCH)
    lines, across, down = [], [], []
    for wave in WAVES:
        x, y = (
            np.exp(-2j * np.pi * np.outer(at, n * t)).astype(np.complex64)
            for n, t in zip(wave, tries, strict=True)
        )
        rows = (even @ x.view(np.float32)).view(np.complex64)
        column, row = np.rint(wave * rough * PADDING).astype(int)
        for way in (1, -1):
            lines.append((y if way > 0 else y.conj()).T @ rows / np.sqrt(noise[way * row, column]))
            across.append(np.exp(2j * np.pi * wave[0] * starts))
            down.append(np.exp(2j * np.pi * way * wave[1] * starts))
    stack = np.array(lines)
    row, column = np.unravel_index(np.abs(stack).sum(0).argmax(), stack.shape[1:])
    heights = (np.transpose(down) * stack[:, row, column] @ np.array(across)).real / 2
    y, x = np.unravel_index(heights.argmax(), heights.shape)
    counts = np.array([tries[0, column], tries[1, row]])
    return float(heights.max()), counts, counts / 2 + starts[[x, y]]
