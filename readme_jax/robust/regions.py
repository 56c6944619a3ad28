"""Turning grids of doubtful cells into rectangles."""

import cv2
import numpy as np

from readme_jax.frame import CELLS, Array, Box
from readme_jax.robust.placement import extent, overlap


def regions_of(damaged: Array, differing: list[Array], box: Box, visible: Box) -> list[Box]:
    """Damage to the mark is finer, so a fingerprint cell that holds some adds nothing to it."""
    mask = damaged.astype(np.uint8)
    for grid in differing:
        edges = np.linspace(0, CELLS, len(grid) + 1).round().astype(int)
        for row, column in np.argwhere(grid):
            cells = np.s_[edges[row] : edges[row + 1], edges[column] : edges[column + 1]]
            if not damaged[cells].any():
                mask[cells] = 1
    shapes = cv2.connectedComponentsWithStats(mask)[2][1:]
    cell, corner = np.tile(extent(box), 2) / CELLS, np.tile(box[:2], 2)
    found = [
        overlap(tuple(corner + cell * (x, y, x + w, y + h)), visible)
        for x, y, w, h, _ in sorted(shapes, key=lambda shape: -shape[4])
    ]
    return [region for region in found if min(extent(region)) > 0]
