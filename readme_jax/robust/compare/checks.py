"""The checks on a copy's content, in the order in which their notes are shown to the user."""

from collections.abc import Callable, Iterable

from readme_jax.evidence.findings import Evidence, Finding
from readme_jax.explain import log
from readme_jax.robust.compare.alpha import check_alpha
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.damage import check_damage
from readme_jax.robust.compare.geometry import check_crop, check_shape, check_surround, check_turn
from readme_jax.robust.compare.recolouring import check_recolouring
from readme_jax.robust.compare.seal import check_seal
from readme_jax.robust.compare.summary import check_summary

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
    """Runs every content check on a copy with a decoded watermark, and returns the findings."""
    alignment = content.reading.alignment
    log.debug(
        "reading: a %s mark at gain %.2f, in the box %s",
        "fine" if alignment.scale == 1 else "coarse",
        alignment.gain,
        [round(edge, 1) for edge in alignment.placement.box()],
    )
    conditions = content.conditions
    return Evidence(tuple(finding for check in CHECKS for finding in check(content)), conditions)
