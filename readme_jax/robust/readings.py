"""The readings of one claim, in the order in which they are tried.

What looks like damage may come from reading the mark a little wrongly, or in other colours than
were signed. Each later reading takes one such cause away.
"""

from collections.abc import Generator
from dataclasses import replace

from readme_jax.networks.backbone import Backbone
from readme_jax.results import Verdict
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.recolouring import recoloured
from readme_jax.robust.mark.cells import information
from readme_jax.robust.read import refined
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.policy import Grade, log

MISJUDGED = 0.03  # bits a cell that a closer reading must gain; a search always finds a little


def readings(backbone: Backbone, found: RobustReading) -> Generator[Content, Verdict, None]:
    """Direct, refined, windowed, and recoloured. Each needs the verdict of the one before."""
    verdict = yield (current := _logged("direct", Content(found)))

    if not found.refined:
        closer = Content(refined(backbone, found))
        moved = closer.reading.alignment is not found.alignment
        if moved and _may_replace(closer, current):
            verdict = yield (current := _logged("refined", closer))

    # A page or border where the rest of the picture would be makes a crop, not an edit.
    reading = current.reading
    if verdict is Verdict.ALTERED and reading.refined and reading.alignment.window:
        inner = Content(replace(reading, windowed=True))
        if inner.reading.missing and _may_replace(inner, current):
            yield (current := _logged("windowed", inner))

    if undone := recoloured(backbone, current):
        name = "with its colours put back" if undone.filtered is None else "with a filter undone"
        yield _logged(name, undone)


def _may_replace(closer: Content, first: Content) -> bool:
    """A seal that is shut in a clean copy stands, unless the mark's place or gain was misjudged."""
    if not first.seal_is_shut or first.conditions.grade < Grade.CLEAN or not closer.seal_is_shut:
        return True
    before, after = (information(c.reading.log_odds, c.reading.bits) for c in (first, closer))
    return after > before + MISJUDGED


def _logged(name: str, content: Content) -> Content:
    reading = content.reading
    log.debug(
        "reading: %s; a %s mark at gain %.2f, in the box %s",
        name,
        "fine" if reading.alignment.scale == 1 else "coarse",
        reading.alignment.gain,
        [round(edge, 1) for edge in reading.alignment.placement.box()],
    )
    return content
