"""The lists of checks. Each gives findings, whose notes are shown in this order."""

from collections.abc import Callable, Iterable

from readme_jax.robust.compare.alpha import check_alpha
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.damage import check_damage
from readme_jax.robust.compare.regions import outlined
from readme_jax.robust.compare.seal import check_seal
from readme_jax.robust.compare.shape import check_crop, check_shape, check_turn
from readme_jax.robust.compare.summary import check_summary
from readme_jax.robust.compare.surround import check_surround
from readme_jax.robust.compare.tone import check_tone
from readme_jax.robust.compare.whereabouts import located_by_seal
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding

# These take only the reading.
GEOMETRY_CHECKS: tuple[Callable[[RobustReading], Iterable[Finding]], ...] = (
    check_shape,
    check_crop,
    check_surround,
    check_turn,
)
# These take it with the planes and the opened seal, which they share.
CONTENT_CHECKS: tuple[Callable[[Content], Iterable[Finding]], ...] = (
    check_tone,
    check_damage,
    check_summary,
    check_seal,
    check_alpha,
)


def findings_of(reading: RobustReading) -> list[Finding]:
    content = Content(reading)
    findings = [finding for check in GEOMETRY_CHECKS for finding in check(reading)]
    findings += [finding for check in CONTENT_CHECKS for finding in check(content)]
    findings += list(located_by_seal(content, findings))
    return outlined(findings, reading)
