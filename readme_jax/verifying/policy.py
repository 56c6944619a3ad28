"""Step 4: deciding the verdict from what the checks observed.

`judge` decides whether one observation proves an edit, or could come from harmless processing such
as compression. `decide` turns those judgements into a verdict. No other code may produce the
verdict `verified`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from readme_jax.evidence.conditions import Condition, Conditions, Grade
from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation as Seen
from readme_jax.notes import Note
from readme_jax.results import Basis, Verdict


class Outcome(Enum):
    MATCHED = auto()  # the content is what was signed, as far as this check can see
    CHANGED = auto()
    UNCONFIRMED = auto()  # nothing proves a change, but something could not be confirmed
    REMARK = auto()  # worth saying, with no bearing on the verdict


@dataclass(frozen=True)
class Rule:
    """How one kind of observation affects the verdict, and the note that reports it.

    Attributes:
        basis: what the copy was compared with to observe this, if anything.
        needs: how free of noise the copy must be for this observation to prove a change. In a
            noisier copy, the outcome is only `UNCONFIRMED`.
        excused: the note to give instead if noise or harmless processing could explain the change.
        made_up_by: a comparison that, if it passes, cancels such an `UNCONFIRMED` outcome. Any
            comparison that is stronger than `basis` cancels it too.
    """

    outcome: Outcome
    note: Note | None = None
    basis: Basis | None = None
    needs: Grade = Grade.UNKNOWN
    excused: Note | None = None
    made_up_by: Basis | None = None


MATCHED, CHANGED, UNCONFIRMED, REMARK = Outcome
SUMMARY, SEAL, RECORD, EXACT = Basis

RULES = {
    Seen.MIRRORED: Rule(CHANGED, Note.MIRRORED),
    Seen.STRETCHED: Rule(CHANGED, Note.STRETCHED),
    Seen.CROPPED: Rule(UNCONFIRMED, Note.CROPPED),
    Seen.TILTED: Rule(UNCONFIRMED, Note.TILTED),
    Seen.HOLDS_MORE: Rule(UNCONFIRMED, Note.HOLDS_MORE),
    Seen.TURNED: Rule(REMARK, Note.TURNED),
    Seen.BORDERED: Rule(REMARK, Note.BORDERED),
    # This rule has no `basis`, so no stronger comparison can cancel it. A copy that was compared
    # only in part is therefore never `verified`.
    Seen.PIECE: Rule(UNCONFIRMED, Note.PIECE),
    Seen.IN_PERSPECTIVE: Rule(UNCONFIRMED, Note.IN_PERSPECTIVE),
    Seen.PROFILE_DROPPED: Rule(REMARK, Note.PROFILE_DROPPED),
    Seen.PROFILE_CHANGED_MILDLY: Rule(UNCONFIRMED, Note.PROFILE_CHANGED),
    Seen.PROFILE_CHANGED: Rule(CHANGED, Note.PROFILE_CHANGED),
    Seen.RED_BLUE_SWAPPED: Rule(CHANGED, Note.RED_BLUE_SWAPPED),
    Seen.OTHER_BACKGROUND: Rule(UNCONFIRMED, Note.OTHER_BACKGROUND),
    Seen.FILTERED: Rule(CHANGED, Note.FILTERED, SUMMARY, excused=Note.COLOUR_DIFFERS),
    Seen.SEAL_HOLDS_UNFILTERED: Rule(CHANGED, Note.ONLY_COLOUR, SEAL, excused=Note.ONLY_COLOUR),
    Seen.SEAL_FAILS_UNFILTERED: Rule(CHANGED, Note.PERHAPS_MORE, SEAL, excused=Note.PERHAPS_MORE),
    Seen.MARK_DAMAGED: Rule(CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING),
    Seen.MARK_SLIGHTLY_DAMAGED: Rule(CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING),
    Seen.FRAGILE_MARK_LOST: Rule(CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING),
    Seen.FRAGILE_MARK_DAMAGED: Rule(
        CHANGED, Note.MARK_DAMAGED, excused=Note.MARK_MISSING, made_up_by=RECORD
    ),
    Seen.SUMMARY_MATCHES: Rule(MATCHED, basis=SUMMARY),
    Seen.SUMMARY_DIFFERS: Rule(CHANGED, Note.SUMMARY_DIFFERS, SUMMARY, excused=Note.SUMMARY_STRAYS),
    Seen.SUMMARY_DRIFTS: Rule(
        CHANGED, Note.SUMMARY_DIFFERS, SUMMARY, Grade.CLEAN, Note.SUMMARY_STRAYS
    ),
    Seen.SEAL_HOLDS: Rule(MATCHED, basis=SEAL),
    Seen.SEAL_NOT_TRIED: Rule(UNCONFIRMED, Note.SEAL_NEEDS_WHOLE, SEAL),
    Seen.SEAL_SHUT: Rule(CHANGED, Note.SEAL_BROKEN, SEAL, Grade.CLEAN, Note.SEAL_WORN),
    # Compression clips saturated edges at any quality. That can prevent the recovery of the signed
    # thumbnail while the watermark still reads well, so only a lossless copy proves a change.
    Seen.VIVID_SEAL_SHUT: Rule(CHANGED, Note.SEAL_BROKEN, SEAL, Grade.LOSSLESS, Note.SEAL_WORN),
    Seen.SEAL_SHUT_IN_ONE_PLACE: Rule(CHANGED, Note.SEAL_BROKEN_LOCALLY, SEAL, Grade.FAIR),
    Seen.SEAL_STRAYS: Rule(UNCONFIRMED, Note.SEAL_STRAYED, SEAL),
    Seen.SEAL_STRAYS_CLEARLY: Rule(
        CHANGED, Note.SEAL_STRAYED, SEAL, Grade.LOSSLESS, Note.SEAL_STRAYED
    ),
    Seen.SEAL_STRAYS_FAR: Rule(CHANGED, Note.SEAL_STRAYED, SEAL, Grade.CLEAN, Note.SEAL_STRAYED),
    Seen.NEW_DETAIL: Rule(UNCONFIRMED, Note.NEW_DETAIL, SEAL),
    Seen.MUCH_NEW_DETAIL: Rule(CHANGED, Note.NEW_DETAIL, SEAL, Grade.CLEAN, Note.NEW_DETAIL),
    Seen.NEW_PATTERN: Rule(UNCONFIRMED, Note.FINE_PATTERN, SEAL),
    Seen.ALPHA_NOT_TRIED: Rule(UNCONFIRMED),
    Seen.ALPHA_DIFFERS: Rule(CHANGED, Note.ALPHA_CHANGED),
    Seen.ALPHA_IMPURE: Rule(CHANGED, Note.ALPHA_CHANGED, excused=Note.ALPHA_UNCONFIRMED),
    Seen.BOTH_SEALS_SHUT: Rule(
        CHANGED, Note.ALPHA_CHANGED, None, Grade.CLEAN, Note.ALPHA_UNCONFIRMED
    ),
    # The signed thumbnail of the alpha is quantised more coarsely than that of the colour. If the
    # colour matches, noise cannot explain a mismatch in the alpha, so even a noisy copy counts.
    Seen.ALPHA_SEAL_SHUT: Rule(
        CHANGED, Note.ALPHA_CHANGED, None, Grade.WORN, Note.ALPHA_UNCONFIRMED
    ),
    Seen.HASH_MATCHES: Rule(MATCHED, Note.PAPER_IS_COARSE, SUMMARY),
    Seen.HASH_DIFFERS: Rule(CHANGED, Note.PAPER_IS_COARSE, SUMMARY),
    Seen.SHAPE_UNSIGNED: Rule(REMARK, Note.PAPER_HAS_NO_SHAPE),
    Seen.EXACT_FILE: Rule(MATCHED, basis=EXACT),
    Seen.RECORD_MATCHES: Rule(MATCHED, basis=RECORD),
    Seen.RECORD_ROUGHLY_MATCHES: Rule(MATCHED, Note.RECORD_ROUGHLY_MATCHES, SUMMARY),
    Seen.RECORD_DIFFERS: Rule(CHANGED, Note.RECORD_DIFFERS, RECORD, excused=Note.RECORD_IN_DOUBT),
    Seen.RECORD_IN_DOUBT: Rule(UNCONFIRMED, Note.RECORD_IN_DOUBT, RECORD),
    Seen.RECORD_FINER_DETAIL: Rule(UNCONFIRMED, Note.RECORD_FINER_DETAIL, RECORD),
    Seen.RECORD_TOO_COARSE: Rule(REMARK, Note.RECORD_TOO_COARSE),
    Seen.RECORD_OUT_OF_PLACE: Rule(REMARK, Note.RECORD_OUT_OF_PLACE),
    Seen.RECORD_PROFILE_DROPPED: Rule(REMARK, Note.RECORD_PROFILE_DROPPED),
    Seen.RECORD_NOT_FOUND: Rule(REMARK, Note.RECORD_NOT_FOUND),
    Seen.RECORD_NOT_USED: Rule(REMARK, Note.RECORD_NOT_USED),
    Seen.RECORD_LOOKUP_FAILED: Rule(REMARK, Note.RECORD_LOOKUP_FAILED),
    Seen.MATCHED_BY_LOOK: Rule(REMARK, Note.MATCHED_BY_LOOK),
    Seen.TRACED: Rule(REMARK, Note.TRACED),
    Seen.SIGNING_UNCONFIRMED: Rule(REMARK, Note.SIGNING_UNCONFIRMED),
    Seen.OTHER_SIGNING: Rule(REMARK, Note.OTHER_SIGNING),
    Seen.SEVERAL_RECORDS: Rule(REMARK, Note.SEVERAL_RECORDS),
    Seen.SEVERAL_PICTURES: Rule(REMARK, Note.SEVERAL_PICTURES),
    # These two are given the basis `record`, so that only a byte-for-byte match with the signed
    # file (`exact`, the one stronger basis) can cancel them.
    Seen.VIEWERS_DIFFER: Rule(UNCONFIRMED, Note.VIEWERS_DIFFER, RECORD),
    Seen.MIRROR_IGNORED: Rule(UNCONFIRMED, Note.MIRROR_IGNORED, RECORD),
}


@dataclass(frozen=True)
class Excuse:
    """The observations that one kind of harmless processing, such as compression, can explain."""

    cause: str  # completes the note's "which may be only because ..."
    # Differences that this processing may have caused. They count as unconfirmed, not as edits.
    excuses: tuple[Seen, ...] = ()
    # Differences that are ignored altogether after this processing.
    dismisses: tuple[Seen, ...] = ()


FRAGILE_DAMAGE = (Seen.FRAGILE_MARK_LOST, Seen.FRAGILE_MARK_DAMAGED)
SLIGHT_DAMAGE = (*FRAGILE_DAMAGE, Seen.MARK_SLIGHTLY_DAMAGED)
ANY_DAMAGE = (*SLIGHT_DAMAGE, Seen.MARK_DAMAGED)
TONE = (Seen.FILTERED, Seen.SEAL_HOLDS_UNFILTERED, Seen.SEAL_FAILS_UNFILTERED)

EXCUSES = {
    Condition.PALETTE: Excuse(
        "its colours were cut to a palette", (*ANY_DAMAGE, Seen.ALPHA_IMPURE)
    ),
    Condition.PROFILE: Excuse("its colour profile was changed", ANY_DAMAGE),
    Condition.UNKNOWN_PROFILE: Excuse(
        "a colour profile was dropped", (*TONE, *SLIGHT_DAMAGE, Seen.RECORD_DIFFERS)
    ),
    Condition.DRIFT: Excuse("it was compressed or sharpened", TONE),
    Condition.BACKGROUND: Excuse(
        "it lies on another background", (*ANY_DAMAGE, Seen.SUMMARY_DIFFERS, Seen.RECORD_DIFFERS)
    ),
    # Tilting resamples every pixel, and common filters move a sharp edge by up to half a pixel.
    Condition.TILTED: Excuse("it was tilted", SLIGHT_DAMAGE),
    Condition.CONTRAST: Excuse("it was sharpened or softened", SLIGHT_DAMAGE),
    Condition.WEAK: Excuse("its mark is very faint", SLIGHT_DAMAGE),
    Condition.COMPRESSED: Excuse(
        "it was compressed", SLIGHT_DAMAGE, dismisses=(Seen.FRAGILE_MARK_LOST,)
    ),
}


class Judgement(NamedTuple):
    """How one finding affects the verdict, once the copy's noise and processing are allowed for."""

    outcome: Outcome
    note: Note | None
    basis: Basis | None
    cause: str | None = None  # the harmless explanation for an apparent change, if there is one
    made_up_by: Basis | None = None


class Decision(NamedTuple):
    verdict: Verdict
    basis: Basis | None


def judge(observation: Seen, conditions: Conditions) -> Judgement:
    """Returns how an observation affects the verdict, given how the copy was processed.

    A difference counts as a change only if no harmless processing explains it, and the copy has too
    little noise for that to be the cause.
    """
    rule = RULES[observation]
    excuses = [EXCUSES[each] for each in conditions.present if each in EXCUSES]
    for excuse in excuses:
        if observation in excuse.dismisses:
            return Judgement(REMARK, None, rule.basis, excuse.cause)
    causes = [excuse.cause for excuse in excuses if observation in excuse.excuses]
    if conditions.grade < rule.needs:
        causes.append("the copy is not clean enough to tell")
    if causes:
        return Judgement(UNCONFIRMED, rule.excused, rule.basis, causes[0], rule.made_up_by)
    return Judgement(rule.outcome, rule.note, rule.basis)


def judge_all(findings: Iterable[Finding], conditions: Conditions) -> list[Judgement]:
    """Returns a judgement for each finding, in the same order."""
    return [judge(finding.observation, conditions) for finding in findings]


def changes_among(findings: Iterable[Finding], conditions: Conditions) -> list[Finding]:
    """Returns the findings that prove a change, because they have no harmless explanation."""
    return [each for each in findings if judge(each.observation, conditions).outcome is CHANGED]


def decide(judgements: Sequence[Judgement], required: Basis = SUMMARY) -> Decision:
    """Returns the verdict, and its basis: the strongest comparison that supports it."""
    # 1. Any proven change makes the verdict `altered`, whatever else matched.
    if any(each.outcome is CHANGED for each in judgements):
        made = (each.basis for each in judgements if each.outcome in (MATCHED, CHANGED))
        return Decision(Verdict.ALTERED, max(made, key=rank))
    # 2. The basis is the strongest comparison that passed.
    passed = (each.basis for each in judgements if each.outcome is MATCHED)
    basis = max(passed, key=rank, default=None)
    # 3. The verdict is `partial` if that comparison is weaker than required, or if it leaves some
    # other check unconfirmed.
    if rank(basis) < rank(required) or any(stays_open(each, basis) for each in judgements):
        return Decision(Verdict.PARTIAL, basis)
    return Decision(Verdict.VERIFIED, basis)


def stays_open(judgement: Judgement, passed: Basis | None) -> bool:
    """Whether a check is unconfirmed, and the strongest comparison that passed does not cover it.

    For example, failing to recover the signed thumbnail no longer matters once the copy matches the
    larger picture in the signer's record.
    """
    settled = judgement.basis is not None and rank(judgement.basis) < rank(passed)
    settled |= judgement.made_up_by is not None and rank(judgement.made_up_by) <= rank(passed)
    return judgement.outcome is UNCONFIRMED and not settled


def rank(basis: Basis | None) -> int:
    """Returns a number that is higher for a stronger basis, and -1 for none."""
    return -1 if basis is None else list(Basis).index(basis)
