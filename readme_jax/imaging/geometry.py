"""Boxes, and the affine maps that carry them between coordinate systems.

There are three systems, and a map's type names the two that it joins, so mypy rejects a mix-up.
Only `View` converts between its own pixels and the file's.
"""

import math
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Box: TypeAlias = tuple[float, float, float, float]  # left, top, right, bottom, on pixel edges
Region: TypeAlias = tuple[int, int, int, int]  # a box in the file's pixels, as a result gives it
UNIT_BOX: Box = (0, 0, 1, 1)
ROUNDING_PIXELS = 1.0  # the error that rounding may leave in each side of a resized picture
# The tolerance on aspect ratio assumes that no side of a copy was ever shrunk below this length.
# Shrinking rounds the size to whole pixels, and enlarging afterwards magnifies that error.
SMALLEST_SIDE_PIXELS = 550
INVERSES = {6: 8, 8: 6}  # EXIF orientations that undo each other; the rest undo themselves


class InFrame:
    """Coordinates in the signed picture, from (0, 0) at its top left to (1, 1)."""


class InView:
    """Coordinates in a view's pixels. A view is the reduced copy that the checks work on."""


class InFile:
    """Coordinates in the pixels of the picture that the caller gave."""


From = TypeVar("From")
To = TypeVar("To")
Next = TypeVar("Next")


@dataclass(frozen=True, eq=False)
class Affine(Generic[From, To]):
    """Takes `(x, y)`, with y downwards, to `matrix @ (x, y, 1)`."""

    matrix: np.ndarray  # (3, 3)

    @staticmethod
    def scaling(across: float, down: float) -> "Affine[Any, Any]":
        return Affine(np.diag([across, down, 1.0]))

    @staticmethod
    def moving(across: float, down: float) -> "Affine[Any, Any]":
        return Affine(np.array([[1, 0, across], [0, 1, down], [0, 0, 1.0]]))

    @staticmethod
    def tilting(degrees: float) -> "Affine[Any, Any]":
        """Returns a clockwise rotation about the origin."""
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        return Affine(np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1.0]]))

    @staticmethod
    def onto(box: Box) -> "Affine[Any, Any]":
        """Returns the map from the unit square onto a box."""
        width, height = extent(box)
        return Affine(np.array([[width, 0, box[0]], [0, height, box[1]], [0, 0, 1.0]]))

    @staticmethod
    def turning(size: tuple[int, int], orientation: int) -> "Affine[Any, Any]":
        """Returns the map that applies an EXIF orientation to a picture of this size."""
        matrix = np.eye(3)
        if orientation >= 5:
            matrix, size = matrix[[1, 0, 2]], size[::-1]
        for axis, flipping in enumerate(((2, 3, 6, 7), (3, 4, 7, 8))):
            if orientation in flipping:
                matrix[axis] = size[axis] * matrix[2] - matrix[axis]
        return Affine(matrix)

    def then(self, other: "Affine[To, Next]") -> "Affine[From, Next]":
        """Returns the map that applies this one first, and then `other`."""
        kind = Homography if isinstance(other, Homography) else Affine
        return kind(other.matrix @ self.matrix)

    @property
    def inverse(self) -> "Affine[To, From]":
        return Affine(np.linalg.inv(self.matrix))

    def points(self, points: np.ndarray) -> np.ndarray:
        """Maps `(..., 2)` points."""
        return (points[..., None, :] * self.matrix[:2, :2]).sum(-1) + self.matrix[:2, 2]

    def corners(self, box: Box = UNIT_BOX) -> np.ndarray:
        """Maps the box's four corners, clockwise from its top left, to a `(4, 2)` array."""
        return self.points(np.take(box, [(0, 1), (2, 1), (2, 3), (0, 3)]))

    def box(self, box: Box = UNIT_BOX) -> Box:
        """Maps a box, and returns the smallest upright box that holds the result."""
        corners = self.corners(box)
        return (*corners.min(0).tolist(), *corners.max(0).tolist())

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def degrees(self) -> float:
        """The map's clockwise rotation, after any mirroring from left to right."""
        return math.degrees(math.atan2(-self.matrix[0, 1], self.matrix[1, 1]))

    @property
    def rotation(self) -> int:
        """The nearest quarter turn: 0, 90, 180 or 270."""
        return 90 * round(self.degrees / 90) % 360

    @property
    def tilt(self) -> float:
        """Degrees clockwise beyond `rotation`."""
        return (self.degrees + 45) % 90 - 45


class Homography(Affine[From, To]):
    """A map that may also have perspective. Its matrix's last row need not be `(0, 0, 1)`."""

    @staticmethod
    def through(corners: ArrayLike) -> "Homography[Any, Any]":
        """Returns the map from the unit square to four corners, clockwise from its top left."""
        first, second, third, fourth = np.column_stack([np.asarray(corners, float), np.ones(4)])
        # In homogeneous coordinates a square's third corner is the sum of the second and fourth,
        # less the first. Solving for that gives each corner's depth.
        depths = np.linalg.solve(np.column_stack([second, fourth, -third]), first)
        columns = [depths[0] * second - first, depths[1] * fourth - first, first]
        return Homography(np.column_stack(columns))

    def then(self, other: "Affine[To, Next]") -> "Homography[From, Next]":
        return Homography(other.matrix @ self.matrix)

    @property
    def inverse(self) -> "Homography[To, From]":
        return Homography(np.linalg.inv(self.matrix))

    def points(self, points: np.ndarray) -> np.ndarray:
        depths = points @ self.matrix[2, :2] + self.matrix[2, 2]
        return np.asarray(super().points(points) / depths[..., None])

    @property
    def in_perspective(self) -> bool:
        return bool(self.matrix[2, :2].any())

    @property
    def degrees(self) -> float:
        """The clockwise rotation of the unit square's vertical middle line."""
        top, bottom = self.points(np.array([[0.5, 0], [0.5, 1]]))
        return math.degrees(math.atan2(top[0] - bottom[0], bottom[1] - top[1]))


Place: TypeAlias = Affine[InFrame, InView]  # where the signed picture lies in a view
Placement: TypeAlias = Affine[InFrame, InFile]  # where it lies in the file


def turned_box(box: Box, size: tuple[int, int], orientation: int) -> Box:
    """Returns where a box goes when a picture of this size gets an EXIF orientation."""
    return Affine.turning(size, orientation).box(box)


def overlap(a: Box, b: Box) -> Box:
    """Returns the intersection. If there is none, its width or height is negative."""
    return max(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), min(a[3], b[3])


def grown(box: Box, margin: float) -> Box:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin


def extent(box: Box) -> tuple[float, float]:
    """Returns the box's width and height."""
    return box[2] - box[0], box[3] - box[1]


def polygon_area(points: np.ndarray) -> float:
    """Returns the area inside `(n, 2)` points, by the shoelace formula."""
    x, y = points.T
    return float(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)


def whole_pixels(box: Box) -> tuple[int, int, int, int]:
    left, top, right, bottom = (round(float(edge)) for edge in box)
    return left, top, right, bottom


def same_shape(size: ArrayLike, other: ArrayLike, error: ArrayLike = 0) -> bool:
    """Whether two sizes have the same aspect ratio, give or take rounding and `error` pixels."""
    slack = np.maximum(ROUNDING_PIXELS, np.divide(size, SMALLEST_SIDE_PIXELS)) + error
    least, most = np.subtract(size, slack), np.add(size, slack)
    return bool(np.divide(least, other).max() <= np.divide(most, other).min())
