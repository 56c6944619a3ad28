"""Turning the checks' grids of changed cells into rectangles."""

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array
from readme_jax.imaging.geometry import Box, extent, overlap, whole_pixels
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome


def outlined(findings: list[Finding], reading: RobustReading) -> list[Finding]:
    """Adds one finding that holds the regions of all the others, largest first."""
    if not any(finding.outcome is Outcome.CHANGED for finding in findings):
        return findings
    grids = [finding.cells for finding in findings if finding.cells is not None]
    boxes = _rectangles(_merged(grids), reading.alignment.box, reading.visible)
    if not boxes and not reading.alignment.placement.mirrored:
        boxes = [reading.visible]
    regions = tuple(whole_pixels(reading.alignment.to_given.box(box)) for box in boxes)
    return [*findings, Finding(Outcome.CHANGED, regions=regions)]


def _merged(grids: list[Array]) -> Array:
    """`(64, 64)`. A coarse grid's cell that holds some finer evidence adds nothing to it."""
    fine = np.zeros((CELLS, CELLS), bool)
    for grid in grids:
        if len(grid) == CELLS:
            fine |= grid
    mask = fine.copy()
    for grid in (grid for grid in grids if len(grid) < CELLS):
        edges = np.linspace(0, CELLS, len(grid) + 1).round().astype(int)
        for row, column in np.argwhere(grid):
            cells = np.s_[edges[row] : edges[row + 1], edges[column] : edges[column + 1]]
            if not fine[cells].any():
                mask[cells] = True
    return mask


def _rectangles(mask: Array, box: Box, visible: Box) -> list[Box]:
    shapes = cv2.connectedComponentsWithStats(mask.astype(np.uint8))[2][1:]
    cell, corner = np.tile(extent(box), 2) / CELLS, np.tile(box[:2], 2)
    found = [
        overlap(tuple(corner + cell * (x, y, x + w, y + h)), visible)
        for x, y, w, h, _ in sorted(shapes, key=lambda shape: -shape[4])
    ]
    return [region for region in found if min(extent(region)) > 0]
