"""Resampling through a homography. Coordinates count from a picture's top left corner."""

from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.imaging.geometry import Affine

# To avoid aliasing, an image is shrunk before warping if one output pixel spans more input pixels
# than this.
MAX_STEP_PIXELS = 1.2
UNIT_SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
# OpenCV counts from the centre of the first pixel.
FROM_CENTRES = Affine.moving(0.5, 0.5).matrix
TO_CENTRES = Affine.moving(-0.5, -0.5).matrix
MIN_OVERLAY_SIDE_PIXELS = 24


def scaling(across: float, down: float) -> Array:
    return Affine.scaling(across, down).matrix


def projected(homography: Array, points: Array) -> Array:
    """Applies a homography to `(n, 2)` points."""
    homogeneous = points @ homography[:, :2].T + homography[:, 2]
    return np.asarray(homogeneous[:, :2] / homogeneous[:, 2:])


def jacobian(homography: Array, point: Array) -> Array:
    """Gives the `(2, 2)` linear map that the homography amounts to near a point."""
    depth = homography[2, :2] @ point + homography[2, 2]
    image = projected(homography, point[None])[0]
    return np.asarray((homography[:2, :2] - np.outer(image, homography[2, :2])) / depth)


def is_plausible(homography: Array) -> bool:
    """Returns whether a homography keeps the unit square in front of the camera, at a sane size."""
    depths = UNIT_SQUARE @ homography[2, :2] + homography[2, 2]
    if not np.isfinite(homography).all() or depths.min() * depths.max() <= 0:
        return False
    least, most = np.sort(np.linalg.svd(jacobian(homography, np.full(2, 0.5)), compute_uv=False))
    return bool(least > MIN_OVERLAY_SIDE_PIXELS / 4 and most < 1e6)


def visible_polygon(homography: Array, size: tuple[int, ...]) -> Array:
    """Gives `(n, 2)`: the part of the unit square that falls in a copy of this size, if any."""
    x, y, depth = homography * np.sign(homography[2, 2])
    return clipped(UNIT_SQUARE, [x, y, size[0] * depth - x, size[1] * depth - y])


def clipped(polygon: Array, lines: Iterable[Array]) -> Array:
    """Gives the part of a convex polygon in which `line @ (x, y, 1)` is positive for every line.

    This is Sutherland and Hodgman's clipping. Unlike OpenCV's intersection of polygons, it stays
    exact where edges coincide, as they do for an uncropped copy.
    """
    for line in lines:
        heights = polygon @ line[:2] + line[2]
        kept = []
        for index in range(len(polygon)):
            before, here = heights[index - 1], heights[index]
            if before * here < 0:
                share = before / (before - here)
                kept.append(polygon[index - 1] + share * (polygon[index] - polygon[index - 1]))
            if here >= 0:
                kept.append(polygon[index])
        polygon = np.reshape(kept, (-1, 2))
    return polygon


def edge_lines(polygon: Array) -> Array:
    """Gives a convex polygon's edges as `(n, 3)` lines, which are positive inside it."""
    corners = np.column_stack([polygon, np.ones(len(polygon))])
    lines = np.cross(corners, np.roll(corners, -1, 0))
    return np.asarray(lines * np.sign(lines[:, 2].sum()))


def filled(polygon: Array, size: tuple[int, int]) -> Array:
    """Gives a mask of `(width, height)`: the pixels whose centres lie inside a convex polygon."""
    x, y = np.arange(size[0]) + 0.5, np.arange(size[1])[:, None] + 0.5
    lines = edge_lines(polygon)
    inside = np.full(size[::-1], lines.any())
    for across, down, offset in lines:
        inside &= across * x >= -(down * y + offset)
    return inside


def warp_perspective(plane: Array, homography: Array, size: tuple[int, int], focus: Array) -> Array:
    """Resamples a float plane to `(width, height)`.

    Args:
        homography: from the output's pixels to the plane's.
        focus: the output point whose local scale decides how much anti-aliasing is applied.
    """
    steps = np.hypot(*jacobian(homography, focus).T)
    own = np.array(plane.shape[::-1])
    width, height = np.where(steps > MAX_STEP_PIXELS, np.ceil(own / steps), own).astype(int)
    small = resize(plane, (width, height))
    matrix = TO_CENTRES @ scaling(width / own[0], height / own[1]) @ homography @ FROM_CENTRES
    flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(small, matrix, size, None, flags, cv2.BORDER_REPLICATE)


@dataclass(frozen=True, eq=False)
class Overlay:
    """The part of the signed picture that a copy shows, and the copy warped to the same pixels."""

    reference: Array  # (h, w) or (h, w, 3) floats
    copy: Array  # (h, w) floats
    visible: Array  # (h, w): where the copy has pixels
    to_square: Array  # (3, 3), from the grid to the signed picture as a unit square


def overlay(reference: Array, copy: Array, homography: Array, pixels: int) -> Overlay | None:
    """Resamples a copy and the signed picture (`reference`) onto one grid, where they overlap.

    The grid has at most `pixels` pixels, and is no finer than either picture. Returns None if the
    homography is degenerate, or if the pictures hardly overlap.
    """
    if not is_plausible(homography):
        return None
    polygon = visible_polygon(homography, copy.shape[::-1])
    if len(polygon) < 3:
        return None
    own = np.array(reference.shape[1::-1])
    left, top = np.floor(polygon.min(0) * own).clip(0).astype(int)
    right, bottom = np.minimum(np.ceil(polygon.max(0) * own), own).astype(int)
    spans = np.array([right - left, bottom - top])
    zoom = np.sqrt(abs(np.linalg.det(jacobian(homography, polygon.mean(0)))) / own.prod())
    scale = min(1, zoom, np.sqrt(pixels / max(spans.prod(), 1)))
    width, height = np.rint(spans * scale).astype(int).tolist()
    if min(width, height) < MIN_OVERLAY_SIDE_PIXELS:
        return None
    size = width, height
    to_square = scaling(*1 / own) @ Affine.onto((left, top, right, bottom)).matrix
    to_square = to_square @ scaling(1 / width, 1 / height)
    on_grid = projected(np.linalg.inv(to_square), polygon)
    return Overlay(
        resize(reference[top:bottom, left:right].astype(np.float32), size),
        warp_perspective(copy, homography @ to_square, size, on_grid.mean(0)),
        filled(on_grid, size),
        to_square,
    )
