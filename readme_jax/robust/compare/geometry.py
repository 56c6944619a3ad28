"""The checks on a copy's shape and place, and on what lies around it."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.imaging.frame import FRAME, Array
from readme_jax.imaging.geometry import ROUNDING, Box, extent, grown, overlap, same_shape
from readme_jax.imaging.light import mean_levels
from readme_jax.robust.compare.content import Content
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.windows import EDGE, FLAT, RINGING, RINGING_REACH
from readme_jax.robust.reading import RobustReading
from readme_jax.verdict.findings import Finding
from readme_jax.verdict.policy import Observation, log

SEARCH_ERROR = 1.5  # frame pixels by which a side may be off, when its edges were searched for
LEAST_SHARE = 0.4  # of a side, with which a mark still reads
WORTH_NAMING = 1e-3  # of a side; a smaller cut would print as 0.0%
SIDES = ("left", "top", "right", "bottom")


def check_shape(content: Content) -> Iterator[Finding]:
    if content.reading.alignment.placement.mirrored:
        yield Finding(Observation.MIRRORED)
    if _stretched(content.reading):
        width, height = content.claim.size
        yield Finding(Observation.STRETCHED, details={"width": width, "height": height})


def check_crop(content: Content) -> Iterator[Finding]:
    if missing := content.reading.missing:
        cuts = zip(SIDES, missing, strict=True)
        parts = ", ".join(f"{cut:.1%} at the {side}" for side, cut in cuts if cut >= WORTH_NAMING)
        if content.reading.alignment.tilt:
            parts = f"up to {parts}"
        yield Finding(Observation.CROPPED, details={"parts": parts})


def check_turn(content: Content) -> Iterator[Finding]:
    alignment = content.reading.alignment
    if rotation := alignment.placement.rotation:
        yield Finding(Observation.TURNED, details={"degrees": rotation})
    if alignment.tilt:
        angle = alignment.placement.tilt
        way = f"{abs(angle):.2f}° {'clockwise' if angle > 0 else 'anticlockwise'}"
        yield Finding(Observation.TILTED, details={"way": way})


def _stretched(reading: RobustReading) -> bool:
    """Whether no one scale, with each side rounded, gives the size that was found."""
    view, box, signed = reading.alignment.view, reading.alignment.box, np.array(reading.claim.size)
    found = np.multiply(extent(box), view.size) / view.box[2:]
    error = 0 if reading.alignment.in_place else SEARCH_ERROR * found / FRAME
    # A crop's errors grow as its edges are carried out to the whole picture's.
    shares = np.divide(extent(reading.visible), extent(box)).clip(LEAST_SHARE)
    error = (ROUNDING + error) / shares - ROUNDING
    log.debug(
        "shape: %.1f×%.1f, with errors of %.1f and %.1f; signed as %d×%d", *found, *error, *signed
    )
    return not same_shape(found, signed, error)


EDGE_ERROR = 1 / 2000  # of a side: how well the mark places an edge, half a frame pixel
REDUCING = 1.5  # pixels of a reduced view, over which reducing spreads what it averages
FINER = 4  # bits of a polygon's corners that lie between pixels


def check_surround(content: Content) -> Iterator[Finding]:
    """One flat colour around the picture is a plain border. Anything else is not vouched for."""
    reading = content.reading
    alignment, picture = reading.alignment, reading.visible
    if alignment.tilt:  # `visible` leaves out the parts that are not upright
        window = alignment.window if reading.windowed else None
        picture = overlap(alignment.box, grown(window or alignment.box, RINGING_REACH))
    if picture != alignment.view.box and _holds_more(alignment, picture):
        yield Finding(Observation.HOLDS_MORE)
    elif reading.whole and np.abs(np.subtract(picture, alignment.view.box)).max() > EDGE:
        yield Finding(Observation.BORDERED)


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
    return _hides_more(alignment, picture)


def _hides_more(alignment: Alignment, picture: Box) -> bool:
    """Whether the border may hold what the view does not show: a fine pattern, or hidden colour."""
    full = alignment.view.full
    if full.hides_colour:
        return True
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
