"""Draws a change map: the verified picture, with its changes in red and its unsigned parts grey."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine, Homography
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.results import Basis, Region, Verdict, Verification

RED = (230, 30, 40)
OUTLINES = {Verdict.VERIFIED: (20, 170, 80), Verdict.PARTIAL: (250, 170, 0), Verdict.ALTERED: RED}


def draw_map(picture: Picture, result: Verification) -> Picture:
    """Returns the picture with its changed regions in red.

    If it was checked against the signer's record, the record's picture is drawn beside it.
    """
    seen = view_of(picture, np.inf).rgb
    width, height = picture.size
    line = max(2, max(width, height) // 300)
    whole = ((0, 0), (width, 0), (width, height), (0, height))
    signed = _mask(seen, np.array(result.traced_outline or result.corners or whole))
    drawn = _greyed_outside(seen, signed)
    for region in result.regions:
        drawn[_slices(region)] = (0.7 * seen[_slices(region)] + 0.3 * np.array(RED)).astype(
            np.uint8
        )
        _outline(drawn, region, RED, line)
    if not result.regions or not signed.all():
        colour = OUTLINES[Verdict.PARTIAL if result.regions else result.verdict]
        drawn[_rim(signed, line)] = colour
    if result.traced_outline or result.basis in (Basis.RECORD, Basis.EXACT):
        beside = _reference_panel(result, picture.size, line)
        drawn = np.hstack([drawn, beside])
    return Picture(drawn)


def _reference_panel(result: Verification, size: tuple[int, int], line: int) -> Array:
    """Returns the signed picture at the checked copy's height, with changes and any crop outlined.

    If the copy was traced to a part of the signed picture, the rest of that picture is greyed out.
    """
    height, width = result.reference.shape[:2]
    # The panel is at most twice as wide as the copy, which matters for a crop of a panorama.
    scale = min(size[1] / height, 2 * size[0] / width)
    panel = max(1, round(width * scale)), max(1, round(height * scale))
    how = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    drawn = cv2.resize(result.reference, panel, interpolation=how)
    back = Homography.through(np.array(result.corners)).inverse.then(Affine.scaling(*panel))
    outlines = [(region, RED) for region in result.regions]
    if result.traced_outline:
        piece = _mask(drawn, back.points(np.array(result.traced_outline)))
        drawn = _greyed_outside(drawn, piece)
        drawn[_rim(piece, line)] = OUTLINES[Verdict.PARTIAL]
    elif result.missing:
        outlines.insert(0, ((0, 0, *size), OUTLINES[Verdict.PARTIAL]))
    for box, colour in outlines:
        cv2.polylines(drawn, [np.rint(back.corners(box)).astype(np.int32)], True, colour, line)
    return cv2.copyMakeBorder(
        drawn, 0, size[1] - panel[1], 4 * line, 0, cv2.BORDER_CONSTANT, value=(255, 255, 255)
    )


def _mask(pixels: Array, polygon: Array) -> Array:
    """Returns a mask of the pixels' size, which is 1 inside a convex polygon and 0 outside it."""
    points = np.rint(polygon).astype(np.int32)
    return cv2.fillConvexPoly(np.zeros(pixels.shape[:2], np.uint8), points, (1,))


def _greyed_outside(pixels: Array, mask: Array) -> Array:
    return np.where(mask[..., None], pixels, pixels // 3 + 70)


def _rim(mask: Array, line: int) -> Array:
    """Returns the pixels of a mask that lie within `line` pixels of its edge."""
    return mask > cv2.erode(mask, np.ones((2 * line + 1,) * 2), borderValue=(0,))


def _slices(region: Region) -> tuple[slice, slice]:
    return slice(region[1], region[3]), slice(region[0], region[2])


def _outline(pixels: Array, region: Region, colour: tuple[int, int, int], line: int) -> None:
    left, top, right, bottom = region
    half = line // 2
    cv2.rectangle(
        pixels, (left + half, top + half), (right - half - 1, bottom - half - 1), colour, line
    )
