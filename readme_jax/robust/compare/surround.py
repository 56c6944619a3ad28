"""The check on what lies around the signed picture: one flat colour is a plain border."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Box, extent, overlap
from readme_jax.imaging.view import View
from readme_jax.robust.locate.windows import EDGE, FLAT, RINGING, RINGING_REACH
from readme_jax.robust.reading import RobustReading
from readme_jax.scheme.findings import Finding, Outcome

EDGE_ERROR = 1 / 2000  # of a side: how well the mark places an edge, half a frame pixel
MORE = "it holds more than the signed picture, and the rest is not vouched for"


def check_surround(reading: RobustReading) -> Iterator[Finding]:
    if _holds_more(reading.alignment.view, reading.visible):
        yield Finding(Outcome.UNCONFIRMED, MORE)


def _holds_more(view: View, visible: Box) -> bool:
    outside = _beyond(view, visible, EDGE + max(extent(visible)) * EDGE_ERROR)
    if not outside.any():
        return False
    planes = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2YCrCb)
    if view.alpha is not None:
        planes = np.dstack([planes, view.alpha])
    far = _beyond(view, visible, RINGING_REACH)
    sample = planes[far if far.any() else outside]
    deviation = np.abs(planes.astype(np.int16) - np.median(sample[::7], 0).astype(np.int16)).max(2)
    return bool((deviation[far] > FLAT).any() or (deviation[outside] > RINGING).any())


def _beyond(view: View, box: Box, margin: float) -> Array:
    grown = overlap(tuple(np.add(box, (-margin, -margin, margin, margin))), view.box)
    left, top, right, bottom = map(round, grown)
    mask = np.ones(view.rgb.shape[:2], bool)
    mask[top:bottom, left:right] = False
    return mask
