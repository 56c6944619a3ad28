"""The check on what lies around the signed picture: one flat colour is a plain border."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box, extent, grown, overlap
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
    return bool((deviation[far] > FLAT).any() or (deviation[outside] > RINGING).any())


def _beyond(alignment: Alignment, box: Box) -> Array:
    """The pixels of the alignment's source whose centres lie outside a box in its view."""
    centres = alignment.to_source.corners(grown(box, -0.5)) - 0.5
    mask = np.ones(alignment.source.rgb.shape[:2], np.uint8)
    cv2.fillConvexPoly(mask, np.rint(centres * 2**FINER).astype(np.int32), (0,), shift=FINER)
    return mask.view(bool)
