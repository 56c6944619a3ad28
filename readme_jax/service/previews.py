"""Pictures for a client to show, as `data:` URLs.

The page shows these and never the file itself: a browser cannot draw every format, and it might
draw what was not checked, such as a gain map.
"""

import base64
import io
from typing import Any

import cv2
import numpy as np
from PIL import Image

from readme_jax.imaging.frame import Array
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.results import Verification

LONGER_SIDE = 1600  # the page's figure, on a screen of twice the usual density
SHORTER_SIDE = 900  # the shorter side that leaves about that
QUALITY = 88


def preview(picture: Picture, reference: Array | None) -> dict[str, Any]:
    width, height = picture.size
    return {
        "width": width,
        "height": height,
        "picture": _url(_fitted(view_of(picture, SHORTER_SIDE).rgb)),
        "signed": None if reference is None else _url(_fitted(reference)),
    }


def aligned(result: Verification, size: tuple[int, int]) -> str:
    """The reference where it lies in a picture of `size`, and transparent around it."""
    shown = _fitting(size)
    corners = np.array(result.corners) * np.divide(shown, size)
    top_left, top_right, _, bottom_left = corners
    reference = result.reference
    # Warping does not average, so a larger reference is first shrunk to the size that it will have.
    sides = np.linalg.norm([top_right - top_left, bottom_left - top_left], axis=1)
    reference = _resized(reference, np.clip(sides, 1, reference.shape[1::-1]))
    height, width = reference.shape[:2]
    outline = np.array([[0, 0], [width, 0], [0, height]])
    # Corners lie on pixels' edges, and OpenCV counts from their centres.
    before, after = ((points - 0.5).astype(np.float32) for points in (outline, corners[[0, 1, 3]]))
    matrix = cv2.getAffineTransform(before, after)
    colour = cv2.warpAffine(reference, matrix, shown, None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE)
    opaque = np.full((height, width), 255, np.uint8)
    alpha = cv2.warpAffine(opaque, matrix, shown, None, cv2.INTER_NEAREST)
    return _url(np.dstack([colour, alpha]))


def _fitting(size: tuple[int, ...]) -> tuple[int, int]:
    scale = min(1, LONGER_SIDE / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def _fitted(rgb: Array) -> Array:
    return _resized(rgb, _fitting(rgb.shape[1::-1]))


def _resized(rgb: Array, size: Any) -> Array:
    return cv2.resize(rgb, (round(size[0]), round(size[1])), interpolation=cv2.INTER_AREA)


def _url(pixels: Array) -> str:
    kind, file = "jpeg" if pixels.shape[2] == 3 else "png", io.BytesIO()
    Image.fromarray(pixels).save(file, kind, quality=QUALITY, subsampling=0, compress_level=1)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
