"""Finding which part of a registered copy really comes from the signed picture.

The homography says where the signed picture would lie. A decorative border, the black corners left
by a rotation, or the rest of a fake may lie there instead.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.tracing.refinement import band_passed, correlation, local_mean, normalised_details
from readme_jax.tracing.tone import fit_robustly, lighting_terms
from readme_jax.tracing.warping import (
    Overlay,
    clipped,
    edge_lines,
    filled,
    jacobian,
    overlay,
    projected,
    scaling,
    visible_polygon,
)

GRID_PIXELS = 60_000
# A pixel is a sure match if the two pictures' fine detail correlates above this in a window around
# it. With fewer than `MIN_SURE_PIXELS` such pixels, the pictures are taken to be different.
SURE_CORRELATION = 0.8
MIN_SURE_PIXELS = 250
# A pixel of the copy matches the tone-adjusted signed picture if their difference is less than
# `MAX_DIFFERENCE_LEVELS + MAX_DIFFERENCE_PER_CONTRAST * local contrast`. The second term allows for
# blurring and sharpening.
MAX_DIFFERENCE_LEVELS = 7.0
MAX_DIFFERENCE_PER_CONTRAST = 0.6
TONE_ROUNDS = 3
MAX_TONE_SAMPLES = 5000

# The score ("worth") of a pixel that matches in fine detail, matches only in brightness, or does
# not match. The matching area is the rectangle with the highest total. Brightness alone scores
# little, because flat areas often match by chance.
SURE_WORTH = 2.0
ALIKE_WORTH = 0.4
UNLIKE_WORTH = -1.0
TRIM_ROUNDS = 3
# An edge is trimmed only if that removes more than this many pixels. The signed picture's outermost
# pixels blend with their surroundings, so they fail to match even in a complete copy.
BLENDED_PIXELS = 1

# Matching strips narrower than this are ignored. They arise by chance, as where gradients cross.
MIN_WIDTH_PIXELS = 5
# Unmatched corners are cut from the outline of the matching area if they exceed this share of it,
# or are a flat colour. Small textured corners are more likely pasted edits, so they are kept inside
# the outline, where the later comparison detects them.
MIN_CORNERS_SHARE = 0.04
MAX_FILL_DETAIL_LEVELS = 0.3
OUTLINE_TOLERANCE_PIXELS = 0.8


def matching_polygon(reference: Array, copy: Array, homography: Array) -> Array | None:
    """Returns a convex polygon around the part of the signed picture that the copy shows.

    Its coordinates treat the signed picture as a unit square. It is convex so that an edit within
    that part stays inside it, and is detected later. Returns None if the two pictures have too
    little detail in common.

    Args:
        reference: the signed picture, as `(h, w, 3)` bytes.
        copy: grey floats.
    """
    if (pair := overlay(reference, copy, homography, GRID_PIXELS)) is None:
        return None
    grey = cv2.cvtColor(pair.reference, cv2.COLOR_RGB2GRAY)
    sure = pair.visible & (
        correlation(*normalised_details(grey, pair.copy, pair.visible)) > SURE_CORRELATION
    )
    if sure.sum() < MIN_SURE_PIXELS:
        return None
    alike = _alike(pair, grey, sure)
    to_copy = homography @ pair.to_square
    polygon = projected(
        np.linalg.inv(pair.to_square), visible_polygon(homography, copy.shape[::-1])
    )
    worth = np.where(alike, np.where(sure, SURE_WORTH, ALIKE_WORTH), UNLIKE_WORTH)
    polygon = clipped(polygon, _trims(worth, pair, to_copy))
    polygon = clipped(polygon, _corner_cuts(polygon, alike, pair))
    return projected(pair.to_square, polygon) if len(polygon) >= 3 else None


def _alike(pair: Overlay, grey: Array, sure: Array) -> Array:
    """Returns a mask of the copy's pixels that match the signed picture, after tone correction.

    The tone curve and lighting are first fitted on the `sure` pixels, whose detail matches. They
    are then refitted on all the pixels that the previous fit matched.
    """
    colours = cv2.GaussianBlur(pair.reference, (0, 0), 1).reshape(-1, 3).T / 128 - 1
    seen = cv2.GaussianBlur(pair.copy, (0, 0), 1)
    squares = colours * colours
    # Each channel has its own curve, since a change of contrast or hue clips them differently.
    curves = [colours, squares, squares * colours, squares * squares]
    terms = np.vstack([*curves, lighting_terms(grey / 128 - 1)])
    alike = sure
    for _ in range(TONE_ROUNDS):
        chosen = np.flatnonzero(alike | sure)
        chosen = chosen[:: 1 + len(chosen) // MAX_TONE_SAMPLES]
        expected = (fit_robustly(terms[:, chosen], seen.flat[chosen]) @ terms).reshape(seen.shape)
        expected = expected.clip(0, 255)
        contrast = np.sqrt(np.abs(local_mean(expected**2) - local_mean(expected) ** 2))
        allowed = MAX_DIFFERENCE_LEVELS + MAX_DIFFERENCE_PER_CONTRAST * contrast
        alike = pair.visible & (np.abs(seen - expected) < allowed)
    return alike


def _trims(worth: Array, pair: Overlay, to_copy: Array) -> list[Array]:
    """Returns the lines that bound the area whose pixels have the highest total score, `worth`.

    A picture is nearly always cropped along its own x and y axes, or along those of the copy. So
    the area is a range along each of those four axes, and the ranges are optimised one at a time.
    The lines are in the pixel coordinates of `pair`.
    """
    rows, columns = np.nonzero(pair.visible)
    points, values = np.stack([columns, rows], 1) + 0.5, worth[rows, columns]
    zoom = np.sqrt(abs(np.linalg.det(jacobian(to_copy, points.mean(0)))))
    to_copy = scaling(1 / zoom, 1 / zoom) @ to_copy * np.sign(to_copy[2] @ [*points[0], 1])
    # The coordinate on each axis is `(above @ p) / (below @ p)`, for a pixel p = (x, y, 1).
    axes = [(matrix[axis], matrix[2]) for matrix in (np.eye(3), to_copy) for axis in (0, 1)]
    places = np.hstack([points, projected(to_copy, points)]).T.clip(0).astype(int)
    inside, ranges = np.ones(places.shape, bool), {}
    for axis in list(range(len(axes))) * TRIM_ROUNDS:
        inside[axis] = True
        start, end = ranges[axis] = _best_range(np.bincount(places[axis], values * inside.all(0)))
        inside[axis] = (places[axis] >= start) & (places[axis] < end)
    lines = []
    for axis, (start, end) in ranges.items():
        above, below = axes[axis]
        if start > places[axis].min() + BLENDED_PIXELS:
            lines.append(above - start * below)
        if end <= places[axis].max() - BLENDED_PIXELS:
            lines.append(end * below - above)
    return lines


def _best_range(values: Array) -> tuple[int, int]:
    """Returns the start and end of the slice with the greatest sum. Ties go to the longest."""
    totals = np.append(0, (values + 1e-6).cumsum())
    end = int((totals - np.minimum.accumulate(totals)).argmax())
    return int(totals[: end + 1].argmin()), end


def _corner_cuts(polygon: Array, alike: Array, pair: Overlay) -> list[Array]:
    """Returns lines that cut unmatched corners off `polygon`, as for a round or rounded crop."""
    size = alike.shape[1], alike.shape[0]
    inside = filled(polygon, size)
    square = np.ones((MIN_WIDTH_PIXELS, MIN_WIDTH_PIXELS), np.uint8)
    broad = cv2.morphologyEx((alike & inside).view(np.uint8), cv2.MORPH_OPEN, square)
    if not broad.any():
        return []
    hull = cv2.convexHull(cv2.findNonZero(broad))
    corners = cv2.approxPolyDP(hull, OUTLINE_TOLERANCE_PIXELS, closed=True)[:, 0] + 0.5
    outside = inside & ~alike & ~cv2.dilate(filled(corners, size).view(np.uint8), square).view(bool)
    if not outside.any():
        return []
    is_fill = np.median(np.abs(band_passed(pair.copy))[outside]) < MAX_FILL_DETAIL_LEVELS
    is_large = outside.sum() > MIN_CORNERS_SHARE * inside.sum()
    return list(edge_lines(corners)) if is_fill or is_large else []
