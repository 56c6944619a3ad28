"""The second half of a map: the signer's own picture, to set beside the copy."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.geometry import Affine
from readme_jax.results import Verification

Colour = tuple[int, int, int]


def signed_picture(
    result: Verification, size: tuple[int, int], line: int, changed: Colour, shown: Colour
) -> Array:
    """Upright and whole, as high as a copy of `size`, with the changes and any crop outlined."""
    height, width = result.reference.shape[:2]
    scale = min(size[1] / height, 2 * size[0] / width)  # a strip cut from a panorama stays small
    panel = max(1, round(width * scale)), max(1, round(height * scale))
    how = cv2.INTER_AREA if scale < 1 else cv2.INTER_CUBIC
    drawn = cv2.resize(result.reference, panel, interpolation=how)
    origin, right, _, below = np.array(result.corners)
    placement = Affine(
        np.vstack([np.column_stack([right - origin, below - origin, origin]), [0, 0, 1]])
    )
    back = placement.inverse.then(Affine.scaling(*panel))
    outlines = [(region, changed) for region in result.regions]
    if result.missing:
        outlines.insert(0, ((0, 0, *size), shown))
    for box, colour in outlines:
        cv2.polylines(drawn, [np.rint(back.corners(box)).astype(np.int32)], True, colour, line)
    return cv2.copyMakeBorder(
        drawn, 0, size[1] - panel[1], 4 * line, 0, cv2.BORDER_CONSTANT, value=(255, 255, 255)
    )
