"""The list of checks. Each takes a reading and gives findings."""

from collections.abc import Callable, Iterable

from readme_jax.robust.compare.alpha import check_alpha
from readme_jax.robust.compare.damage import check_damage
from readme_jax.robust.compare.regions import outlined
from readme_jax.robust.compare.shape import check_crop, check_shape, check_turn
from readme_jax.robust.compare.summary import check_summary
from readme_jax.robust.compare.surround import check_surround
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding

# In the order in which their notes are shown.
CHECKS: tuple[Callable[[RobustReading], Iterable[Finding]], ...] = (
    check_damage,
    check_summary,
    check_shape,
    check_alpha,
    check_crop,
    check_surround,
    check_turn,
)


def findings_of(reading: RobustReading) -> list[Finding]:
    return outlined([finding for check in CHECKS for finding in check(reading)], reading)
