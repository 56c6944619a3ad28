"""The second reader: a small network that corrects the decoder's log-odds in a weak copy.

The shipped decoder is part of the format, and was not trained on real WebP or AVIF. This network
was. It is no part of the format, so `export/train_reader.py` may train it again at any time.
"""

from functools import cache
from typing import Any

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, Array, resize
from readme_jax.imaging.geometry import Box
from readme_jax.networks.device import open_session
from readme_jax.networks.weights import SHIPPED, read_checked
from readme_jax.robust.mark.strength import COARSE_SCALE

HALF, QUARTER, EIGHTH = (512, 512), (256, 256), (128, 128)
CODEC_BLOCKS = (8, 16)  # pixels along a block of JPEG, and of WebP
CURVATURE = np.array([-0.5, 1, -0.5], np.float32)
# Each high-pass filter keeps the carrier's frequency, at 512 pixels and at 256.
FINE_PASS = np.array([-1, -3, -5, 18, -5, -3, -1], np.float32) / 24
COARSE_PASS = np.array([-1, -4, 10, -4, -1], np.float32) / 16
QUIET = 0.15  # grey levels: detail that is fainter than this is not amplified further


def reread_cells(
    frame: Array, log_odds: Array, scale: float, box: Box, beliefs: Array | float = 1.0
) -> Array:
    """Gives `(64, 64)` log-odds that hold more of a weak mark than the decoder's own.

    With priors, the code needs about 0.35 bits a cell of these, as `cells.information` measures
    them. With none it needs about 0.43. They are valid only for the shipped backbone.

    Args:
        frame: `(1024, 1024)`, as `cells.frame_of` gives it.
        log_odds: what `cells.read_cells` gave for that frame and scale, times any `beliefs`.
        scale: the mark's scale, times any gain.
        box: where the signed picture lies in the copy's own pixels. For a whole copy it is
            `(0, 0, width, height)`.
        beliefs: `(64, 64)` factors, which fall to 0 in the cells that a crop has cut away.
    """
    planes = features(frame, log_odds, scale, box, beliefs)
    inputs = {name: plane[None] for name, plane in planes.items()}
    return np.asarray(_session().run(None, inputs)[0][0, 0])


@cache
def _session() -> Any:
    """Opens the network on first use. It starts no thread, so a forked child may go on with it."""
    return open_session(read_checked(SHIPPED / "reader", "reader.onnx"), "cpu", 1)


def features(
    frame: Array, log_odds: Array, scale: float, box: Box, beliefs: Array | float
) -> dict[str, Array]:
    """Gives the network's inputs by name, each as `(channels, side, side)`."""
    levels = frame * np.float32(127.5 / scale)
    half = resize(levels, HALF)
    quarter = resize(half, QUARTER)
    fine = cv2.sepFilter2D(half, -1, FINE_PASS, FINE_PASS)
    coarse = cv2.sepFilter2D(quarter, -1, COARSE_PASS, COARSE_PASS)
    eighth = resize(quarter, EIGHTH)
    details = [
        cv2.filter2D(levels, -1, CURVATURE[None]),
        cv2.filter2D(levels, -1, CURVATURE[:, None]),
        fine,
        coarse,
        quarter - cv2.blur(quarter, (3, 3)),
    ]
    contrast = [np.log(resize(np.abs(detail), EIGHTH) + 0.03) / 2 for detail in details]
    planes = {
        "half": [half],
        "detail": [resize(_evened(fine, 3), QUARTER), _evened(coarse, 7)],
        "texture": [*contrast, (eighth * np.float32(scale / 127.5)) ** 4],
        "cells": [log_odds, beliefs, scale > COARSE_SCALE**0.5, *_codec_grid(box)],
    }
    return {
        name: np.stack(np.broadcast_arrays(*group), dtype=np.float32)
        for name, group in planes.items()
    }


def _evened(detail: Array, reach: int) -> Array:
    """Divides detail by its local strength, so that an edge cannot drown the mark beside it."""
    return detail / np.sqrt(np.abs(cv2.blur(detail * detail, (reach, reach))) + QUIET**2)


def _codec_grid(box: Box) -> list[Array]:
    """Gives each cell's size in the copy and its place in a codec's blocks: across, then down."""
    planes = []
    for start, end, shape in ((box[0], box[2], (1, CELLS)), (box[1], box[3], (CELLS, 1))):
        cell = (end - start) / CELLS
        centres = start + cell * (np.arange(CELLS).reshape(shape) + 0.5)
        planes.append(np.full(shape, np.log2(np.clip(cell, 4, 40) / 12)))
        planes += [np.cos(2 * np.pi * centres / block) for block in CODEC_BLOCKS]
    return planes
