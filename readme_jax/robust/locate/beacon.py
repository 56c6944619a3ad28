"""Finding the mark's grid from the beacon, which shows in texture."""

from collections.abc import Iterator

import cv2
import numpy as np
from scipy import fft

from readme_jax.imaging.frame import GRID, PATCH, Array, resize
from readme_jax.imaging.geometry import Box
from readme_jax.robust.mark.beacon import CALM, SIDE, WAVES, detail_of

PADDING = 2  # samples of the spectrum for each cycle
LINE_CAP = 12  # times the noise: one strong line, as JPEG makes, must not be enough
GUESSES = 3  # peaks whose phase is worth testing
PATCHES = np.arange(4.6, 11.5, 0.02)  # how many an area may hold, along either axis
CONVINCING = 6.6  # the waves' summed height, in standard deviations of chance


def patch_grids(brightness: Array, area: Box) -> Iterator[Box]:
    """Boxes of 8×8 patches that may lie on the mark's grid, though not on its first patch."""
    left, top, right, bottom = map(round, area)
    detail, power = detail_of(
        resize(brightness[top:bottom, left:right].astype(np.float32), (SIDE, SIDE))
    )
    # The beacon is as loud as its cover.
    even = detail * np.sqrt(power.clip(0)) / (power + 4 * CALM**2)
    spectrum = np.abs(fft.rfft2(even, (SIDE * PADDING,) * 2)) ** 2
    noise = cv2.blur(spectrum, (31, 31)) + 1e-9
    spectrum = np.minimum(spectrum / noise, LINE_CAP)
    total = np.zeros((len(PATCHES), len(PATCHES)), np.float32)
    for wave in WAVES:
        across, down = np.rint(np.outer(wave, PATCHES) * PADDING).astype(int)
        total += (spectrum[down] + spectrum[-down])[:, across]
    found = []
    for _ in range(GUESSES):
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
