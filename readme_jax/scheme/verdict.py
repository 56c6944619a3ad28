"""The third step of verifying. Nothing else may say `verified`."""

from collections.abc import Iterable

from readme_jax.results import Verdict
from readme_jax.scheme.findings import Finding, Outcome


def decide(findings: Iterable[Finding]) -> Verdict:
    outcomes = {finding.outcome for finding in findings}
    if Outcome.CHANGED in outcomes:
        return Verdict.ALTERED
    if Outcome.UNCONFIRMED in outcomes or Outcome.MATCHED not in outcomes:
        return Verdict.PARTIAL
    return Verdict.VERIFIED
