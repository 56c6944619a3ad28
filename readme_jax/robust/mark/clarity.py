"""How clearly a mark reads. It lies at the seal's finest scale, so noise harms both alike."""

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resize
from readme_jax.robust.claim.fields import Clarity

BUSIEST = 0.12  # of the cells: sharpening, and resizing in linear light, disturb these first


def contrast_of(fine: Array) -> Array:
    """`(64, 64)`, from a picture's brightness at 512×512."""
    quarter = resize(fine, (256, 256))
    return resize(cv2.absdiff(quarter, cv2.blur(quarter, (3, 3))), (CELLS, CELLS))


def clarity_of(contrast: Array, evidence: Array) -> Clarity:
    """From those two values for each of the same cells."""
    ranked = np.sort(contrast, axis=None)  # `np.quantile` would import `numpy.ma`, at start-up
    busy = evidence[contrast >= ranked[int(np.ceil((1 - BUSIEST) * (ranked.size - 1)))]]
    return Clarity(float(evidence.mean()), float(busy.mean()))
