"""Aligns a copy with a stored signed picture, by keypoints and then pixels, and outlines it."""

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resize
from readme_jax.imaging.view import View
from readme_jax.records.record import Record
from readme_jax.records.reference import reference_pixels
from readme_jax.tracing.coverage import matching_polygon
from readme_jax.tracing.landmarks import MIRROR, Landmarks, find_landmarks
from readme_jax.tracing.refinement import COARSE_GRID, FINE_GRIDS, refine_homography
from readme_jax.tracing.results import Registration
from readme_jax.tracing.warping import (
    UNIT_SQUARE,
    filled,
    is_plausible,
    projected,
    scaling,
    visible_polygon,
)

COPY_LANDMARKS = 1500
COPY_PIXELS = 200_000
REFERENCE_LANDMARKS = 1500
MIN_REFERENCE_PIXELS = 40_000
MAX_REFERENCE_PIXELS = 200_000
# Given a rough alignment, keypoints are sought only in the part of the signed picture that the copy
# covers. That part is first widened on every side by this share of the copy's size.
ROUGH_MARGIN = 0.15

# Lowe's ratio test: a match's distance must be less than this fraction of the second best's.
MAX_DISTANCE_RATIO = 0.82
MIN_INLIERS = 5
# RANSAC's reprojection threshold, in pixels of the resized picture in which keypoints were found.
INLIER_PIXELS = 2.5
# A homography has four more parameters than a similarity, so it is chosen only if its inliers
# exceed `HOMOGRAPHY_GAIN * the similarity's inliers + HOMOGRAPHY_EXTRA_INLIERS`.
HOMOGRAPHY_GAIN = 1.1
HOMOGRAPHY_EXTRA_INLIERS = 4


class TracedCopy:
    """The picture that is being traced."""

    def __init__(self, view: View) -> None:
        self.grey = cv2.cvtColor(view.rgb.astype(np.float32), cv2.COLOR_RGB2GRAY)
        self.size: tuple[int, int] = view.box[2:]


class Query:
    """The SIFT keypoints of a copy, found at one resolution and aspect ratio.

    Args:
        pixels: the approximate pixel count to which the copy is resized first.
        squeeze: the factors on its width and height. SIFT does not recognise a point that is seen
            at a steep angle, but does once the other axis is foreshortened too.
    """

    def __init__(
        self, copy: TracedCopy, pixels: int = COPY_PIXELS, squeeze: tuple[float, float] = (1, 1)
    ) -> None:
        width, height = np.ceil(np.multiply(copy.size, squeeze)).astype(int).tolist()
        self.landmarks = find_landmarks(resize(copy.grey, (width, height)), COPY_LANDMARKS, pixels)
        self.pixels = pixels
        self.to_copy = scaling(copy.size[0] / width, copy.size[1] / height)
        self.tolerance = INLIER_PIXELS * max(1, np.sqrt(width * height / pixels))


class Reference:
    """A record's copy of the signed picture.

    Raises:
        Damaged: if it cannot be decoded.
    """

    def __init__(self, record: Record) -> None:
        self.rgb = reference_pixels(record.reference)
        self.grey = cv2.cvtColor(self.rgb.astype(np.float32), cv2.COLOR_RGB2GRAY)
        self.size = np.array(self.grey.shape[::-1])


def place(view: View, record: Record) -> Registration | None:
    """Finds where a known record's picture lies in a copy, or gives None. It reads no mark.

    Raises:
        Damaged: if the record's reference cannot be decoded.
    """
    copy = TracedCopy(view)
    return register(copy, Query(copy), Reference(record))


def register(
    copy: TracedCopy, query: Query, reference: Reference, rough: Array | None = None
) -> Registration | None:
    """Aligns a copy with the signed picture by matching keypoints. Returns None if that fails.

    Args:
        rough: a guess at the homography, which says where to look and whether it is mirrored.
    """
    if rough is not None and not is_plausible(rough):
        return None
    landmarks = _landmarks_in_view(copy, reference, rough, query.pixels)
    mirrorings = (False, True) if rough is None else (bool(np.linalg.det(rough) < 0),)
    fits = [_fit_landmarks(query, landmarks, mirrored) for mirrored in mirrorings]
    inliers, homography = max(fits, key=lambda fit: fit[0])
    if inliers >= MIN_INLIERS:
        homography = query.to_copy @ homography @ scaling(*reference.size)
        if placement := settle(copy, reference, homography, FINE_GRIDS):
            return placement
    return None if rough is None else settle(copy, reference, rough)


def settle(
    copy: TracedCopy,
    reference: Reference,
    homography: Array,
    grids: tuple[int, ...] = (COARSE_GRID, *FINE_GRIDS),
) -> Registration | None:
    """Refines a nearly right homography and outlines the match. Returns None if nothing matches."""
    refined = refine_homography(reference.grey, copy.grey, homography, grids)
    if refined is None:
        return None
    polygon = matching_polygon(reference.rgb, copy.grey, refined)
    return None if polygon is None else placement_of(copy, refined, polygon)


def placement_of(copy: TracedCopy, homography: Array, polygon: Array | None = None) -> Registration:
    """Returns the `Registration` for a homography.

    `polygon` is the part of the signed picture, as a unit square, that the copy shows. By default
    it is all that falls within the copy's bounds.
    """
    if polygon is None:
        polygon = visible_polygon(homography, copy.size)
    outline = projected(homography, polygon).clip(0, copy.size)
    return Registration(homography, outline, filled(polygon * CELLS, (CELLS, CELLS)))


def _landmarks_in_view(
    copy: TracedCopy, reference: Reference, rough: Array | None, copy_pixels: int
) -> Landmarks:
    """Finds keypoints in the part of the signed picture that the copy shows, at its scale."""
    if rough is None:
        return find_landmarks(reference.grey, REFERENCE_LANDMARKS, MAX_REFERENCE_PIXELS)
    widened = ((1 + 2 * ROUGH_MARGIN) * UNIT_SQUARE - ROUGH_MARGIN) * copy.size
    corners = projected(np.linalg.inv(rough), widened).clip(0, 1)
    left, top = np.floor(corners.min(0) * reference.size).astype(int)
    right, bottom = np.ceil(corners.max(0) * reference.size).astype(int)
    share_of_copy = np.ptp(corners, 0).prod() * abs(np.linalg.det(rough)) / copy.grey.size
    pixels = np.clip(share_of_copy * copy_pixels, MIN_REFERENCE_PIXELS, MAX_REFERENCE_PIXELS)
    found = find_landmarks(reference.grey[top:bottom, left:right], REFERENCE_LANDMARKS, int(pixels))
    return Landmarks(np.add(found.points, (left, top)), found.extents, found.descriptors)


def _fit_landmarks(query: Query, ours: Landmarks, mirrored: bool) -> tuple[int, Array]:
    """Returns the inlier count, and the homography from the signed picture to the query."""
    descriptors = ours.descriptors[:, MIRROR] if mirrored else ours.descriptors
    own, other = _matches(descriptors, query.landmarks.descriptors)
    if len(own) < MIN_INLIERS:
        return 0, np.eye(3)
    # OpenCV's estimators refuse a reflection, so they are given mirrored points.
    flip = scaling(-1 if mirrored else 1, 1)
    sources = projected(flip, ours.points[own]).astype(np.float32)
    targets = query.landmarks.points[other].astype(np.float32)
    best = 0, np.eye(3)
    similarity, agreeing = cv2.estimateAffinePartial2D(
        sources, targets, ransacReprojThreshold=query.tolerance
    )
    if similarity is not None:
        best = _distinct(sources, agreeing), np.vstack([similarity, [0, 0, 1]]) @ flip
    homography, agreeing = cv2.findHomography(sources, targets, cv2.USAC_MAGSAC, query.tolerance)
    if homography is not None:
        inliers = _distinct(sources, agreeing)
        if inliers > HOMOGRAPHY_GAIN * best[0] + HOMOGRAPHY_EXTRA_INLIERS:
            best = inliers, homography @ flip
    return best


def _matches(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """Pairs two sets of descriptors by their indices, where each is clearly the other's nearest."""
    if len(ours) < 2 or not len(theirs):
        return np.zeros(0, int), np.zeros(0, int)
    # For vectors of length 1, this is half of the squared distance.
    distances = 1 - theirs @ ours.T
    others, nearest = np.arange(len(distances)), distances.argmin(1)
    is_mutual = distances.argmin(0)[nearest] == others
    least = distances[others, nearest]
    distances[others, nearest] = np.inf
    kept = is_mutual & (least < MAX_DISTANCE_RATIO**2 * distances.min(1))
    return nearest[kept], others[kept]


def _distinct(points: Array, chosen: Array) -> int:
    """Counts the chosen points. SIFT gives one point twice if it has two strong directions."""
    return len(np.unique(points[chosen.ravel() > 0], axis=0))
