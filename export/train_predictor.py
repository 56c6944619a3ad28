"""Trains the network from which the signer chooses a mark's strength.

    python -m export.predictor_data PHOTOS EXAMPLES
    python -m export.train_predictor EXAMPLES weights/predictor

With `--hold-out`, the examples of a fifth of the photos are left out, and its errors are for those.
"""

import argparse
import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from readme_jax.imaging.frame import BITS
from readme_jax.networks.weights import write_folder
from readme_jax.robust.mark.channels import Channel
from readme_jax.robust.mark.predictor import (
    CELL_FEATURES,
    CURVES,
    FILE,
    LEAST_KEPT,
    RANGES,
    SIZE_FEATURES,
    by_patch,
    curves_of,
    size_features,
)

POOLED, WIDTH = 16, 64
LAYERS = {
    "cell": (CELL_FEATURES, POOLED),
    "patch": (POOLED, WIDTH),
    "picture": (POOLED, WIDTH),
    "size": (SIZE_FEATURES, WIDTH),
    "hidden": (WIDTH, WIDTH),
    "curves": (WIDTH, int(np.prod(CURVES))),
}
BATCH, CELLS_TAKEN = 16, 20  # pictures in a step, and cells from each of their patches
WHOLE = 2.0  # the weight of an error in a picture's mean, against one in a patch
VISIBILITY = 0.3  # and of an error in the logarithm of visibility, against one in bits a cell
UNSEEN = 0.02  # is added to visibility, so that its logarithm passes over what nobody could see
Examples = dict[str, Tensor]


def load(folder: Path) -> Examples:
    rows = []
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as found:
            coarse = int(found["strengths"][0] > RANGES[0, 1])
            visibility = np.log(found["errors"].sum(0) + UNSEEN)
            rows.append(
                {
                    "cells": by_patch(found["cells"]),
                    "size": size_features(tuple(found["size"].tolist())),
                    "coarse": coarse,
                    "place": np.interp(found["strengths"], RANGES[coarse], (-1, 1)),
                    "targets": np.c_[found["kept"].T.clip(-0.3), VISIBILITY * visibility],
                    "held out": zlib.crc32(str(found["source"]).encode()) % 5 == 0,
                    "is photo": found["is_photo"],
                }
            )
    return {
        name: torch.tensor(np.array([row[name] for row in rows]), dtype=torch.float32)
        for name in rows[0]
    }


def errors_of(weights: dict[str, Tensor], examples: Examples) -> Tensor:
    """`(pictures, patches, channels + 1)`."""
    curves = curves_of(weights, examples["cells"], examples["size"])
    curves = curves[torch.arange(len(curves)), :, examples["coarse"].long()]
    values = (curves * examples["place"][..., None, None] ** torch.arange(3)).sum(-1)
    kept = LEAST_KEPT + (1 - LEAST_KEPT) * (1 + values[..., :-1].tanh()) / 2
    visibility = VISIBILITY * (values[..., -1:].exp() + UNSEEN).log()
    return torch.cat([kept, visibility], -1) - examples["targets"]


def trained(examples: Examples, steps: int) -> dict[str, Tensor]:
    weights = {name: torch.randn(shape) / (2 * shape[0]) ** 0.5 for name, shape in LAYERS.items()}
    weights["curves"] *= 0.1
    weights |= {f"{name} bias": torch.zeros(LAYERS[name][1]) for name in LAYERS if name != "size"}
    optimiser = torch.optim.AdamW([w.requires_grad_() for w in weights.values()], weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.012, total_steps=steps)
    for _ in range(steps):
        chosen = torch.randint(len(examples["size"]), (BATCH,))
        batch = {name: values[chosen] for name, values in examples.items()}
        batch["cells"] = batch["cells"][:, :, torch.randperm(BITS)[:CELLS_TAKEN]]
        errors = errors_of(weights, batch)
        loss = errors.square().mean() + WHOLE * errors.mean(1).square().mean()
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(list(weights.values()), 0.1)
        optimiser.step()
        schedule.step()
    return {name: weight.detach() for name, weight in weights.items()}


def report(weights: dict[str, Tensor], examples: Examples) -> None:
    errors, large = errors_of(weights, examples).mean(1), examples["size"][:, -1] > 0
    errors[:, -1] /= VISIBILITY
    print("root mean square error of a picture's mean:", *(c.name for c in Channel), "visibility")
    for size, sized in (("camera-size", large), ("small", ~large)):
        for kind, wanted in (("photos", 1), ("others", 0)):
            chosen = errors[sized & (examples["is photo"] == wanted)]
            found = (f"{error:.3f}" for error in chosen.square().mean(0).sqrt())
            print(f"{len(chosen):>5} {size} {kind}:", *found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--hold-out", action="store_true")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    training = testing = load(args.examples)
    if args.hold_out:
        held = training["held out"] > 0
        training, testing = ({n: v[mask] for n, v in training.items()} for mask in (~held, held))
    weights = trained(training, args.steps)
    report(weights, testing)
    weights["size range"] = torch.stack(list(training["size"].aminmax(dim=0)))
    arrays: dict[str, Any] = {name: weight.numpy() for name, weight in weights.items()}
    np.savez(stored := io.BytesIO(), **arrays)
    write_folder(args.folder, {FILE: stored.getvalue()}, examples=len(training["size"]))


if __name__ == "__main__":
    main()
