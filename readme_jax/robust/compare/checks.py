"""The list of checks. Each gives findings, whose notes are shown in this order."""

from collections.abc import Callable, Iterable

from readme_jax.robust.compare.alpha import check_alpha
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.damage import check_damage
from readme_jax.robust.compare.geometry import check_crop, check_shape, check_surround, check_turn
from readme_jax.robust.compare.localisation import localised, regions_of
from readme_jax.robust.compare.recolouring import check_recolouring
from readme_jax.robust.compare.seal import check_seal
from readme_jax.robust.compare.summary import check_summary
from readme_jax.verdict.findings import Evidence, Finding

CHECKS: tuple[Callable[[Content], Iterable[Finding]], ...] = (
    check_shape,
    check_crop,
    check_surround,
    check_turn,
    check_recolouring,
    check_damage,
    check_summary,
    check_seal,
    check_alpha,
)


def evidence_of(content: Content) -> Evidence:
    conditions = content.conditions
    findings = localised(content, [finding for check in CHECKS for finding in check(content)])
    regions = regions_of(content, findings)
    return Evidence("robust", content.reading, tuple(findings), conditions, regions)
