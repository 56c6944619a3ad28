"""Refines a homography on the pixels, as half a pixel's error makes a watermark unreadable.

This is Baker and Matthews's inverse compositional alignment, on detail of normalised contrast, so
that tone does not matter. Unlike OpenCV's `findTransformECC`, it weights each area by how well it
agrees, so that a paste or a surround cannot pull the picture aside.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.tracing.warping import (
    FROM_CENTRES,
    TO_CENTRES,
    Overlay,
    overlay,
    projected,
    scaling,
)

# The pixel counts of the pyramid's levels, coarsest first. Each level can correct a misalignment of
# about two of its own pixels.
COARSE_GRID = 10_000
FINE_GRIDS = (50_000, 250_000)
MAX_STEPS = 6
SETTLED_PIXELS = 0.03
MAX_SAMPLES = 30_000

# Detail is the difference of two Gaussian blurs, and is compared within a square window.
DETAIL_SIGMAS_PIXELS = (0.9, 2.5)
WINDOW_PIXELS = 11
# Contrast normalisation does not amplify detail below this many grey levels, as it is mostly noise.
QUIET_LEVELS = 1.0
# The width of the border of the copy that is ignored, because the blurs there reach past its edge.
RIM_PIXELS = 3
# The homography is replaced by a simpler (affine or axis-aligned) transform if the two map sample
# points to nearly the same places. This is the limit on the RMS distance between them.
SAME_PLACE_PIXELS = 0.12


def refine_homography(
    reference: Array, copy: Array, homography: Array, grids: tuple[int, ...] = FINE_GRIDS
) -> Array | None:
    """Improves a homography from the unit square to the copy. Both pictures are grey floats.

    Gives None if the copy drifts off the reference.
    """
    for pixels in grids:
        if (pair := overlay(reference, copy, homography, pixels)) is None:
            return None
        correction, points, weights = _align(pair)
        homography = homography @ pair.to_square @ correction @ np.linalg.inv(pair.to_square)
    assert pair is not None
    if weights.any():
        simplest = _simplest(homography @ pair.to_square, points, weights)
        homography = simplest @ np.linalg.inv(pair.to_square)
    return np.asarray(homography / homography[2, 2])


def local_mean(plane: Array) -> Array:
    return cv2.blur(plane, (WINDOW_PIXELS, WINDOW_PIXELS))


def band_passed(plane: Array) -> Array:
    fine, coarse = (cv2.GaussianBlur(plane, (0, 0), sigma) for sigma in DETAIL_SIGMAS_PIXELS)
    return np.asarray(fine - coarse)


def normalised_details(reference: Array, copy: Array, visible: Array) -> tuple[Array, Array]:
    """Returns both pictures band-passed, and scaled to a local deviation of 1 except where flat."""
    rim = np.ones((2 * RIM_PIXELS + 1, 2 * RIM_PIXELS + 1), np.uint8)
    sound = cv2.erode(visible.view(np.uint8), rim, borderValue=0)
    ours, theirs = band_passed(reference) * sound, band_passed(copy) * sound
    # A dark or washed-out copy is raised to the signed picture's contrast. It is never lowered,
    # because busy surroundings in the copy would then make the matching part too faint.
    theirs *= max(1, float(np.abs(ours).sum() / (np.abs(theirs).sum() + 1e-3)))
    ours /= np.sqrt(np.abs(local_mean(ours * ours)) + QUIET_LEVELS**2)
    theirs /= np.sqrt(np.abs(local_mean(theirs * theirs)) + QUIET_LEVELS**2)
    return ours, theirs


def correlation(ours: Array, theirs: Array) -> Array:
    """Gives the local correlation of two planes of normalised detail. It is 0 in flat areas."""
    energy = np.abs(local_mean(ours * ours) * local_mean(theirs * theirs))
    return np.asarray(local_mean(ours * theirs) / np.sqrt(energy + 1e-4))


def _align(pair: Overlay) -> tuple[Array, Array, Array]:
    """Returns a correcting homography in the overlay's pixels, sample points, and their weights."""
    ours, theirs = normalised_details(pair.reference, pair.copy, pair.visible)
    height, width = ours.shape
    stride = int(np.ceil(np.sqrt(ours.size / MAX_SAMPLES)))
    rows, columns = np.mgrid[:height:stride, :width:stride].reshape(2, -1)
    points = np.stack([columns, rows], 1) + 0.5
    # The parameters act on coordinates from -1 to 1, which keeps the equations well conditioned.
    radius = max(width, height) / 2
    to_unit = np.array([[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, radius]]) / radius
    x, y = projected(to_unit, points).T
    down, across = (radius * slope[rows, columns] for slope in np.gradient(ours))
    outward = across * x + down * y
    effects = np.stack(
        [across * x, across * y, across, down * x, down * y, down, -outward * x, -outward * y]
    )
    corners = np.array([[0, 0], [width, 0], [width, height], [0, height]])
    correction, moved = np.eye(3), theirs
    for _ in range(MAX_STEPS):
        agreement = correlation(ours, moved)[rows, columns].clip(0, 1)
        weights = agreement**4 / (1.1 - agreement**2)
        normal = (effects * weights) @ effects.T
        damping = np.eye(8) * (1e-6 * normal.trace() + 1e-6)
        step = np.linalg.solve(
            normal + damping, effects @ (weights * (ours - moved)[rows, columns])
        )
        update = np.linalg.inv(to_unit) @ (np.eye(3) + np.append(step, 0).reshape(3, 3)) @ to_unit
        correction = correction @ update
        if np.abs(projected(update, corners) - corners).max() < SETTLED_PIXELS:
            break
        matrix = TO_CENTRES @ correction @ FROM_CENTRES
        flags = cv2.INTER_CUBIC | cv2.WARP_INVERSE_MAP
        moved = cv2.warpPerspective(theirs, matrix, (width, height), None, flags)
    return correction, points, weights * (across**2 + down**2)


def _simplest(homography: Array, points: Array, weights: Array) -> Array:
    """Returns an axis-aligned or affine transform that fits as well, or else the homography.

    The simpler one is preferred because a homography that was fitted to a small crop extrapolates
    badly to the picture's far corners.
    """
    targets = projected(homography, points)
    sources = np.column_stack([points, np.ones(len(points))])
    weighted = sources.T * (weights / weights.sum())
    normal, moments = weighted @ sources, weighted @ targets
    affine, upright = np.eye(3), scaling(0, 0)
    affine[:2] = np.linalg.lstsq(normal, moments)[0].T
    is_quarter_turned = abs(affine[0, 1]) > abs(affine[0, 0])
    for axis in (0, 1):
        used = [axis ^ int(is_quarter_turned), 2]
        upright[axis, used] = np.linalg.lstsq(normal[np.ix_(used, used)], moments[used, axis])[0]
    allowed = SAME_PLACE_PIXELS**2 * abs(np.linalg.det(affine))
    for simple in (upright, affine):
        errors = np.square(projected(simple, points) - targets).sum(1)
        if np.average(errors, weights=weights) < allowed:
            return simple
    return homography
