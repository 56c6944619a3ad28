"""What tracing gives. None of it is a verdict."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.records.record import Record


@dataclass(frozen=True, eq=False)
class Registration:
    """Where a signed picture lies in a copy. Pixels are the view's, counted from its corner."""

    # (3, 3), from the signed picture as a unit square. It is exactly affine unless the copy shows
    # perspective, and exactly parallel to the axes unless the copy shows a tilt.
    homography: Array
    # (n, 2): a convex polygon around the part of the copy that comes from the signed picture.
    outline: Array
    # (64, 64): the signed picture's cells that lie inside the outline.
    covered: Array

    @property
    def area(self) -> float:
        """The pixels inside the outline."""
        return cv2.contourArea(self.outline.astype(np.float32))

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.homography) < 0)

    @property
    def in_perspective(self) -> bool:
        return bool(self.homography[2, :2].any())


class Identity(Enum):
    """What the copy's mark says about a record that the copy looks like."""

    NAMED = auto()  # one signing passes, and is well ahead of every other
    SEVERAL = auto()  # one passes, but others are too close to rule out
    OTHER_SIGNING = auto()  # it has a mark of this picture, and no known signing passes
    UNMARKED = auto()  # it shows no mark


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """A copy's likeness to a record, and how well its mark agrees."""

    identity: Identity
    # The signing that scored highest, if one passed; otherwise any of that picture. A key vouches
    # for it, but the key's dates have not been checked.
    record: Record
    # For `SEVERAL`: the others that are too close to it, the highest first.
    rivals: tuple[Record, ...] = ()
    # The agreement with the record's bits, in standard deviations of chance.
    score: float
    placement: Registration
    # (64, 64): the copy's reading, with 0 in each cell that is not covered.
    log_odds: Array
    # (64, 64), as signed. None if the record does not hold them and its reference has lost them.
    bits: Array | None
    # Whether another part of the copy was traced to another signed picture.
    more_pictures: bool = False

    @property
    def passed(self) -> bool:
        return self.identity in (Identity.NAMED, Identity.SEVERAL)

    @property
    def bit_accuracy(self) -> float | None:
        """The share of the covered cells that read as they were signed."""
        covered = self.placement.covered
        if self.bits is None or not covered.any():
            return None
        return float(((self.log_odds > 0) == self.bits)[covered].mean())


class IndexState(Enum):
    """How far the landmark index could be relied on to hold every record."""

    CURRENT = auto()
    OUT_OF_DATE = auto()  # a folder holds records that its index lacks, or it has no index
    UNUSABLE = auto()  # it is damaged, of another version, or another store's
    NONE = auto()  # there is no store, or it is at a URL and no index was named


class IndexSearch(NamedTuple):
    """The result of searching the index. Staleness is looked for only if no signing passed."""

    trace: Trace | None
    index_state: IndexState
    problem: str | None = None  # for `UNUSABLE`, the end of a sentence about the index
