"""A small network that predicts how robust and how visible each patch's mark will be.

It computes texture features for each cell and pools them into patches. For each patch it outputs
curves, as functions of the strength, of visibility and of the information that survives each kind
of recompression (`Channel`). `export/train_predictor.py` fits it to real copies.
"""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import cv2
import numpy as np

from readme_jax.imaging.frame import CELLS, GRID, Array
from readme_jax.imaging.light import mean_levels
from readme_jax.imaging.view import WORKING_SIDE, View, reduction
from readme_jax.networks.weights import SHIPPED, read_checked
from readme_jax.robust.mark.channels import Channel
from readme_jax.robust.mark.strength import (
    COARSE_FROM,
    FINEST_MOST,
    SMALL_SIDE,
    STRONGEST,
    WEAKEST,
)

FOLDER = SHIPPED / "predictor"
FILE = "predictor.npz"
RANGES = np.array([(WEAKEST, FINEST_MOST), (COARSE_FROM, STRONGEST)])  # fine and coarse strengths
# The shape of the network's output for one patch. The axes are the quantisation step (fine or
# coarse), the quantity predicted (robustness to each channel, then visibility), and the three
# coefficients of a parabola in the strength.
CURVES = (len(RANGES), len(Channel) + 1, 3)
# The floor on the predicted information, in bits per cell. It is below zero because a bit that is
# read wrongly with confidence counts as negative information.
LEAST_KEPT = -0.05
CELL_FEATURES = 10
SIZE_FEATURES = 11
STRENGTH_STEPS = 12  # how many strengths are evaluated in each of the two `RANGES`


@dataclass(frozen=True)
class Prediction:
    """Each patch's robustness and visibility over the strengths of one quantisation step."""

    strengths: Array  # (steps,)
    kept: Array  # (channels, 64 patches, steps): the bits per cell that survive each channel
    visibility: Array  # (64 patches, steps): SSIMULACRA 2's weighted error; see `score_of`


def cell_features(view: View, fine: Array) -> Array:
    """Returns `(10, 64, 64)` features of each cell, from a view and its `(512, 512)` brightness.

    They are: detail at five scales, the shares clipped at black and at white, brightness,
    saturation and transparency.
    """
    details, level = [], fine
    for factor in (8, 4, 2, 1):
        details.append(mean_levels(cv2.absdiff(level, cv2.blur(level, (3, 3))), factor))
        level = mean_levels(level, min(factor, 2))
    grain = cv2.convertScaleAbs(cv2.Laplacian(view.brightness, cv2.CV_16S))
    grain = cv2.resize(grain, (4 * CELLS,) * 2, interpolation=cv2.INTER_NEAREST)
    details.append(mean_levels(grain.astype(np.float32), 4) / 4)
    planes = [np.log(detail + 0.1) / 2 for detail in details]

    rgb = cv2.resize(view.rgb, (2 * CELLS,) * 2, interpolation=cv2.INTER_NEAREST)
    for clipped in (rgb <= 1, rgb >= 254):
        planes.append(mean_levels(cv2.cvtColor(clipped.astype(np.float32), cv2.COLOR_RGB2GRAY), 2))
    red, _, blue = cv2.split(mean_levels(rgb, 2).astype(np.float32))
    planes += [level / 127.5 - 1, (np.abs(red - level) + np.abs(blue - level)) / 128]
    clear = np.zeros((CELLS, CELLS), np.float32)
    if view.alpha is not None:
        clear += 1 - cv2.resize(view.alpha, (CELLS, CELLS)) / np.float32(255)
    return np.stack([*planes, clear])


def size_features(size: tuple[int, int]) -> Array:
    """Returns `(11,)` features of a picture's size, mostly as logarithms.

    They are: the two sides of the picture and of three typical copies, its aspect ratio, the factor
    by which its view is reduced, and whether it is camera-size.
    """
    copies = (channel.posts(size)[-1].size_for(size) for channel in list(Channel)[:3])
    sides = np.log(np.sort([size, *copies]) / (600, 900))
    reduced = np.log(reduction(size, WORKING_SIDE))
    return np.array([*sides.flat, sides[0, 1] - sides[0, 0], reduced, max(size) > SMALL_SIDE], "f")


def by_patch(cells: Array) -> Array:
    """Regroups `(features, 64, 64)` values as `(64 patches, 64 cells, features)`."""
    side = CELLS // GRID
    tiles = cells.reshape(-1, GRID, side, GRID, side).transpose(1, 3, 2, 4, 0)
    return tiles.reshape(GRID * GRID, side * side, -1)


def curves_of(weights: Mapping[str, Any], cells: Any, size: Any) -> Any:
    """Runs the network, on NumPy arrays or PyTorch tensors, giving `(..., 64 patches, *CURVES)`.

    `cells` is `(..., 64 patches, 64 cells, 10)`, and `size` is `(..., 11)`.
    """

    def layer(name: str, inputs: Any) -> Any:
        return inputs @ weights[name] + weights[f"{name} bias"]

    patches = layer("cell", cells).clip(0).mean(-2)
    whole = layer("picture", patches.mean(-2)) + size @ weights["size"]
    hidden = (layer("patch", patches) + whole[..., None, :]).clip(0)
    hidden = hidden + layer("hidden", hidden).clip(0)
    return layer("curves", hidden).reshape(*hidden.shape[:-1], *CURVES)


@cache
def _shipped_weights() -> dict[str, Array]:
    return dict(np.load(io.BytesIO(read_checked(FOLDER, FILE))))


def predict(view: View, fine: Array) -> list[Prediction]:
    """Predicts robustness and visibility for the fine quantisation step, and then the coarse one.

    `fine` is the view's `(512, 512)` brightness.
    """
    cells = cell_features(view, fine)
    # Clipped to the range seen in training, since the network extrapolates badly.
    size = size_features(view.size).clip(*_shipped_weights()["size range"])
    places = np.linspace(-1, 1, STRENGTH_STEPS, dtype=np.float32)
    values = curves_of(_shipped_weights(), by_patch(cells), size) @ np.vander(places, 3, True).T
    return [
        Prediction(
            np.linspace(limits[0], limits[1], STRENGTH_STEPS),
            LEAST_KEPT + (1 - LEAST_KEPT) * (1 + np.tanh(scale[:-1])) / 2,
            np.exp(scale[-1]),
        )
        for limits, scale in zip(RANGES, values.transpose(1, 2, 0, 3), strict=True)
    ]
