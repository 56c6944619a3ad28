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

# The sizes to which the frame is reduced.
HALF = (512, 512)
QUARTER = (256, 256)
EIGHTH = (128, 128)
CODEC_BLOCK_PIXELS = (8, 16)  # the side of a JPEG block, and of a WebP macroblock
CURVATURE = np.array([-0.5, 1, -0.5], np.float32)
# High-pass filters that keep the frequencies at which the watermark is embedded. The first is for
# the picture at 512×512, and the second for the picture at 256×256.
FINE_PASS = np.array([-1, -3, -5, 18, -5, -3, -1], np.float32) / 24
COARSE_PASS = np.array([-1, -4, 10, -4, -1], np.float32) / 16
DETAIL_FLOOR_LEVELS = 0.15  # limits how much contrast normalisation amplifies faint detail


def reread_cells(
    frame: Array, log_odds: Array, scale: float, box: Box, beliefs: Array | float = 1.0
) -> Array:
    """Returns improved `(64, 64)` log-odds for a weak mark. Valid only for the shipped decoder.

    To decode, the result must hold about 0.35 bits of mutual information per cell with priors, or
    about 0.43 without, as `cells.information` measures it.

    Args:
        frame: `(1024, 1024)`, as `cells.frame_of` gives it.
        log_odds: `(64, 64)`, from `cells.read_cells` for that frame and scale, times any `beliefs`.
        scale: The watermark's amplitude: the signer's quantisation step times the copy's gain.
        box: Where the signed picture lies in the copy's own pixels. For a whole copy it is `(0, 0,
            width, height)`.
        beliefs: `(64, 64)` weights, which fall to 0 in the cells that a crop has cut away.
    """
    planes = features(frame, log_odds, scale, box, beliefs)
    inputs = {name: plane[None] for name, plane in planes.items()}
    return np.asarray(_session().run(None, inputs)[0][0, 0])


@cache
def _session() -> Any:
    """Opens the network on first use. It starts no threads, so it stays usable after a fork."""
    return open_session(read_checked(SHIPPED / "reader", "reader.onnx"), "cpu", 1)


def features(
    frame: Array, log_odds: Array, scale: float, box: Box, beliefs: Array | float
) -> dict[str, Array]:
    """Returns the network's inputs by name, each `(channels, side, side)`.

    The arguments are those of `reread_cells`.
    """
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
        "detail": [resize(_contrast_normalised(fine, 3), QUARTER), _contrast_normalised(coarse, 7)],
        "texture": [*contrast, (eighth * np.float32(scale / 127.5)) ** 4],
        "cells": [log_odds, beliefs, scale > COARSE_SCALE**0.5, *_codec_grid(box)],
    }
    return {
        name: np.stack(np.broadcast_arrays(*group), dtype=np.float32)
        for name, group in planes.items()
    }


def _contrast_normalised(detail: Array, reach: int) -> Array:
    """Divides `detail` by its RMS within `reach` pixels, so that edges do not swamp the mark."""
    return detail / np.sqrt(
        np.abs(cv2.blur(detail * detail, (reach, reach))) + DETAIL_FLOOR_LEVELS**2
    )


def _codec_grid(box: Box) -> list[Array]:
    """Returns six planes that say how the cells lie relative to a codec's blocks in the copy.

    For each axis, across and then down: the logarithm of a cell's size in pixels, and the phase of
    each cell's centre within JPEG's blocks and within WebP's. All broadcast to `(64, 64)`.
    """
    planes = []
    for start, end, shape in ((box[0], box[2], (1, CELLS)), (box[1], box[3], (CELLS, 1))):
        cell = (end - start) / CELLS
        centres = start + cell * (np.arange(CELLS).reshape(shape) + 0.5)
        planes.append(np.full(shape, np.log2(np.clip(cell, 4, 40) / 12)))
        planes += [np.cos(2 * np.pi * centres / block) for block in CODEC_BLOCK_PIXELS]
    return planes
