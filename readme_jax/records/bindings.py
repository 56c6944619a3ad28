"""The two ways to find a record from a picture's pixels, which C2PA calls soft bindings.

A watermark's id identifies exactly one record. A fingerprint, which is a perceptual hash, only
finds candidates that look alike.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize

# The names of the two soft-binding algorithms. The value of a `MARK` binding is a `mark_id`.
MARK = "org.readme-jax.mark.1"
FINGERPRINT = "org.readme-jax.fingerprint.1"
ALGORITHMS = (MARK, FINGERPRINT)

ID_BYTES = 16  # the length of a mark's id
FINGERPRINT_BYTES = 32
DCT_SIDE_PIXELS = 64  # the picture is reduced to this square before its DCT
KEPT_FREQUENCIES = 16  # the number of lowest DCT frequencies that are kept along each axis
# The most bits, of 256, in which two fingerprints may differ and still match. Recompression changes
# a few, and an unrelated picture differs in about half.
MOST_DIFFERING = 64


def fingerprint(rgb: Array) -> bytes:
    """Returns the 256-bit perceptual hash of `(height, width, 3)` RGB bytes.

    Each bit says whether one low-frequency DCT coefficient of the brightness is above their median.
    """
    brightness = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).astype(np.float32)
    lowest = cv2.dct(resize(brightness, (DCT_SIDE_PIXELS, DCT_SIDE_PIXELS)))[
        :KEPT_FREQUENCIES, :KEPT_FREQUENCIES
    ]
    return np.packbits(lowest > np.median(lowest)).tobytes()
