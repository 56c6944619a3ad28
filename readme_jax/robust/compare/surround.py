"""The check on what lies around the signed picture: one flat colour is a plain border."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box, extent, grown, overlap
from readme_jax.imaging.light import mean_levels
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.windows import EDGE, FLAT, RINGING, RINGING_REACH
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

EDGE_ERROR = 1 / 2000  # of a side: how well the mark places an edge, half a frame pixel
REDUCING = 1.5  # pixels of a reduced view, over which reducing spreads what it averages
FINER = 4  # bits of a polygon's corners that lie between pixels
BORDER = "it has a plain border, where faint marks beside the picture are not vouched for"
MORE = "it holds more than the signed picture, and the rest is not vouched for"


def check_surround(reading: RobustReading) -> Iterator[Finding]:
    alignment, picture = reading.alignment, reading.visible
    if alignment.tilt:  # `visible` leaves out the parts that are not upright
        window = alignment.window if reading.windowed else None
        picture = overlap(alignment.box, grown(window or alignment.box, RINGING_REACH))
    if picture != alignment.view.box and _holds_more(alignment, picture):
        yield Finding(Outcome.UNCONFIRMED, MORE)
    elif reading.whole and np.abs(np.subtract(picture, alignment.view.box)).max() > EDGE:
        yield Finding(Outcome.REMARK, BORDER)


def _holds_more(alignment: Alignment, picture: Box) -> bool:
    view = alignment.source
    outside = _beyond(alignment, grown(picture, EDGE + max(extent(picture)) * EDGE_ERROR))
    if not outside.any():
        return False
    planes = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2YCrCb)
    if view.alpha is not None:
        planes = np.dstack([planes, view.alpha])
    reduced = view.size[0] / view.box[2]  # JPEG rings in the given picture's pixels
    reach = RINGING_REACH / reduced + (REDUCING if reduced > 1 else 0)
    far = outside & _beyond(alignment, grown(picture, reach))
    sample = planes[far if far.any() else outside]
    deviation = np.abs(planes.astype(np.int16) - np.median(sample[::7], 0).astype(np.int16)).max(2)
    if (deviation[far] > FLAT).any() or (deviation[outside] > RINGING).any():
        return True
    return _is_patterned(alignment, picture)


def _is_patterned(alignment: Alignment, picture: Box) -> bool:
    """Whether the border holds a pattern that is too fine for the reduced view to show."""
    full = alignment.view.full
    light = np.maximum.reduce(cv2.split(full.pattern))
    if full.alpha is not None:
        light = np.maximum(light, full.alpha_light - mean_levels(full.alpha, full.cell))
    to_cells = alignment.to_given.then(full.to_cells)
    cell = 1 / np.hypot(*to_cells.matrix[:2, 0])  # in the view's pixels
    outside = _outside(light.shape, to_cells.corners(grown(picture, EDGE + 1.5 * cell)))
    return bool((light[outside] > FLAT).any())


def _beyond(alignment: Alignment, box: Box) -> Array:
    """The pixels of the alignment's source whose centres lie outside a box in its view."""
    return _outside(alignment.source.rgb.shape, alignment.to_source.corners(grown(box, -0.5)))


def _outside(shape: tuple[int, ...], corners: Array) -> Array:
    mask = np.ones(shape[:2], np.uint8)
    points = np.rint((corners - 0.5) * 2**FINER).astype(np.int32)
    cv2.fillConvexPoly(mask, points, (0,), shift=FINER)
    return mask.view(bool)
