"""What a platform's clipping did to a copy's brightness.

JPEG blurs colour and rings at edges. Where that takes a channel past its end, clipping darkens or
brightens the picture by a few levels, as in white lettering on red.
"""

import cv2
import numpy as np

from readme_jax.imaging.colour import TO_YCBCR
from readme_jax.imaging.frame import Array

# Levels lost in a clipped channel, for each level of contrast in Y, Cb and Cr. Fitted to copies
# of the training photos, where it explains over half of the error.
LOST = np.array([0.33, 1.1, 1.1], np.float32)


def shift_by_clipping(rgb: Array) -> Array:
    """In grey levels, for each pixel."""
    planes = cv2.transform(rgb.astype(np.float32), TO_YCBCR)
    contrast = cv2.blur(cv2.absdiff(planes, cv2.blur(planes, (5, 5))) @ LOST, (3, 3))
    ends = (rgb == 0).astype(np.float32) - (rgb == 255)
    return np.asarray(ends @ TO_YCBCR[0].astype(np.float32) * contrast)
