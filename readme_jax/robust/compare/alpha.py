"""The check on transparency. A copy that was flattened onto white has none to check."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.geometry import Box
from readme_jax.imaging.view import View
from readme_jax.robust.claim.summary import ALPHA_EDGES, ALPHA_GRID, Means
from readme_jax.robust.compare.summary import excess
from readme_jax.robust.locate.windows import EDGE
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

ALPHA_TOLERANCE = 2.0  # levels beyond a class's own edges: what resizing may do to a mean
OPAQUE = 250  # what lossy alpha coding may leave of 255


def check_alpha(reading: RobustReading) -> Iterator[Finding]:
    alignment, signed = reading.alignment, reading.claim.summary
    view, box = alignment.view, alignment.box
    if view.alpha is None:
        return
    if signed.alpha is None:
        clear = Means((view.alpha < OPAQUE).astype(np.uint8), box, _inside(reading.visible, view))
        cells = clear.on_grid(ALPHA_GRID)[0][..., 0] > 1e-6
    else:
        means, shares = Means(view.alpha, box, reading.visible).on_grid(ALPHA_GRID)
        low, high = ALPHA_EDGES[signed.alpha], ALPHA_EDGES[signed.alpha + 1]
        cells = excess(means[..., 0], shares, low, high) > ALPHA_TOLERANCE
    if cells.any():
        yield Finding(Outcome.CHANGED, cells=cells)
    at_signed_size = alignment.orientation == 1 and view.size == reading.claim.size
    if at_signed_size and not view.alpha_digest.startswith(signed.alpha_digest):
        yield Finding(Outcome.CHANGED, "its transparency is not what was signed")


def _inside(visible: Box, view: View) -> Box:
    """In from any transparent border, which resizing smears."""
    inward = np.where(np.equal(visible, view.box), 0, (EDGE, EDGE, -EDGE, -EDGE))
    return tuple(np.add(visible, inward))
