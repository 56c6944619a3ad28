"""Harmless processing that a copy may have been through, and how it loosens the checks."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto


class Grade(IntEnum):
    """How free of noise a copy is, judged by how reliably its watermark's bits are read.

    Noise harms the watermark and the match with the signed thumbnail alike. So the grade predicts
    whether an unedited copy would have matched that thumbnail.
    """

    # The copy was processed in a way that changes its thumbnail more than its watermark. So a
    # cleanly read watermark does not show that an unedited copy would match the signed thumbnail.
    UNKNOWN = auto()
    WORN = auto()
    FAIR = auto()  # clean enough that a strong difference in one place must be an edit
    CLEAN = auto()  # an unedited copy would have matched the signed thumbnail
    LOSSLESS = auto()  # clean, at the signed size, and with no trace of compression


@dataclass(frozen=True, eq=False)
class Tolerances:
    """How one kind of harmless processing, such as shrinking, changes what the checks allow.

    Attributes:
        summary_levels: how many levels a mean in the signed grid of mean colours may lie outside
            its signed range.
        seal_rim: multiplies the tolerance of the comparison with the signed thumbnail, along the
            picture's edges.
        dims_mark: whether the processing harms the watermark as much as it harms the thumbnail. If
            not, the watermark must be read more reliably before the copy counts as clean.
        best_grade: the highest `Grade` that a copy can get after this processing.
    """

    summary_levels: float = 4.0
    seal_rim: float = 1.0
    dims_mark: bool = True
    best_grade: Grade = Grade.LOSSLESS


class Condition(Enum):
    """A kind of harmless processing that a copy shows signs of, with the tolerances for it.

    `conditions_of` detects these. `verifying/policy.py` lists the differences that each can
    explain, which then do not count as edits.
    """

    # Reducing a picture to a palette can shift the colour of a whole sky.
    PALETTE = Tolerances(summary_levels=8, best_grade=Grade.UNKNOWN)
    # The colours were converted through a guessed profile, which magnifies compression noise.
    PROFILE = Tolerances(summary_levels=8, best_grade=Grade.UNKNOWN)
    FILTER = Tolerances(summary_levels=16, best_grade=Grade.UNKNOWN)
    UNKNOWN_PROFILE = Tolerances(summary_levels=16, best_grade=Grade.UNKNOWN)
    DRIFT = Tolerances(best_grade=Grade.UNKNOWN)
    BACKGROUND = Tolerances(best_grade=Grade.UNKNOWN)
    TILTED = Tolerances()
    BORDERED = Tolerances(seal_rim=3, best_grade=Grade.UNKNOWN)
    CONTRAST = Tolerances(best_grade=Grade.UNKNOWN)
    WEAK = Tolerances(best_grade=Grade.WORN)
    COMPRESSED = Tolerances()
    SHRUNK = Tolerances(dims_mark=False, best_grade=Grade.CLEAN)
    CLIPPED = Tolerances(summary_levels=8, dims_mark=False, best_grade=Grade.CLEAN)


@dataclass(frozen=True)
class Conditions:
    """The kinds of harmless processing that a copy shows signs of, and how free of noise it is."""

    present: tuple[Condition, ...] = ()
    grade: Grade = Grade.UNKNOWN

    @property
    def tolerances(self) -> Tolerances:
        """For each tolerance, the most lenient value among the conditions."""
        every = [Tolerances(), *(condition.value for condition in self.present)]
        return Tolerances(
            summary_levels=max(each.summary_levels for each in every),
            seal_rim=max(each.seal_rim for each in every),
            dims_mark=all(each.dims_mark for each in every),
            best_grade=min(each.best_grade for each in every),
        )
