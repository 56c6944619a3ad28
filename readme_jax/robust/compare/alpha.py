"""The check on transparency. A copy that was flattened onto white has none to check."""

from collections.abc import Iterator

import numpy as np

from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation
from readme_jax.explain import log
from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box
from readme_jax.imaging.view import OPAQUE, View
from readme_jax.robust.claim.bounds import BLOCKS, MOST_IMPURE, clear_blocks, enlarged, impurity
from readme_jax.robust.claim.quantiser import ALPHA_QUANTISER
from readme_jax.robust.claim.seal import Seal
from readme_jax.robust.claim.summary import ALPHA_EDGES, Means
from readme_jax.robust.claim.version1 import ALPHA_CLASSES_SIDE
from readme_jax.robust.compare.content import Content
from readme_jax.robust.compare.summary import excess
from readme_jax.robust.locate.windows import EDGE

# To find specks in transparent areas, each block is divided into this many squares along a side,
# and alpha is averaged over each square in linear light.
SQUARES_PER_BLOCK = 4
ALPHA_TOLERANCE_LEVELS = 2.0  # how far resizing may move a mean alpha outside its signed range


def check_alpha(content: Content) -> Iterator[Finding]:
    """Yields a finding if the copy's alpha channel differs from the signed one.

    Format version 2 signs a thumbnail of alpha. Version 1 signs a range for the mean in each grid
    cell, and a hash that applies only at the signed size.
    """
    reading, claim, view = content.reading, content.claim, content.view
    if view.alpha is None:
        return
    if claim.alpha_seal:
        yield from _check_seal(content, claim.alpha_seal, view.alpha)
    elif (cells := _wrong_cells(content, view.alpha)).any():
        yield Finding(Observation.ALPHA_DIFFERS, cells=cells)
    at_signed_size = reading.alignment.orientation == 1 and view.size == claim.size
    if (
        at_signed_size
        and content.in_place
        and not view.alpha_digest.startswith(claim.summary.alpha_digest)
    ):
        yield Finding(Observation.ALPHA_DIFFERS)


def _check_seal(content: Content, seal: Seal, alpha: Array) -> Iterator[Finding]:
    """Checks alpha against its signed thumbnail, and that clear or opaque areas have stayed so."""
    if not content.reading.whole:
        yield Finding(Observation.ALPHA_NOT_TRIED)
        return
    decoded = content.decode(seal, ALPHA_QUANTISER, content.planes.opacity(alpha))
    if decoded.bins is None or not decoded.holds:
        yield Finding(
            Observation.ALPHA_SEAL_SHUT if content.seal_holds else Observation.BOTH_SEALS_SHUT
        )
        return
    assert content.claim.pure is not None
    alignment, full = content.reading.alignment, content.view.full
    light = full.on_grid(full.alpha_light, alignment.placement, SQUARES_PER_BLOCK * BLOCKS)
    specks = light.reshape(BLOCKS, SQUARES_PER_BLOCK, BLOCKS, SQUARES_PER_BLOCK).max(
        (1, 3)
    ) * clear_blocks(decoded.bins)
    strays = np.maximum(impurity(alpha, alignment.box, decoded.bins), specks)
    strays *= enlarged(content.claim.pure, BLOCKS)
    # Ignore the outermost blocks if the picture does not fill the copy exactly, since a border's
    # alpha may reach into them.
    if not content.in_place:
        strays[[0, -1]] = strays[:, [0, -1]] = 0
    log.debug(
        "alpha: strays by %.0f levels where it was pure; the limit is %d", strays.max(), MOST_IMPURE
    )
    if (cells := strays > MOST_IMPURE).any():
        yield Finding(Observation.ALPHA_IMPURE, cells=cells)


def _wrong_cells(content: Content, alpha: Array) -> Array:
    """Returns a mask of the grid cells with the wrong alpha, when no thumbnail of alpha is signed.

    A picture that was signed opaque must be opaque. Version 1 signs a range for each cell's mean.
    """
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
        > ALPHA_TOLERANCE_LEVELS
    )


def _inside(visible: Box, view: View) -> Box:
    """Returns `visible`, moved inwards on each side where the picture has a border.

    Resizing may have blended the border's alpha into the picture's outermost pixels.
    """
    inward = np.where(np.equal(visible, view.box), 0, (EDGE, EDGE, -EDGE, -EDGE))
    return tuple(np.add(visible, inward))
