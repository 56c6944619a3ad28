import pytest

from readme_jax import Basis
from readme_jax.verdict.policy import Judgement, Outcome, decide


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
