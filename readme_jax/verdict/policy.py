"""The whole policy: what each observation counts for, what excuses it, and the verdict.

A check only reports an `Observation`. A scheme also reports the `Conditions` of the copy, which
are what a platform may have done to it. `judge` weighs one against the other, and `decide` gives
the verdict. Nothing else may say `verified`.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple

from readme_jax.notes import Note
from readme_jax.results import Basis, Verdict

log = logging.getLogger("readme_jax.verdict")


class Outcome(Enum):
    MATCHED = auto()  # the content is what was signed, as far as this check can see
    CHANGED = auto()
    UNCONFIRMED = auto()  # nothing proves a change, but something could not be confirmed
    REMARK = auto()  # worth saying, with no bearing on the verdict


class Grade(IntEnum):
    """How clean a copy is, by how clearly its mark reads. Noise harms mark and seal alike."""

    UNKNOWN = auto()  # a condition disturbs the seal more than it does the mark
    WORN = auto()
    FAIR = auto()  # enough for evidence that sharpening or resizing would not give
    CLEAN = auto()  # an unchanged copy would have opened its seal
    LOSSLESS = auto()  # and it is at the signed size, with no trace of compression


@dataclass(frozen=True, eq=False)
class Rule:
    """What an observation counts for."""

    outcome: Outcome
    note: Note | None = None
    basis: Basis | None = None  # what the content was compared with, if it was
    needs: Grade = Grade.UNKNOWN  # in a copy below this grade, a change is only unconfirmed
    excused: Note | None = None  # the note for a change that the grade or a condition excuses
    made_up_by: Basis | None = None  # a match that settles the doubt; by default, any above `basis`


MATCHED, CHANGED, UNCONFIRMED, REMARK = Outcome
SUMMARY, SEAL, RECORD, EXACT = Basis


class Observation(Enum):
    """Everything that a check can find, with its rule."""

    MIRRORED = Rule(CHANGED, Note.MIRRORED)
    STRETCHED = Rule(CHANGED, Note.STRETCHED)
    CROPPED = Rule(UNCONFIRMED, Note.CROPPED)
    TILTED = Rule(UNCONFIRMED, Note.TILTED)
    HOLDS_MORE = Rule(UNCONFIRMED, Note.HOLDS_MORE)
    TURNED = Rule(REMARK, Note.TURNED)
    BORDERED = Rule(REMARK, Note.BORDERED)

    PROFILE_DROPPED = Rule(REMARK, Note.PROFILE_DROPPED)
    PROFILE_CHANGED_MILDLY = Rule(UNCONFIRMED, Note.PROFILE_CHANGED)
    PROFILE_CHANGED = Rule(CHANGED, Note.PROFILE_CHANGED)
    RED_BLUE_SWAPPED = Rule(CHANGED, Note.RED_BLUE_SWAPPED)
    OTHER_BACKGROUND = Rule(UNCONFIRMED, Note.OTHER_BACKGROUND)
    FILTERED = Rule(CHANGED, Note.FILTERED, SUMMARY, excused=Note.COLOUR_DIFFERS)
    SEAL_HOLDS_UNFILTERED = Rule(CHANGED, Note.ONLY_COLOUR, SEAL, excused=Note.ONLY_COLOUR)
    SEAL_FAILS_UNFILTERED = Rule(CHANGED, Note.PERHAPS_MORE, SEAL, excused=Note.PERHAPS_MORE)

    MARK_DAMAGED = Rule(CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING)
    MARK_SLIGHTLY_DAMAGED = Rule(CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING)
    # These lie only in flat or vivid places. The seal shows that the signed picture was so too;
    # failing that, a record can.
    FRAGILE_MARK_LOST = Rule(CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING)
    FRAGILE_MARK_DAMAGED = Rule(
        CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING, made_up_by=RECORD
    )

    SUMMARY_MATCHES = Rule(MATCHED, basis=SUMMARY)
    SUMMARY_DIFFERS = Rule(CHANGED, Note.SUMMARY_DIFFERS, SUMMARY, excused=Note.SUMMARY_STRAYS)
    SUMMARY_DRIFTS = Rule(CHANGED, Note.SUMMARY_DIFFERS, SUMMARY, Grade.CLEAN, Note.SUMMARY_STRAYS)

    SEAL_HOLDS = Rule(MATCHED, basis=SEAL)
    SEAL_NOT_TRIED = Rule(UNCONFIRMED, Note.SEAL_NEEDS_WHOLE, SEAL)
    SEAL_SHUT = Rule(CHANGED, Note.SEAL_BROKEN, SEAL, Grade.CLEAN, Note.SEAL_WORN)
    # Compression clips vivid edges at any quality, which can shut a seal and hardly dim the mark.
    VIVID_SEAL_SHUT = Rule(CHANGED, Note.SEAL_BROKEN, SEAL, Grade.LOSSLESS, Note.SEAL_WORN)
    SEAL_SHUT_IN_ONE_PLACE = Rule(CHANGED, Note.SEAL_BROKEN_LOCALLY, SEAL, Grade.FAIR)
    SEAL_STRAYS = Rule(UNCONFIRMED, Note.SEAL_STRAYED, SEAL)
    SEAL_STRAYS_CLEARLY = Rule(CHANGED, Note.SEAL_STRAYED, SEAL, Grade.LOSSLESS, Note.SEAL_STRAYED)
    SEAL_STRAYS_FAR = Rule(CHANGED, Note.SEAL_STRAYED, SEAL, Grade.CLEAN, Note.SEAL_STRAYED)
    NEW_DETAIL = Rule(UNCONFIRMED, Note.NEW_DETAIL, SEAL)
    MUCH_NEW_DETAIL = Rule(CHANGED, Note.NEW_DETAIL, SEAL, Grade.CLEAN, Note.NEW_DETAIL)
    NEW_PATTERN = Rule(UNCONFIRMED, Note.FINE_PATTERN, SEAL)

    ALPHA_NOT_TRIED = Rule(UNCONFIRMED)
    ALPHA_DIFFERS = Rule(CHANGED, Note.ALPHA_CHANGED)
    ALPHA_IMPURE = Rule(CHANGED, Note.ALPHA_CHANGED, excused=Note.ALPHA_UNCONFIRMED)
    BOTH_SEALS_SHUT = Rule(CHANGED, Note.ALPHA_CHANGED, None, Grade.CLEAN, Note.ALPHA_UNCONFIRMED)
    # Alpha's bins are wider than the picture's, so a copy that holds one seal holds both.
    ALPHA_SEAL_SHUT = Rule(CHANGED, Note.ALPHA_CHANGED, None, Grade.WORN, Note.ALPHA_UNCONFIRMED)

    HASH_MATCHES = Rule(MATCHED, Note.PAPER_IS_COARSE, SUMMARY)
    HASH_DIFFERS = Rule(CHANGED, Note.PAPER_IS_COARSE, SUMMARY)
    SHAPE_UNSIGNED = Rule(REMARK, Note.PAPER_HAS_NO_SHAPE)

    EXACT_FILE = Rule(MATCHED, basis=EXACT)
    RECORD_MATCHES = Rule(MATCHED, basis=RECORD)
    RECORD_DIFFERS = Rule(CHANGED, Note.RECORD_DIFFERS, RECORD, excused=Note.RECORD_IN_DOUBT)
    RECORD_IN_DOUBT = Rule(UNCONFIRMED, Note.RECORD_IN_DOUBT, RECORD)
    RECORD_FINER_DETAIL = Rule(UNCONFIRMED, Note.RECORD_FINER_DETAIL, RECORD)
    RECORD_TOO_COARSE = Rule(REMARK, Note.RECORD_TOO_COARSE)
    RECORD_OUT_OF_PLACE = Rule(REMARK, Note.RECORD_OUT_OF_PLACE)
    RECORD_PROFILE_DROPPED = Rule(REMARK, Note.RECORD_PROFILE_DROPPED)
    RECORD_NOT_FOUND = Rule(REMARK, Note.RECORD_NOT_FOUND)
    RECORD_NOT_USED = Rule(REMARK, Note.RECORD_NOT_USED)
    RECORD_LOOKUP_FAILED = Rule(REMARK, Note.RECORD_LOOKUP_FAILED)
    MATCHED_BY_LOOK = Rule(REMARK, Note.MATCHED_BY_LOOK)
    SEVERAL_RECORDS = Rule(REMARK, Note.SEVERAL_RECORDS)

    # Only the file's own hash makes up for these.
    VIEWERS_DIFFER = Rule(UNCONFIRMED, Note.VIEWERS_DIFFER, RECORD)
    MIRROR_IGNORED = Rule(UNCONFIRMED, Note.MIRROR_IGNORED, RECORD)


@dataclass(frozen=True, eq=False)
class Excuse:
    """What a condition excuses in each check."""

    cause: str  # it ends the sentence "this may be only because ..."
    excuses: tuple[Observation, ...] = ()  # these changes are then only unconfirmed
    dismisses: tuple[Observation, ...] = ()  # and these are no evidence at all
    summary_tolerance: float = 4.0  # levels by which a mean may lie beyond its signed step
    seal_rim: float = 1.0  # times the usual slack, along the picture's edges
    dims_mark: bool = True  # if not, it can shut a seal unseen, and a clean copy must be clearer
    best_grade: Grade = Grade.LOSSLESS


FRAGILE = (Observation.FRAGILE_MARK_LOST, Observation.FRAGILE_MARK_DAMAGED)
SLIGHT_DAMAGE = (*FRAGILE, Observation.MARK_SLIGHTLY_DAMAGED)
MARK_LOST = (*SLIGHT_DAMAGE, Observation.MARK_DAMAGED)
TONE = (Observation.FILTERED, Observation.SEAL_HOLDS_UNFILTERED, Observation.SEAL_FAILS_UNFILTERED)
CONTENT = (Observation.SUMMARY_DIFFERS, Observation.RECORD_DIFFERS)


class Condition(Enum):
    """What honest handling may have done to a copy. `conditions_of` says which of these hold."""

    PALETTE = Excuse(
        "its colours were cut to a palette",
        (*MARK_LOST, Observation.ALPHA_IMPURE),
        summary_tolerance=8,  # it moves a whole sky
        best_grade=Grade.UNKNOWN,
    )
    # Converting through another profile magnifies the platform's noise.
    PROFILE = Excuse(
        "its colour profile was changed", MARK_LOST, summary_tolerance=8, best_grade=Grade.UNKNOWN
    )
    FILTER = Excuse("a filter was undone", summary_tolerance=16, best_grade=Grade.UNKNOWN)
    UNKNOWN_PROFILE = Excuse(
        "a colour profile was dropped",
        (*TONE, *SLIGHT_DAMAGE, Observation.RECORD_DIFFERS),
        summary_tolerance=16,
        best_grade=Grade.UNKNOWN,
    )
    DRIFT = Excuse("it was compressed or sharpened", TONE, best_grade=Grade.UNKNOWN)
    BACKGROUND = Excuse(
        "it lies on another background", (*MARK_LOST, *CONTENT), best_grade=Grade.UNKNOWN
    )
    # Turning resamples every pixel, and common filters move a sharp edge by up to half of one.
    TILTED = Excuse("it was tilted", SLIGHT_DAMAGE)
    BORDERED = Excuse("it was bordered or trimmed", seal_rim=3, best_grade=Grade.UNKNOWN)
    CONTRAST = Excuse("it was sharpened or softened", SLIGHT_DAMAGE, best_grade=Grade.UNKNOWN)
    WEAK = Excuse("its mark is very faint", SLIGHT_DAMAGE, best_grade=Grade.WORN)
    COMPRESSED = Excuse(
        "it was compressed", SLIGHT_DAMAGE, dismisses=(Observation.FRAGILE_MARK_LOST,)
    )
    SHRUNK = Excuse("it was shrunk", dims_mark=False, best_grade=Grade.CLEAN)
    CLIPPED = Excuse(
        "its colours were clipped", summary_tolerance=8, dims_mark=False, best_grade=Grade.CLEAN
    )


@dataclass(frozen=True)
class Conditions:
    """The conditions of one reading, and the most that any of them allows."""

    present: tuple[Condition, ...] = ()
    grade: Grade = Grade.UNKNOWN

    @property
    def summary_tolerance(self) -> float:
        usual = Excuse.summary_tolerance
        return max((each.value.summary_tolerance for each in self.present), default=usual)

    @property
    def seal_rim(self) -> float:
        return max((each.value.seal_rim for each in self.present), default=Excuse.seal_rim)

    @property
    def dim_mark(self) -> bool:
        return all(each.value.dims_mark for each in self.present)

    @property
    def best_grade(self) -> Grade:
        return min((each.value.best_grade for each in self.present), default=Excuse.best_grade)


class Judgement(NamedTuple):
    outcome: Outcome
    note: Note | None
    basis: Basis | None
    cause: str | None = None  # why a change was excused
    made_up_by: Basis | None = None


class Decision(NamedTuple):
    verdict: Verdict
    basis: Basis | None


def judge(observation: Observation, conditions: Conditions) -> Judgement:
    """A change counts only if no condition explains it, and the copy is clean enough to show it."""
    rule = observation.value
    for each in conditions.present:
        if observation in each.value.dismisses:
            return Judgement(REMARK, None, rule.basis, each.value.cause)
    causes = [each.value.cause for each in conditions.present if observation in each.value.excuses]
    if conditions.grade < rule.needs:
        causes.append("the copy is not clean enough to tell")
    if causes:
        return Judgement(UNCONFIRMED, rule.excused, rule.basis, causes[0], rule.made_up_by)
    return Judgement(rule.outcome, rule.note, rule.basis)


def decide(judgements: Sequence[Judgement], required: Basis = SUMMARY) -> Decision:
    """The verdict, and the basis on which it rests."""
    # 1. Any change that nothing excused makes it `altered`, whatever else matched.
    if any(each.outcome is CHANGED for each in judgements):
        made = (each.basis for each in judgements if each.outcome in (MATCHED, CHANGED))
        return Decision(Verdict.ALTERED, max(made, key=rank))
    # 2. The basis is the strongest comparison that passed.
    passed = (each.basis for each in judgements if each.outcome is MATCHED)
    basis = max(passed, key=rank, default=None)
    # 3. It is `partial` if that is too weak, or if a doubt is left that it does not make up for.
    if rank(basis) < rank(required) or any(stays_open(each, basis) for each in judgements):
        return Decision(Verdict.PARTIAL, basis)
    return Decision(Verdict.VERIFIED, basis)


def stays_open(judgement: Judgement, passed: Basis | None) -> bool:
    """A comparison that could not be made is made up for by a stronger one that passed."""
    made_up_for = judgement.basis is not None and rank(judgement.basis) < rank(passed)
    made_up_for |= judgement.made_up_by is not None and rank(judgement.made_up_by) <= rank(passed)
    return judgement.outcome is UNCONFIRMED and not made_up_for


def rank(basis: Basis | None) -> int:
    """The basis's place from the weakest, with -1 for none."""
    return -1 if basis is None else list(Basis).index(basis)
