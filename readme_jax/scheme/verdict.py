"""The third step of verifying. Nothing else may say `verified`."""

from collections.abc import Sequence
from typing import NamedTuple

from readme_jax.results import Basis, Verdict
from readme_jax.scheme.findings import Finding, Outcome


class Decision(NamedTuple):
    verdict: Verdict
    basis: Basis | None


def decide(findings: Sequence[Finding], required: Basis = Basis.SUMMARY) -> Decision:
    """A check that could not be made is made up for by a stronger one that passed."""
    if any(finding.outcome is Outcome.CHANGED for finding in findings):
        made = (f.basis for f in findings if f.outcome in (Outcome.MATCHED, Outcome.CHANGED))
        return Decision(Verdict.ALTERED, max(made, key=rank))
    passed = (f.basis for f in findings if f.outcome is Outcome.MATCHED)
    basis = max(passed, key=rank, default=None)
    if rank(basis) < rank(required) or any(stays_open(finding, basis) for finding in findings):
        return Decision(Verdict.PARTIAL, basis)
    return Decision(Verdict.VERIFIED, basis)


def stays_open(finding: Finding, passed: Basis | None) -> bool:
    made_up_for = finding.basis is not None and rank(finding.basis) < rank(passed)
    return finding.outcome is Outcome.UNCONFIRMED and not made_up_for


def rank(basis: Basis | None) -> int:
    return -1 if basis is None else list(Basis).index(basis)
