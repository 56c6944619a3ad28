"""The results of tracing a copy to a signed picture. The verifier turns them into a verdict."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.records.record import Record


@dataclass(frozen=True, eq=False)
class Registration:
    """Where a signed picture lies in a copy. Coordinates are pixels of the copy's `View`."""

    # (3, 3), from the signed picture as a unit square. It is exactly affine unless the copy shows
    # perspective, and exactly parallel to the axes unless the copy shows a tilt.
    homography: Array
    # (n, 2): a convex polygon around the part of the copy that comes from the signed picture.
    outline: Array
    # (64, 64) bools: which of the watermark's grid cells, one for each bit, lie inside the outline.
    covered: Array

    @property
    def area(self) -> float:
        """The area inside the outline, in pixels."""
        return cv2.contourArea(self.outline.astype(np.float32))

    @property
    def mirrored(self) -> bool:
        return bool(np.linalg.det(self.homography) < 0)

    @property
    def in_perspective(self) -> bool:
        return bool(self.homography[2, :2].any())


class Identity(Enum):
    """Whether a copy's watermark identifies one of the signatures made for a matching picture."""

    NAMED = auto()  # one signature's score passes the threshold, and is well ahead of every other
    SEVERAL = auto()  # one passes, but others score too close to it to be ruled out
    OTHER_SIGNING = auto()  # it has a watermark of this picture, but no known signature passes
    UNMARKED = auto()  # no watermark is detected


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """A match between a copy and a stored picture, and how well the copy's watermark agrees."""

    identity: Identity
    # The record whose watermark matched best or, if none matched, any record of the matching
    # picture. A trusted key signed it, but the key's validity period has not been checked.
    record: Record
    # For `SEVERAL`: the other records that scored too close to rule out, the highest first.
    rivals: tuple[Record, ...] = ()
    # The z-score of the agreement between the copy's watermark bits and the record's.
    score: float
    placement: Registration
    # (64, 64): the log-odds of each watermark bit in the copy, or 0 if it is outside the outline.
    log_odds: Array
    # (64, 64): the watermark's bits as they were written. None if the record does not state them,
    # and they cannot be decoded from its stored picture.
    bits: Array | None
    # Whether another part of the copy was traced to another signed picture.
    more_pictures: bool = False

    @property
    def passed(self) -> bool:
        return self.identity in (Identity.NAMED, Identity.SEVERAL)

    @property
    def bit_accuracy(self) -> float | None:
        """The share of the watermark bits inside the outline that were read correctly."""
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
    """The result of searching the index.

    To save time, the index is checked for missing records only if no watermark matched.
    """

    trace: Trace | None
    index_state: IndexState
    problem: str | None = None  # for `UNUSABLE`, the cause, such as "is damaged"
