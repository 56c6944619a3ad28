"""Trains the second reader for the shipped compact network, and exports it. Run it again to resume.

    python -m export.train_reader PHOTOS runs/reader.pt

The model folder is written beside the checkpoint, as `runs/reader/`.
"""

import io
import random
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from export.reader import SIDE, Reader
from export.training import arguments, optimisers, photos_in, resume, save_checkpoint
from export.weak_copies import examples
from readme_jax.networks.weights import SHIPPED, read_manifest, write_folder
from readme_jax.robust.decoding.second_reader import features
from readme_jax.robust.mark.cells import information
from readme_jax.robust.mark.strength import SMALL_SIDE

BATCH, CROP = 6, 32  # squares in a step, and cells along each one's side
SIGNINGS = 6  # of each camera-size photo, since there are few; a small one is signed once
HELD_OUT = 8  # every eighth photo, to report on
PLANES = ("reading", "detail", "texture", "cells", "bits")
Copy = dict[str, Tensor]


def gather(photos: list[Path], cache: Path, net: Reader) -> dict[str, list[Copy]]:
    """Makes the copies that the cache lacks, and gives them all by their kind."""
    cache.mkdir(parents=True, exist_ok=True)
    kinds = defaultdict(list)
    for number, path in enumerate(photos):
        large = max(Image.open(path).size) > SMALL_SIDE
        for signing in range(SIGNINGS if large else 1):
            file = cache / f"{path.stem}-{signing}.pt"
            if not file.exists():
                make_copies(path, np.random.default_rng([number, signing]), net, file)
            for codec, copy in torch.load(file, weights_only=True):
                kinds[f"{'camera-size' if large else 'small'} {codec}"].append(copy)
    return kinds


def make_copies(photo: Path, generator: np.random.Generator, net: Reader, file: Path) -> None:
    copies = []
    for inputs, bits, codec in examples(photo, generator):
        planes = {name: torch.from_numpy(plane) for name, plane in inputs.items()}
        reading, signs = net.readings(planes.pop("half")[None])[0], 2.0 * bits[None] - 1
        copy = {name: plane.half() for name, plane in planes.items()}
        copies.append((codec, copy | {"reading": reading, "bits": torch.tensor(signs).half()}))
    torch.save(copies, file.with_suffix(".tmp"))
    file.with_suffix(".tmp").replace(file)


def batch_of(copies: list[Copy], step: int) -> list[Tensor]:
    """Gives squares of whole patches, all mirrored or transposed in a way that `step` chooses."""
    corners = [[random.randrange(0, SIDE - CROP + 1, 8) for _ in range(2)] for _ in copies]
    mirrored = [axis for axis, chosen in ((2, step & 1), (3, step & 2)) if chosen]
    planes = {}
    for name in PLANES:
        per_cell = copies[0][name].shape[-1] // SIDE
        squares = [
            copy[name].narrow(1, top * per_cell, CROP * per_cell)
            .narrow(2, left * per_cell, CROP * per_cell)
            for copy, (top, left) in zip(copies, corners, strict=True)
        ]  # fmt: skip
        plane = torch.stack(squares).float().flip(mirrored)
        planes[name] = plane.transpose(2, 3) if step & 4 else plane
    if len(mirrored) == 1:  # the carrier is odd along each axis
        for plane in (planes["reading"], planes["bits"], planes["cells"][:, 0]):
            plane.neg_()
    if step & 4:  # what describes the codec's grid across now describes it down
        planes["cells"] = planes["cells"][:, [0, 1, 2, 6, 7, 8, 3, 4, 5]]
    return list(planes.values())


@torch.no_grad()
def report(net: Reader, kinds: dict[str, list[Copy]]) -> None:
    for kind, copies in sorted(kinds.items()):
        figures = []
        for copy in copies:
            *inputs, bits = (copy[name][None].float() for name in PLANES)
            readings = (inputs[-1][0, 0].numpy(), net.log_odds(*inputs)[0, 0].numpy())
            figures.append([information(each, bits[0, 0].numpy() > 0) for each in readings])
        before, after = np.mean(figures, 0)
        print(f"{kind}: {before:.3f} bits a cell, and then {after:.3f}, in {len(copies)} copies")


def export(net: Reader, folder: Path) -> None:
    blank = features(np.zeros((1024, 1024), "f"), np.zeros((SIDE, SIDE)), 1, (0, 0, 640, 480), 1)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        torch.onnx.export(
            net.eval(),
            tuple(torch.from_numpy(plane)[None] for plane in blank.values()),
            stored := io.BytesIO(),  # type: ignore[arg-type]
            input_names=list(blank),
            output_names=["log_odds"],
            opset_version=18,
            dynamo=False,
        )
    decoder = {"decoder.onnx": read_manifest(SHIPPED / "robust")["sha256"]["decoder.onnx"]}
    write_folder(folder, {"reader.onnx": stored.getvalue()}, trained_for=decoder)


def train(photos: Path, checkpoint: Path, steps: int) -> None:
    torch.manual_seed(0)
    net, paths, cache = Reader(), photos_in(photos), checkpoint.with_suffix(".copies")
    net.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    held_out = paths[::HELD_OUT]
    kinds = gather([path for path in paths if path not in held_out], cache, net)
    copies = [copy for kind in kinds.values() for copy in kind]
    muon, adam = optimisers(net)
    parts = {"reader": net, "muon": muon, "adam": adam}
    for step in range(resume(checkpoint, parts), steps):
        rate = min((step + 1) / 50, 1, 0.01 + (1 - step / steps) / 0.7)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = 0.015 * rate, 4e-3 * rate
        *inputs, signs = batch_of(random.sample(copies, BATCH), step)
        loss = F.softplus(-signs * net.log_odds(*inputs)).mean()
        net.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 0.2)
        muon.step()
        adam.step()
        if (step + 1) % 250 == 0 or step + 1 == steps:
            print(f"step {step + 1}  loss {loss.item():.4f}", flush=True)
            save_checkpoint(checkpoint, step + 1, parts)
    report(net, gather(held_out, cache, net))
    export(net, checkpoint.with_suffix(""))


if __name__ == "__main__":
    args = arguments(__doc__, steps=2000)
    train(args.photos, args.checkpoint, args.steps)
