"""Trains the inspector for the shipped compact network. Run it again to resume.

python -m export.train_inspector PHOTOS runs/inspector.pt
"""

import random
from pathlib import Path

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from export.edited_photos import Examples, variants
from export.inspector import Inspector
from export.training import arguments, optimisers, photos_in, resume, save_checkpoint
from readme_jax.imaging.frame import CELLS
from readme_jax.robust.compare.inspector import FEATURES

BATCH, COPIES = 16, 8
HELD_OUT = 6  # every sixth photo, to choose the alarm level on


def gather(photos: list[Path], cache: Path) -> tuple[Tensor, Tensor]:
    """Each photo's examples are kept in `cache`, so that another run goes on from there."""
    cache.mkdir(parents=True, exist_ok=True)
    files = [cache / f"{path.parent.name}-{path.stem}.npy" for path in photos]
    generator = np.random.default_rng(len(list(cache.iterdir())))
    examples, other = Examples(generator), next(variants(photos[-1], generator))
    for path, file in zip(photos, files, strict=True):
        if not file.exists():
            found = []
            for picture in variants(path, generator):
                found += [
                    np.r_[cells, truth[None]]
                    for cells, truth in examples.of(picture, other, COPIES)
                ]
                other = picture
            np.save(file, np.array(found, np.float16).reshape(-1, FEATURES + 1, CELLS, CELLS))
    stored = torch.from_numpy(np.concatenate(list(map(np.load, files))))
    return stored[:, :-1], stored[:, -1:]


def loss_of(log_odds: Tensor, seen: Tensor, truth: Tensor) -> Tensor:
    """A picture is called altered by its worst cell, so the worst unedited cells count extra."""
    edited, clear = (truth > 0.6) * seen, (F.max_pool2d(truth, 3, 1, 1) < 0.05) * seen
    far = (F.max_pool2d(truth, 7, 1, 3) < 0.05) * seen
    weight = edited / (1 + 2 * F.avg_pool2d(truth, 15, 1, 7)) ** 2  # small edits are the hard ones
    cells = (4 * weight * F.softplus(-log_odds) + clear * F.softplus(log_odds)).mean()
    worst = (far * F.softplus(log_odds)).flatten(1).topk(8).values.mean()
    return cells + 0.01 * worst


@torch.no_grad()
def report(net: Inspector, cells: Tensor, truth: Tensor) -> None:
    scores = torch.cat([net(part.float()) - 99 * (1 - part[:, :1]) for part in cells.split(64)])
    unedited = scores[truth.amax((1, 2, 3)) == 0].amax((1, 2, 3))
    peaks = []
    for score, mask in zip(
        scores[:, 0].numpy(), ((truth > 0.6) * cells[:, :1])[:, 0].byte().numpy(), strict=True
    ):
        count, labels = cv2.connectedComponents(mask)
        peaks += [score[labels == label].max() for label in range(1, count)]
    for alarm in range(3, 11):
        false, found = (unedited > alarm).float().mean(), np.mean(np.greater(peaks, alarm))
        print(
            f"alarm {alarm}: {false:.2%} of {len(unedited)} unedited copies, {found:.1%} of edits"
        )


def train(photos: Path, checkpoint: Path, steps: int) -> None:
    random.seed(0)
    torch.manual_seed(0)
    paths = photos_in(photos)
    held_out = paths[::HELD_OUT]
    cells, truth = gather(
        [p for p in paths if p not in held_out], checkpoint.with_suffix(".examples")
    )
    net = Inspector()
    muon, adam = optimisers(net)
    parts = {"inspector": net, "muon": muon, "adam": adam}
    for step in range(resume(checkpoint, parts), steps):
        rate = min((step + 1) / 50, 1, 0.01 + (1 - step / steps) / 0.8)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = 0.015 * rate, 5e-3 * rate
        chosen = torch.randint(len(cells), (BATCH,))
        batch = torch.cat([cells[chosen], truth[chosen]], 1).float().rot90(step % 4, (2, 3))
        batch = (batch.flip(3) if step % 8 < 4 else batch).contiguous(
            memory_format=torch.channels_last
        )
        loss = loss_of(net(batch[:, :-1]), batch[:, :1], batch[:, -1:])
        net.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 0.5)
        muon.step()
        adam.step()
        if (step + 1) % 500 == 0 or step + 1 == steps:
            print(f"step {step + 1}  loss {loss.item():.4f}", flush=True)
            save_checkpoint(checkpoint, step + 1, parts)
    report(net, *gather(held_out, checkpoint.with_suffix(".examples")))


if __name__ == "__main__":
    args = arguments(__doc__, steps=8000)
    train(args.photos, args.checkpoint, args.steps)
