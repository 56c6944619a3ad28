"""How clearly a mark reads. It lies at the seal's finest scale, so noise harms both alike."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array, resize
from readme_jax.robust.claim.fields import Clarity

BUSIEST = 0.12  # of the cells: sharpening, and resizing in linear light, disturb these first


def clarity_of(frame: Array, evidence: Array) -> Clarity:
    """From a frame, or whole rows of its patches, and the evidence of its cells."""
    quarter = frame
    for _ in range(2):
        quarter = resize(quarter, (quarter.shape[1] // 2, quarter.shape[0] // 2))
    contrast = resize(cv2.absdiff(quarter, cv2.blur(quarter, (3, 3))), evidence.shape[::-1])
    busy = evidence[contrast >= np.quantile(contrast, 1 - BUSIEST)]
    return Clarity(float(evidence.mean()), float(busy.mean()))
