"""Finding the window in a border or a page through which a picture shows."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Box, extent, grown
from readme_jax.imaging.view import View

FLAT = 6  # grey levels by which one flat colour may vary after compression
EDGE = 2  # pixels that resizing smears over the picture's edge
RINGING_REACH, RINGING = 18, 40  # JPEG rings across one block, by up to this many grey levels
LEAST_SIDE = 160  # pixels: no mark can be read from less
RIM_SHARE, PAGE_SHARE = 0.12, 0.08  # a background fills this much; a photo's colours seldom do
STROKE = 15  # pixels: text and rules are thinner
SHARP = 0.6  # of the largest step near an edge; ringing stays below it
MOST_TRIED = 3  # backgrounds and windows, since each window costs a read


def windows(view: View) -> list[Box]:
    """Finds rectangles that may be the picture: large solid shapes on the background colours."""
    found: list[Box] = []
    for colour in _backgrounds(view.rgb):
        colour = colour.astype(float)
        differs = cv2.bitwise_not(cv2.inRange(view.rgb, colour - FLAT, colour + FLAT))
        for rough in _solid_shapes(differs):
            box = _exact_edges(rough, view.brightness)
            if all(np.abs(np.subtract(box, known)).max() > 1 for known in (view.box, *found)):
                found.append(box)
    return found[:MOST_TRIED]


def window_in_fill(view: View, to_upright: Affine) -> Box | None:
    """Finds the box, once straightened, of what lies between corners of one colour.

    A tilt leaves such corners. It gives None if there are none, or if too little lies between.
    """
    corners = view.rgb[[0, 0, -1, -1], [0, -1, 0, -1]].astype(float)
    colour = np.median(corners, 0)
    if (np.abs(corners - colour).max(1) <= RINGING).sum() < 3:
        return None
    differs = cv2.bitwise_not(cv2.inRange(view.rgb, colour - FLAT, colour + FLAT))
    solid = cv2.morphologyEx(differs, cv2.MORPH_OPEN, np.ones((STROKE, STROKE), np.uint8))
    outlines = cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    if not outlines:
        return None
    points = to_upright.points(np.concatenate(outlines)[:, 0] + 0.5)
    box = grown((*points.min(0), *points.max(0)), -RINGING_REACH)
    return box if min(extent(box)) >= LEAST_SIDE else None


def _backgrounds(rgb: Array) -> list[Array]:
    """Finds the colours that fill a good part of the rim, or of the whole."""
    rim = np.concatenate([rgb[0], rgb[-1], rgb[:, 0], rgb[:, -1]])
    colours: list[Array] = []
    for pixels, least in ((rim, RIM_SHARE), (rgb[::8, ::8].reshape(-1, 3), PAGE_SHARE)):
        _, first, counts = np.unique(pixels @ np.array([1 << 16, 1 << 8, 1]), True, False, True)
        for index in np.argsort(-counts)[:2]:
            colour = pixels[first[index]].astype(int)
            if counts[index] > least * len(pixels) and all(
                np.abs(colour - c).max() > FLAT for c in colours
            ):
                colours.append(colour)
    return colours[:MOST_TRIED]


def _solid_shapes(differs: Array) -> list[Box]:
    """Gives the boxes of a mask's two largest shapes, once text and rules are eroded away."""
    solid = cv2.morphologyEx(differs, cv2.MORPH_OPEN, np.ones((STROKE, STROKE), np.uint8))
    shapes = sorted(
        map(
            cv2.boundingRect, cv2.findContours(solid, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
        ),
        key=lambda shape: -shape[2] * shape[3],
    )
    return [(x, y, x + w, y + h) for x, y, w, h in shapes[:2] if min(w, h) >= LEAST_SIDE]


def _exact_edges(box: Box, brightness: Array) -> Box:
    """Moves each edge in, past any ringing, to the sharpest step, between pixels if need be."""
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
        peak = int(np.argmax(steps > SHARP * steps.max()))
        near = slice(max(0, peak - 1), peak + 2)
        edges.append(float(np.average(places[near], weights=steps[near] ** 2 + 1e-6)))
    return tuple(edges)  # type: ignore[return-value]
