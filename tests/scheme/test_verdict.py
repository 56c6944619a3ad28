import pytest

from readme_jax.scheme.findings import Finding, Outcome
from readme_jax.scheme.verdict import decide


@pytest.mark.parametrize(
    ("outcomes", "verdict"),
    [
        ("", "partial"),
        ("REMARK", "partial"),
        ("MATCHED", "verified"),
        ("MATCHED REMARK", "verified"),
        ("MATCHED UNCONFIRMED", "partial"),
        ("MATCHED CHANGED", "altered"),
        ("MATCHED UNCONFIRMED CHANGED", "altered"),
    ],
)
def test_the_verdict(outcomes, verdict):
    assert decide([Finding(Outcome[name]) for name in outcomes.split()]) == verdict
