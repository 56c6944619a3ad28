"""What honest handling may have done to a copy, and how that widens the checks' tolerances."""

from dataclasses import dataclass
from enum import Enum, IntEnum, auto


class Grade(IntEnum):
    """How clean a copy is, judged by how clearly its mark reads.

    Noise harms the mark and the seal alike, so the grade predicts whether an unedited copy would
    have matched its seal.
    """

    UNKNOWN = auto()  # a condition disturbs the seal more than the mark, so the mark says nothing
    WORN = auto()
    FAIR = auto()  # clean enough that a strong difference in one place must be an edit
    CLEAN = auto()  # an unedited copy would have matched its seal
    LOSSLESS = auto()  # clean, at the signed size, and with no trace of compression


@dataclass(frozen=True, eq=False)
class Tolerances:
    """How one condition changes what the checks allow.

    Attributes:
        summary_levels: how far a mean of the summary may lie outside its signed range.
        seal_rim: the factor on the seal's usual slack, along the picture's edges.
        dims_mark: whether the condition harms the mark as much as it harms the seal. If it does
            not, the mark must read more clearly before the copy counts as clean.
        best_grade: the highest grade that a copy in this condition can get.
    """

    summary_levels: float = 4.0
    seal_rim: float = 1.0
    dims_mark: bool = True
    best_grade: Grade = Grade.LOSSLESS


class Condition(Enum):
    """`conditions_of` finds which of these hold, and the policy says what each one excuses."""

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
    """All of the conditions that hold for a copy, and its grade."""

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
