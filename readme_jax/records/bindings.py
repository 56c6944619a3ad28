"""The two ways from pixels to a record, which C2PA calls soft bindings.

A mark's id names one record. A fingerprint, a perceptual hash, only proposes some.
"""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize

MARK = "org.readme-jax.mark.1"  # its value is the bytes of a `mark_id`
FINGERPRINT = "org.readme-jax.fingerprint.1"
ALGORITHMS = (MARK, FINGERPRINT)

ID_BYTES = 16
FINGERPRINT_BYTES = 32
SAMPLES, FREQUENCIES = 64, 16  # along each side
MOST_DIFFERING = 64  # bits of 256; recompression changes a few, and another picture about half


def fingerprint(rgb: Array) -> bytes:
    """Gives a bit for each low frequency of the brightness, set if it is above their median."""
    brightness = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).astype(np.float32)
    lowest = cv2.dct(resize(brightness, (SAMPLES, SAMPLES)))[:FREQUENCIES, :FREQUENCIES]
    return np.packbits(lowest > np.median(lowest)).tobytes()
