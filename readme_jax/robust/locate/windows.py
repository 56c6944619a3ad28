"""Finds the rectangle (window) that a picture occupies within a border or on a page."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, extent, grown
from readme_jax.imaging.view import View

FLAT = 6  # grey levels by which one flat colour may vary after compression
EDGE = 2  # pixels over which resizing blends the picture's edge with its surroundings
RINGING = 40  # grey levels: the largest ripple that JPEG leaves beside a sharp edge
RINGING_REACH = 18  # pixels from the edge that the ripple can reach, about one JPEG block
MIN_SIDE_PIXELS = 160  # no mark can be read from a smaller picture
# A colour counts as the background of a page or border if it covers `MIN_RIM_SHARE` of the copy's
# outermost pixels, or `MIN_PAGE_SHARE` of all its pixels. A photo's own colours seldom do.
MIN_RIM_SHARE = 0.12  # of the outermost pixels
MIN_PAGE_SHARE = 0.08  # of the whole view
MAX_STROKE_PIXELS = 15  # thinner shapes are text or ruled lines, and are ignored
# The picture's edge is taken to be the first step in brightness that exceeds this share of the
# largest step nearby. JPEG's ringing makes smaller steps.
EDGE_STEP_SHARE = 0.6
# The most background colours to try, and the most boxes to return. Each box costs a run of the
# decoder network.
MAX_CANDIDATES = 3


def windows(view: View) -> list[Box]:
    """Returns boxes that may hold the picture: large solid shapes on a flat background colour."""
    found: list[Box] = []
    for colour in _backgrounds(view.rgb):
        colour = colour.astype(float)
        differs = cv2.bitwise_not(cv2.inRange(view.rgb, colour - FLAT, colour + FLAT))
        for rough in _solid_shapes(differs):
            box = _exact_edges(rough, view.brightness)
            if all(np.abs(np.subtract(box, known)).max() > 1 for known in (view.box, *found)):
                found.append(box)
    return found[:MAX_CANDIDATES]


def window_in_fill(view: View, to_upright: Affine) -> Box | None:
    """Returns the box of a rotated picture inside the flat colour that fills the view's corners.

    The box is in the straightened coordinates that `to_upright` maps to. It is None if fewer than
    three corners share a colour, or if the box is too small to hold a mark.
    """
    corners = view.rgb[[0, 0, -1, -1], [0, -1, 0, -1]].astype(float)
    colour = np.median(corners, 0)
    if (np.abs(corners - colour).max(1) <= RINGING).sum() < 3:
        return None
    differs = cv2.bitwise_not(cv2.inRange(view.rgb, colour - FLAT, colour + FLAT))
    solid = cv2.morphologyEx(
        differs, cv2.MORPH_OPEN, np.ones((MAX_STROKE_PIXELS, MAX_STROKE_PIXELS), np.uint8)
    )
    outlines = cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    if not outlines:
        return None
    points = to_upright.points(np.concatenate(outlines)[:, 0] + 0.5)
    box = grown((*points.min(0), *points.max(0)), -RINGING_REACH)
    return box if min(extent(box)) >= MIN_SIDE_PIXELS else None


def _backgrounds(rgb: Array) -> list[Array]:
    """Returns the RGB colours that cover much of the rim or of the whole `(h, w, 3)` picture."""
    rim = np.concatenate([rgb[0], rgb[-1], rgb[:, 0], rgb[:, -1]])
    colours: list[Array] = []
    for pixels, least in ((rim, MIN_RIM_SHARE), (rgb[::8, ::8].reshape(-1, 3), MIN_PAGE_SHARE)):
        _, first, counts = np.unique(pixels @ np.array([1 << 16, 1 << 8, 1]), True, False, True)
        for index in np.argsort(-counts)[:2]:
            colour = pixels[first[index]].astype(int)
            if counts[index] > least * len(pixels) and all(
                np.abs(colour - c).max() > FLAT for c in colours
            ):
                colours.append(colour)
    return colours[:MAX_CANDIDATES]


def _solid_shapes(differs: Array) -> list[Box]:
    """Returns the bounding boxes of a mask's two largest shapes, ignoring text and thin lines."""
    solid = cv2.morphologyEx(
        differs, cv2.MORPH_OPEN, np.ones((MAX_STROKE_PIXELS, MAX_STROKE_PIXELS), np.uint8)
    )
    shapes = sorted(
        map(
            cv2.boundingRect, cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
        ),
        key=lambda shape: -shape[2] * shape[3],
    )
    return [(x, y, x + w, y + h) for x, y, w, h in shapes[:2] if min(w, h) >= MIN_SIDE_PIXELS]


def _exact_edges(box: Box, brightness: Array) -> Box:
    """Returns `box` with each edge moved to the sharp step in brightness near it.

    JPEG's ringing makes the rough box too large, so the search runs mostly inwards. Edges are
    located to a fraction of a pixel. One that lies on the view's own edge is left there.
    """
    left, top, right, bottom = map(int, box)
    edges = []
    for plane, at, inward in (
        (brightness[top:bottom], left, 1),
        (brightness[:, left:right].T, top, 1),
        (brightness[top:bottom], right, -1),
        (brightness[:, left:right].T, bottom, -1),
    ):
        if at in (0, plane.shape[1]):
            edges.append(float(at))
            continue
        places = (at + inward * np.arange(-3, RINGING_REACH)).clip(1, plane.shape[1] - 1)
        steps = np.abs(plane[:, places].astype(np.int16) - plane[:, places - 1]).mean(0)
        peak = int(np.argmax(steps > EDGE_STEP_SHARE * steps.max()))
        near = slice(max(0, peak - 1), peak + 2)
        edges.append(float(np.average(places[near], weights=steps[near] ** 2 + 1e-6)))
    return tuple(edges)  # type: ignore[return-value]
