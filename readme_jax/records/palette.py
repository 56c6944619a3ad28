"""What reducing a picture to a palette may do: each colour moves to the nearest that is left."""

import cv2
import numpy as np

from readme_jax.imaging.frame import Array
from readme_jax.imaging.view import PALETTE

STEP = 8  # levels to a side of the cubes in which colours are looked up
NEARBY = np.ones((5, 5), np.uint8)  # the reference is softer than the pixels that were mapped


def palette_error(reference: Array, copy: Array, size: tuple[int, int]) -> Array:
    """On a grid of `size`: how far the reference's colours lie from the copy's commonest."""
    colours, counts = np.unique(copy[::3, ::3] @ (1 << 16, 1 << 8, 1), return_counts=True)
    palette = colours[np.argsort(-counts)[:PALETTE], None] >> (16, 8, 0) & 255
    centres = np.indices((256 // STEP,) * 3).reshape(3, -1).T * STEP + STEP // 2
    squares = np.min([np.square(centres - colour).sum(1) for colour in palette], 0)
    distances = np.sqrt(squares, dtype=np.float32).reshape((256 // STEP,) * 3)
    red, green, blue = cv2.split(cv2.resize(reference, size, interpolation=cv2.INTER_AREA) // STEP)
    return cv2.dilate(distances[red, green, blue], NEARBY)
