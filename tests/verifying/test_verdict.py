import logging
import re

import pytest
from conftest import ROOT

from readme_jax import Basis, Verdict
from readme_jax.batch.rows import VerifyRow, fields_of
from readme_jax.cli.wording import describe
from readme_jax.evidence.conditions import Condition, Conditions, Grade
from readme_jax.evidence.observations import Observation
from readme_jax.notes import Note
from readme_jax.verifying.policy import EXCUSES, RULES, Judgement, Outcome, decide, judge


def finding(words):
    outcome, _, basis = words.partition(":")
    return Judgement(Outcome[outcome.upper()], None, Basis(basis) if basis else None)


@pytest.mark.parametrize(
    ("findings", "required", "verdict", "basis"),
    [
        ("", "summary", "partial", None),
        ("remark", "summary", "partial", None),
        ("matched:summary remark", "summary", "verified", "summary"),
        ("matched:summary", "seal", "partial", "summary"),
        ("matched:summary unconfirmed", "summary", "partial", "summary"),
        ("matched:summary unconfirmed:seal", "summary", "partial", "summary"),
        ("matched:summary matched:seal", "seal", "verified", "seal"),
        ("matched:seal unconfirmed:seal", "seal", "partial", "seal"),
        ("matched:summary matched:seal", "record", "partial", "seal"),
        ("matched:summary unconfirmed:seal matched:record", "record", "verified", "record"),
        ("matched:record unconfirmed", "summary", "partial", "record"),
        ("matched:record matched:exact", "exact", "verified", "exact"),
        ("matched:summary unconfirmed:seal changed", "summary", "altered", "summary"),
        ("matched:summary changed:seal", "exact", "altered", "seal"),
        ("changed:summary matched:record", "summary", "altered", "record"),
        ("changed", "summary", "altered", None),
    ],
)
def test_the_verdict(findings, required, verdict, basis):
    assert decide(list(map(finding, findings.split())), Basis(required)) == (verdict, basis)


def test_a_change_counts_only_where_nothing_explains_it():
    lost, clean = Observation.FRAGILE_MARK_LOST, Conditions(grade=Grade.LOSSLESS)
    assert judge(lost, clean).outcome is Outcome.CHANGED
    assert judge(lost, Conditions((Condition.COMPRESSED,))).outcome is Outcome.REMARK
    assert judge(lost, Conditions((Condition.WEAK,))).outcome is Outcome.UNCONFIRMED
    assert judge(Observation.SEAL_SHUT, clean).outcome is Outcome.CHANGED
    assert judge(Observation.SEAL_SHUT, Conditions(grade=Grade.FAIR)).outcome is Outcome.UNCONFIRMED


def test_no_condition_lets_a_record_overrule_damage_in_a_textured_place():
    for condition in Condition:
        found = (Observation.MARK_DAMAGED, Observation.SEAL_HOLDS, Observation.RECORD_MATCHES)
        judged = [judge(each, Conditions((condition,))) for each in found]
        assert decide(judged).verdict in ("partial", "altered"), condition


def test_every_change_and_every_excuse_has_words():
    excusable = {each for excuse in EXCUSES.values() for each in excuse.excuses}
    for observation in Observation:
        rule = RULES[observation]
        assert rule.note or rule.outcome is not Outcome.CHANGED, observation
        assert rule.excused or observation not in excusable, observation


def test_the_manual_lists_every_code():
    listed = re.findall(
        r"^\| `(\w+)` \|", (ROOT / "docs/verdicts.md").read_text().split("## Notes")[1], re.M
    )
    assert sorted(listed) == sorted(note.code for note in Note)


@pytest.mark.parametrize("verdict", ["verified", "partial", "altered"])
def test_the_terminal_shows_every_note(robust, signed_small, verdict):
    fields = fields_of(robust.verify(signed_small)) | {"verdict": Verdict(verdict)}

    def lines(**notes):
        return describe(VerifyRow(path="photo.png", **fields | notes))

    without = lines(notes=(), note_codes=())
    for note in Note:
        *rest, last = lines(notes=(note.value.text,), note_codes=(note.code,))
        assert rest == without and re.fullmatch(r"  \S.*\.", last), note


def test_explain_shows_each_step_and_the_terminal_stays_short(
    robust, signed_small, command, tmp_path
):
    edited = signed_small.copy()
    edited.paste("white", (100, 100, 200, 200))
    edited.save(tmp_path / "edited.jpg", quality=90)
    plain = command("verify", "edited.jpg", "--key", robust.public)
    first, *rest = plain.stdout.splitlines()
    assert first == "altered  edited.jpg" and plain.stderr == ""
    assert max(map(len, rest)) <= 100 and "Changed in an area of" in rest[2]
    done = command("verify", "edited.jpg", "--key", robust.public, "--explain", "--json")
    steps = {line.split(":")[1].strip() for line in done.stderr.splitlines()}
    assert {"reading", "conditions", "inspector", "summary", "seal", "finding", "verdict"} <= steps
    (row,) = done.records
    assert len(row["notes"]) == len(row["note_codes"]) and "summary_differs" in row["note_codes"]


def test_the_same_steps_go_to_logging(robust, signed_small, caplog):
    with caplog.at_level(logging.DEBUG, "readme_jax"):
        robust.verify(signed_small)
    assert caplog.messages[-1] == "verdict: verified, on basis seal; summary was required"
