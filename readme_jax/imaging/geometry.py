"""Boxes, and the affine maps that carry them from one picture's pixels to another's."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

Box: TypeAlias = tuple[float, float, float, float]  # left, top, right, bottom, on pixel edges
UNIT_BOX: Box = (0, 0, 1, 1)
ROUNDING = 1.0  # pixels by which a resize may miss each side
LEAST_SHRUNK = (
    550  # pixels along a side: a copy that was enlarged from these has its error enlarged
)
INVERSES = {6: 8, 8: 6}  # every other EXIF orientation undoes itself


@dataclass(frozen=True, eq=False)
class Affine:
    """Takes `(x, y)`, with y downwards, to `matrix @ (x, y, 1)`."""

    matrix: np.ndarray  # (3, 3)

    @classmethod
    def scaling(cls, across: float, down: float) -> "Affine":
        return cls(np.diag([across, down, 1.0]))

    @classmethod
    def moving(cls, across: float, down: float) -> "Affine":
        return cls(np.array([[1, 0, across], [0, 1, down], [0, 0, 1.0]]))

    @classmethod
    def tilting(cls, degrees: float) -> "Affine":
        """Clockwise about the origin."""
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        return cls(np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1.0]]))

    @classmethod
    def onto(cls, box: Box) -> "Affine":
        """From the unit square."""
        width, height = extent(box)
        return cls(np.array([[width, 0, box[0]], [0, height, box[1]], [0, 0, 1.0]]))

    @classmethod
    def turning(cls, size: tuple[int, int], orientation: int) -> "Affine":
        """What showing a picture of `size` in an EXIF orientation does."""
        matrix = np.eye(3)
        if orientation >= 5:
            matrix, size = matrix[[1, 0, 2]], size[::-1]
        for axis, flipping in enumerate(((2, 3, 6, 7), (3, 4, 7, 8))):
            if orientation in flipping:
                matrix[axis] = size[axis] * matrix[2] - matrix[axis]
        return cls(matrix)

    def then(self, other: "Affine") -> "Affine":
        return Affine(other.matrix @ self.matrix)

    @property
    def inverse(self) -> "Affine":
        return Affine(np.linalg.inv(self.matrix))

    def points(self, points: np.ndarray) -> np.ndarray:
        """Where `(..., 2)` points go."""
        return (points[..., None, :] * self.matrix[:2, :2]).sum(-1) + self.matrix[:2, 2]

    def corners(self, box: Box = UNIT_BOX) -> np.ndarray:
        """`(4, 2)`: where the box's corners go, clockwise from its top left."""
        return self.points(np.take(box, [(0, 1), (2, 1), (2, 3), (0, 3)]))

    def box(self, box: Box = UNIT_BOX) -> Box:
        """The smallest upright box that holds where `box` goes."""
        corners = self.corners(box)
        return (*corners.min(0).tolist(), *corners.max(0).tolist())

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def degrees(self) -> float:
        """Clockwise, after any mirroring from left to right."""
        return math.degrees(math.atan2(-self.matrix[0, 1], self.matrix[1, 1]))

    @property
    def rotation(self) -> int:
        """The nearest quarter turn: 0, 90, 180 or 270."""
        return 90 * round(self.degrees / 90) % 360

    @property
    def tilt(self) -> float:
        """Degrees clockwise beyond `rotation`."""
        return (self.degrees + 45) % 90 - 45


def turned_box(box: Box, size: tuple[int, int], orientation: int) -> Box:
    return Affine.turning(size, orientation).box(box)


def overlap(a: Box, b: Box) -> Box:
    return max(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), min(a[3], b[3])


def grown(box: Box, margin: float) -> Box:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin


def extent(box: Box) -> tuple[float, float]:
    return box[2] - box[0], box[3] - box[1]


def whole_pixels(box: Box) -> tuple[int, int, int, int]:
    left, top, right, bottom = (round(float(edge)) for edge in box)
    return left, top, right, bottom


def same_shape(size: ArrayLike, other: ArrayLike, error: ArrayLike = 0) -> bool:
    """Whether one scale takes `other` to `size`, give or take rounding and `error` pixels."""
    slack = np.maximum(ROUNDING, np.divide(size, LEAST_SHRUNK)) + error
    least, most = np.subtract(size, slack), np.add(size, slack)
    return bool(np.divide(least, other).max() <= np.divide(most, other).min())
