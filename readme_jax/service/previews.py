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
from readme_jax.imaging.geometry import Affine, Homography
from readme_jax.imaging.picture import Picture
from readme_jax.imaging.view import view_of
from readme_jax.results import Verification

MAX_SIDE_PIXELS = 1600  # fills the page's figure on a high-density screen
# A large upload is shrunk in two steps. The first leaves its shorter side at least this long.
VIEW_SHORTER_SIDE_PIXELS = 900
# Each format is written at its quickest setting.
SAVE_OPTIONS: dict[str, dict[str, Any]] = {
    "jpeg": {"quality": 88, "subsampling": 0},
    "png": {"compress_level": 1},
    "webp": {"quality": 88, "method": 0},
}


def preview(picture: Picture, result: Verification) -> dict[str, Any]:
    """Returns the `preview` field: the upload's size, and URLs of it and of the signed picture."""
    width, height = picture.size
    reference = result.reference
    return {
        "width": width,
        "height": height,
        "picture": _data_url(_shrunk_to_preview(view_of(picture, VIEW_SHORTER_SIDE_PIXELS).rgb)),
        "signed": None if reference is None else _data_url(_shrunk_to_preview(reference)),
        "traced": _traced(result, picture.size) if result.traced_outline else None,
    }


def aligned(result: Verification, size: tuple[int, int]) -> str:
    """Returns a PNG `data:` URL of the signed picture, lined up with an upload of `size`."""
    return _data_url(_warped_onto_upload(result, size), "png")


def _traced(result: Verification, size: tuple[int, int]) -> dict[str, Any]:
    """Returns the signed picture warped onto the upload, and the outline of the part they share.

    The server does the warping, because the page's SVG cannot apply a perspective transform.
    """
    height, width = result.reference.shape[:2]
    to_reference = Homography.through(np.array(result.corners)).inverse
    outline = to_reference.points(np.array(result.traced_outline)) * (width, height)
    return {
        "aligned": _data_url(_warped_onto_upload(result, size), "webp"),
        "width": width,
        "height": height,
        "outline": outline.round(1).tolist(),
    }


def _warped_onto_upload(result: Verification, size: tuple[int, int]) -> Array:
    """Returns the stored copy of the signed picture as RGBA, lined up with the upload's preview.

    It is transparent wherever the upload does not come from the signed picture.
    """
    shown = _preview_size(size)
    scale = np.divide(shown, size)
    to_shown = Homography.through(np.array(result.corners) * scale)
    # OpenCV's warp aliases when it shrinks, so a larger picture is first resized to its final size.
    top_left, top_right, bottom_right, bottom_left = to_shown.corners()
    across = np.linalg.norm([top_right - top_left, bottom_right - bottom_left], axis=1).max()
    down = np.linalg.norm([bottom_left - top_left, bottom_right - top_right], axis=1).max()
    reference = result.reference
    reference = _resized(reference, np.clip([across, down], 1, reference.shape[1::-1]))
    height, width = reference.shape[:2]
    # Corners lie on pixels' edges, and OpenCV counts from their centres.
    to_unit = Affine.moving(0.5, 0.5).then(Affine.scaling(1 / width, 1 / height))
    matrix = to_unit.then(to_shown).then(Affine.moving(-0.5, -0.5)).matrix
    colour = cv2.warpPerspective(
        reference, matrix, shown, None, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE
    )
    if result.traced_outline:
        outline = np.rint(np.array(result.traced_outline) * scale).astype(np.int32)
        alpha = cv2.fillConvexPoly(np.zeros(shown[::-1], np.uint8), outline, (255,))
    else:
        opaque = np.full((height, width), 255, np.uint8)
        alpha = cv2.warpPerspective(opaque, matrix, shown, None, cv2.INTER_NEAREST)
    return np.dstack([colour, alpha])


def _preview_size(size: tuple[int, ...]) -> tuple[int, int]:
    """Returns `size`, scaled down if necessary so that its longer side fits a preview."""
    scale = min(1, MAX_SIDE_PIXELS / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))


def _shrunk_to_preview(rgb: Array) -> Array:
    return _resized(rgb, _preview_size(rgb.shape[1::-1]))


def _resized(rgb: Array, size: Any) -> Array:
    return cv2.resize(rgb, (round(size[0]), round(size[1])), interpolation=cv2.INTER_AREA)


def _data_url(pixels: Array, kind: str = "jpeg") -> str:
    """Returns a `data:` URL of the pixels, in one of the formats of `SAVE_OPTIONS`."""
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, **SAVE_OPTIONS[kind])
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"
