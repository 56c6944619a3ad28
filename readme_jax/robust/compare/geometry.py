"""The checks on a copy's aspect ratio, crop and rotation, and on what surrounds the picture."""

from collections.abc import Iterator

import cv2
import numpy as np

from readme_jax.evidence.findings import Finding
from readme_jax.evidence.observations import Observation
from readme_jax.evidence.positions import cropped, tilted
from readme_jax.explain import log
from readme_jax.imaging.frame import FRAME, Array
from readme_jax.imaging.geometry import ROUNDING_PIXELS, Box, extent, grown, overlap, same_shape
from readme_jax.imaging.light import mean_levels
from readme_jax.robust.compare.content import Content
from readme_jax.robust.locate.alignment import Alignment
from readme_jax.robust.locate.windows import EDGE, FLAT, RINGING, RINGING_REACH
from readme_jax.robust.reading import RobustReading

SEARCH_ERROR_FRAME_PIXELS = 1.5  # how far the search may misjudge a side, in pixels at 1024×1024
MIN_VISIBLE_SHARE = 0.4  # a watermark cannot be decoded from a smaller share of the width or height
# A crop's note leaves out an edge that lost less than this share, since it would print as 0.0%.
MIN_NAMED_CUT_SHARE = 1e-3
# The error in the position of the picture's edge, as a share of its longer side. The watermark
# locates an edge to about half a pixel in 1024.
EDGE_ERROR_SHARE = 1 / 2000
REDUCTION_BLUR_PIXELS = 1.5  # how far shrinking a large copy to the working size blurs an edge
SUBPIXEL_BITS = 4  # OpenCV takes a polygon's corners as fixed-point numbers


def check_shape(content: Content) -> Iterator[Finding]:
    if content.reading.alignment.placement.mirrored:
        yield Finding(Observation.MIRRORED)
    if _stretched(content.reading):
        width, height = content.claim.size
        yield Finding(Observation.STRETCHED, details={"width": width, "height": height})


def check_crop(content: Content) -> Iterator[Finding]:
    if missing := content.reading.missing:
        prefix = "up to " if content.reading.alignment.tilt else ""
        yield cropped(missing, MIN_NAMED_CUT_SHARE, prefix)


def check_turn(content: Content) -> Iterator[Finding]:
    alignment = content.reading.alignment
    if rotation := alignment.placement.rotation:
        yield Finding(Observation.TURNED, details={"degrees": rotation})
    if alignment.tilt:
        yield tilted(alignment.placement.tilt)


def _stretched(reading: RobustReading) -> bool:
    """Whether the copy's aspect ratio differs from the signed one by more than the errors allow."""
    view, box, signed = reading.alignment.view, reading.alignment.box, np.array(reading.claim.size)
    found = np.array(extent(view.to_file.box(box)))
    error = 0 if reading.alignment.in_place else SEARCH_ERROR_FRAME_PIXELS * found / FRAME
    # For a crop, the whole size is extrapolated from the visible part, which magnifies the error.
    shares = np.divide(extent(reading.visible), extent(box)).clip(MIN_VISIBLE_SHARE)
    error = (ROUNDING_PIXELS + error) / shares - ROUNDING_PIXELS
    log.debug(
        "shape: %.1f×%.1f, with errors of %.1f and %.1f; signed as %d×%d", *found, *error, *signed
    )
    return not same_shape(found, signed, error)


def check_surround(content: Content) -> Iterator[Finding]:
    """Reports what lies around the picture: a plain border of one colour, or anything more."""
    reading = content.reading
    alignment, picture = reading.alignment, reading.visible
    # In a tilted copy, `visible` is only an upright box that fits inside the picture. Use the whole
    # picture's box instead, so that its own edges are not taken for added content.
    if alignment.tilt:
        window = alignment.window if reading.windowed else None
        picture = overlap(alignment.box, grown(window or alignment.box, RINGING_REACH))
    if picture != alignment.view.box and _holds_more(alignment, picture):
        yield Finding(Observation.HOLDS_MORE)
    elif reading.whole and np.abs(np.subtract(picture, alignment.view.box)).max() > EDGE:
        yield Finding(Observation.BORDERED)


def _holds_more(alignment: Alignment, picture: Box) -> bool:
    """Whether the area outside the `picture` box holds anything but one flat colour."""
    view = alignment.source
    outside = _beyond(alignment, grown(picture, EDGE + max(extent(picture)) * EDGE_ERROR_SHARE))
    if not outside.any():
        return False
    planes = cv2.cvtColor(view.rgb, cv2.COLOR_RGB2YCrCb)
    if view.alpha is not None:
        planes = np.dstack([planes, view.alpha])
    reduced = view.to_file.matrix[0, 0]  # ringing's reach is counted in the file's pixels
    reach = RINGING_REACH / reduced + (REDUCTION_BLUR_PIXELS if reduced > 1 else 0)
    far = outside & _beyond(alignment, grown(picture, reach))
    sample = planes[far if far.any() else outside]
    deviation = np.abs(planes.astype(np.int16) - np.median(sample[::7], 0).astype(np.int16)).max(2)
    if (deviation[far] > FLAT).any() or (deviation[outside] > RINGING).any():
        return True
    return _hides_more(alignment, picture)


def _hides_more(alignment: Alignment, picture: Box) -> bool:
    """Whether a border that looks flat hides pixel-scale texture, or colours under transparency."""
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
    """Returns a mask over the unstraightened view of the pixels outside an upright box."""
    return _outside(alignment.source.rgb.shape, alignment.to_source.corners(grown(box, -0.5)))


def _outside(shape: tuple[int, ...], corners: Array) -> Array:
    """Returns a mask of the pixels outside the convex polygon with these corners."""
    mask = np.ones(shape[:2], np.uint8)
    points = np.rint((corners - 0.5) * 2**SUBPIXEL_BITS).astype(np.int32)
    cv2.fillConvexPoly(mask, points, (0,), shift=SUBPIXEL_BITS)
    return mask.view(bool)
