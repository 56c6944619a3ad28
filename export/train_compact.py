"""Trains the compact network. Run it again with the same arguments to resume.

python -m export.train_compact PHOTOS runs/compact.pt
"""

import math
import random
import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor, nn

from export.compact import HALF, Compact
from export.platforms import platform
from export.training import FRAME, Muon, arguments, photos_in, resume, save_checkpoint
from readme_jax.robust.mark.strength import COARSE_FROM, COARSE_SCALE, STRONGEST, WEAKEST

PIECES, SIDE = 8, 256  # a batch is 8 pieces of 2x2 patches
CALM_VARIANCE = 39.0  # texture below this variance, in grey levels squared, hides nothing
# Of the frame at 1/2, 1/4, 1/8 and 1/16. A small photo is seen smaller, so coarser scales count.
FINE_WEIGHTS, COARSE_WEIGHTS = (0.25, 0.5, 0.25, 0.0), (0.05, 0.2, 0.45, 0.3)
COARSE_PIECES = 3
ENERGY_WEIGHT = 0.05  # what a change costs even in the busiest texture
Planes = list[NDArray[np.float16]]


def load_planes(photos: Path) -> tuple[Planes, Planes]:
    """Frames of small photos, and frames like those of camera-size ones.

    Camera-size photos are few, so each is used at several zooms, and softened small photos stand
    in for out-of-focus backgrounds.
    """
    small: Planes = []
    large: Planes = []

    def frame(photo: Image.Image, zoom: float) -> NDArray[np.float16]:
        left, top = (random.uniform(0, side - side / zoom) for side in photo.size)
        box = (left, top, left + photo.width / zoom - 1e-3, top + photo.height / zoom - 1e-3)
        plane = photo.resize((FRAME, FRAME), Image.Resampling.BICUBIC, box)
        return np.asarray(plane).astype(np.float16)

    for index, path in enumerate(photos_in(photos)):
        photo = Image.open(path).convert("F")
        if max(photo.size) > FRAME:
            large += [frame(photo, zoom) for zoom in (1, 1, 1, 1, 1.3, 1.6, 2, 2, 3, 3, 4, 5)]
            continue
        small.append(frame(photo, 1))
        if index % 2:
            soft = photo.resize([side // random.choice((1, 2, 4)) for side in photo.size])
            large.append(frame(soft, random.uniform(1, 4)))
    return small or large, large or small


def piece(planes: Planes) -> Tensor:
    top, left = (random.randrange(FRAME - SIDE + 1) for _ in range(2))
    crop = random.choice(planes)[top : top + SIDE, left : left + SIDE].astype(np.float32) - 127.5
    crop = np.rot90(crop, random.randrange(4))
    if random.random() < 0.3:  # other exposures, some of them clipped
        crop = (crop * random.uniform(0.4, 1.3) + random.uniform(-50, 50)).clip(-127.5, 127.5)
    if random.random() < 0.03:  # drawings: flat areas with hard edges
        crop = (crop / 42.5).round() * 42.5
    return torch.from_numpy(crop.copy())[None]


def to_patches(pieces: Tensor) -> Tensor:
    return pieces.reshape(-1, 2, HALF, 2, HALF).transpose(2, 3).reshape(-1, 1, HALF, HALF)


def to_pieces(patches: Tensor) -> Tensor:
    return patches.reshape(-1, 2, 2, HALF, HALF).transpose(2, 3).reshape(-1, 1, 2 * HALF, 2 * HALF)


@cache
def gaussian_window(side: int) -> Tensor:
    """Of 1.5 pixels, as in SSIM, placed on every second pixel."""
    at = torch.arange(side)
    window = F.threshold(torch.exp(-((at[::2, None] + 0.5 - at) ** 2) / 4.5), 1e-3, 0)
    return window / window.sum(1, keepdim=True)


def local_variance(plane: Tensor) -> Tensor:
    window = gaussian_window(plane.shape[-1])
    mean, square = (window @ x @ window.T for x in (plane, plane * plane))
    return (square - mean * mean).clamp(min=0)


def visibility(plane: Tensor, change: Tensor, weights: Tensor) -> Tensor:
    """For each piece, the change's power against the texture that hides it, at four scales."""
    total = ENERGY_WEIGHT * change.square().mean((1, 2, 3))
    for weight in weights.T:
        shown = local_variance(change) / (1 + local_variance(plane) / CALM_VARIANCE)
        blotches = (shown.square().mean((1, 2, 3)) + 1e-8).sqrt()
        total = total + weight * (0.7 * shown.mean((1, 2, 3)) + 0.3 * blotches)
        plane, change = F.avg_pool2d(plane, 2), F.avg_pool2d(change, 2)
    return total


def price(strength: Tensor) -> Tensor:
    """Of visibility, in nats a cell. It starts high again where the mark turns coarse."""
    coarse = 1.2 - 1.7 * (strength - COARSE_FROM)
    return torch.where(strength < COARSE_FROM, -1.4 * strength, coarse).exp()


def train(photos: Path, checkpoint: Path, steps: int) -> None:
    random.seed(0)
    torch.manual_seed(0)
    small, large = load_planes(photos)
    net = Compact()
    carrier = list(net.carrier.parameters())
    kernels = [p for p in net.parameters() if p.ndim == 4 and len(p) >= 16]
    others = [p for p in net.parameters() if all(p is not q for q in kernels + carrier)]
    muon = Muon(kernels, 0.01)
    adam = torch.optim.Adam([{"params": others}, {"params": carrier}], fused=True)
    parts = {"compact": net, "muon": muon, "adam": adam}
    started, seen = time.monotonic(), []
    for step in range(resume(checkpoint, parts), steps):
        rate = min((step + 1) / 50, 1, 0.01 + (1 - step / steps) / 0.8)
        for group, peak in zip(
            muon.param_groups + adam.param_groups, (6e-3, 2e-3, 6e-4), strict=True
        ):
            group["lr"] = peak * rate
        coarse = [index < COARSE_PIECES for index in range(PIECES)]
        pieces = torch.stack(
            [piece(small if c and random.random() < 0.85 else large) for c in coarse]
        )
        ranges = [(COARSE_FROM, STRONGEST) if c else (WEAKEST, COARSE_FROM) for c in coarse]
        strength = torch.tensor([random.uniform(*limits) for limits in ranges])
        bits = torch.randint(0, 2, (4 * PIECES, 1, 8, 8)).float()
        halves = F.avg_pool2d(pieces, 2)
        change = net.write(
            to_patches(halves), bits, strength.repeat_interleave(4).view(-1, 1, 1, 1)
        )
        change = to_pieces(change)
        received = torch.cat(list(map(platform, pieces.split(1), change.split(1), coarse)))
        received = received / torch.tensor([COARSE_SCALE if c else 1 for c in coarse]).view(
            -1, 1, 1, 1
        )
        error = F.binary_cross_entropy_with_logits(net.read(to_patches(received)), bits)
        shown = visibility(
            halves, change, torch.tensor([COARSE_WEIGHTS if c else FINE_WEIGHTS for c in coarse])
        )
        loss = error + (price(strength) * shown).mean()
        net.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(net.parameters(), 1.0, foreach=True)
        muon.step()
        adam.step()
        seen.append((loss.item(), 1 - error.item() / math.log(2), shown.mean().item()))
        if (step + 1) % 250 == 0 or step + 1 == steps:
            figures = "loss {:.4f}  bits a cell {:.3f}  visibility {:.3f}"
            print(
                f"step {step + 1}  {time.monotonic() - started:.0f} s ",
                figures.format(*np.mean(seen[-250:], 0)),
                flush=True,
            )
            save_checkpoint(checkpoint, step + 1, parts)


if __name__ == "__main__":
    args = arguments(__doc__, steps=11000)
    train(args.photos, args.checkpoint, args.steps)
