"""Makes the preview pictures that a client shows, as `data:` URLs.

The page shows these and never the uploaded file. A browser cannot draw every format, and it might
draw something that was not checked, such as an HDR gain map.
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

MAX_SIDE_PIXELS = 1600  # fills the page's figure on a high-density screen
VIEW_SHORTER_SIDE_PIXELS = 900  # an upload is first reduced no further than this
JPEG_QUALITY = 88


def preview(picture: Picture, reference: Array | None) -> dict[str, Any]:
    """Returns the answer's `preview`: the upload's size, and URLs of it and of the reference."""
    width, height = picture.size
    return {
        "width": width,
        "height": height,
        "picture": _data_url(_shrunk_to_preview(view_of(picture, VIEW_SHORTER_SIDE_PIXELS).rgb)),
        "signed": None if reference is None else _data_url(_shrunk_to_preview(reference)),
    }


def aligned(result: Verification, size: tuple[int, int]) -> str:
    """Returns a PNG `data:` URL of the reference, warped to line up with an upload of `size`.

    It has the size of the upload's preview, and is transparent outside the signed picture.
    """
    shown = _preview_size(size)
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
    return _data_url(np.dstack([colour, alpha]))


def _preview_size(size: tuple[int, ...]) -> tuple[int, int]:
    """Returns `size`, scaled down if necessary so that its longer side fits a preview."""
    scale = min(1, MAX_SIDE_PIXELS / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def _shrunk_to_preview(rgb: Array) -> Array:
    return _resized(rgb, _preview_size(rgb.shape[1::-1]))


def _resized(rgb: Array, size: Any) -> Array:
    return cv2.resize(rgb, (round(size[0]), round(size[1])), interpolation=cv2.INTER_AREA)


def _data_url(pixels: Array) -> str:
    """Returns a `data:` URL of the pixels: a JPEG for RGB, or a PNG for RGBA."""
    kind, file = "jpeg" if pixels.shape[2] == 3 else "png", io.BytesIO()
    Image.fromarray(pixels).save(file, kind, quality=JPEG_QUALITY, subsampling=0, compress_level=1)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
