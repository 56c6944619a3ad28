"""The check on transparency. A copy that was flattened onto white has none to check."""

from collections.abc import Iterator

import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box
from readme_jax.imaging.view import OPAQUE, View
from readme_jax.robust.claim.bins import ALPHA_GRID
from readme_jax.robust.claim.detail import AREAS, BLOCKS
from readme_jax.robust.claim.purity import MOST_IMPURE, clear_blocks, impurity
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.claim.summary import ALPHA_EDGES, Means
from readme_jax.robust.claim.version1 import ALPHA_CLASSES_SIDE
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.summary import excess
from readme_jax.robust.locate.windows import EDGE
from readme_jax.scheme.findings import Finding, Outcome

ALPHA_TOLERANCE = 2.0  # levels beyond a class's own edges: what resizing may do to a mean
DIFFERS = "its transparency is not what was signed"
SHUT = "its transparency could not be confirmed"


def check_alpha(content: Content) -> Iterator[Finding]:
    reading, claim, view = content.reading, content.claim, content.view
    if view.alpha is None:
        return
    if claim.alpha_seal:
        yield from _check_seal(content, claim.alpha_seal, view.alpha)
    elif (cells := _wrong_cells(content, view.alpha)).any():
        yield Finding(Outcome.CHANGED, cells=cells)
    at_signed_size = reading.alignment.orientation == 1 and view.size == claim.size
    if (
        at_signed_size
        and content.in_place
        and not view.alpha_digest.startswith(claim.summary.alpha_digest)
    ):
        yield Finding(Outcome.CHANGED, DIFFERS)


def _check_seal(content: Content, seal: Seal, alpha: Array) -> Iterator[Finding]:
    if not content.reading.whole:
        yield Finding(Outcome.UNCONFIRMED)
        return
    opening = content.tried(seal, ALPHA_GRID, content.planes.opacity(alpha))
    if opening.bins is None or not opening.holds:
        # Alpha's bins are wider than the picture's, so a copy that holds one seal holds both.
        clean = content.clean or (content.holds and content.clarity is not None)
        yield Finding(Outcome.CHANGED, DIFFERS) if clean else Finding(Outcome.UNCONFIRMED, SHUT)
        return
    assert content.claim.pure is not None
    strays = impurity(alpha, content.reading.alignment.box, opening.bins)
    specks = content.view.full.on_grid(
        content.view.full.alpha_light, content.reading.alignment.placement, BLOCKS * 4
    )
    strays = np.maximum(
        strays, clear_blocks(opening.bins) * specks.reshape(BLOCKS, 4, BLOCKS, 4).max((1, 3))
    )
    if not content.in_place:  # a border may reach into the outermost blocks
        strays[[0, -1]] = strays[:, [0, -1]] = 0
    pure = np.kron(content.claim.pure, np.ones((BLOCKS // AREAS,) * 2)) > 0
    if (cells := pure & (strays > MOST_IMPURE)).any() and content.view.paletted:
        yield Finding(Outcome.UNCONFIRMED, SHUT)
    elif cells.any():
        yield Finding(Outcome.CHANGED, DIFFERS, cells=cells)


def _wrong_cells(content: Content, alpha: Array) -> Array:
    """For a picture that was signed opaque, or by version 1's classes."""
    classes, box, visible = (
        content.claim.summary.alpha,
        content.reading.alignment.box,
        content.reading.visible,
    )
    if classes is None:
        clear = Means((alpha < OPAQUE).astype(np.uint8), box, _inside(visible, content.view))
        return clear.on_grid(ALPHA_CLASSES_SIDE)[0][..., 0] > 1e-6
    means, shares = Means(alpha, box, visible).on_grid(len(classes))
    return (
        excess(means[..., 0], shares, ALPHA_EDGES[classes], ALPHA_EDGES[classes + 1])
        > ALPHA_TOLERANCE
    )


def _inside(visible: Box, view: View) -> Box:
    """In from any transparent border, which resizing smears."""
    inward = np.where(np.equal(visible, view.box), 0, (EDGE, EDGE, -EDGE, -EDGE))
    return tuple(np.add(visible, inward))
