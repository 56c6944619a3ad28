"""What the trainers share: the photos, the optimiser, checkpoints and arguments."""

import argparse
import os
import random
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor, nn

FRAME = 1024
Frames = list[NDArray[np.uint8]]


def photos_in(folder: Path) -> list[Path]:
    paths = sorted(p for p in folder.rglob("*") if p.suffix.lower() in {".jpg", ".jpeg", ".png"})
    if not paths:
        raise SystemExit(f"{folder} holds no JPEG or PNG photo")
    return paths


def frame_of(photo: Image.Image) -> NDArray[np.uint8]:
    return np.asarray(photo.convert("RGB").resize((FRAME, FRAME), Image.Resampling.BICUBIC))


def random_crops(frames: Frames, count: int, side: int) -> Tensor:
    """`(count, 3, side, side)` in [-1, 1], each mirrored at random."""
    crops = []
    for frame in random.choices(frames, k=count):
        top, left = (random.randrange(FRAME - side + 1) for _ in range(2))
        crop = frame[top : top + side, left : left + side]
        crops.append(crop[:: random.choice((1, -1)), :: random.choice((1, -1))])
    return torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2) / 127.5 - 1


class Muon(torch.optim.Optimizer):
    """Momentum with orthogonalised steps (Jordan et al., 2024), for convolution kernels.

    `torch.optim.Muon` takes matrices only. On a CPU budget it needs far fewer steps than Adam.
    """

    def __init__(self, kernels: Iterable[nn.Parameter], lr: float) -> None:
        super().__init__(kernels, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for kernel in group["params"]:
                if kernel.grad is None:
                    continue
                momentum = self.state[kernel].setdefault("momentum", torch.zeros_like(kernel))
                momentum.lerp_(kernel.grad, 0.1)
                direction = orthogonalise(kernel.grad.lerp(momentum, 0.9).flatten(1))
                kernel.mul_(1 - 0.02 * group["lr"])
                kernel.sub_(direction.reshape(kernel.shape), alpha=group["lr"])


def orthogonalise(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    x = (matrix / (matrix.norm() + 1e-12)).bfloat16()
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.775 * gram) @ x
    return x.float()


def optimisers(
    net: nn.Module, outputs: int = 16, inputs: int = 1, **adam: Any
) -> tuple[Muon, torch.optim.Adam]:
    """Muon for the convolution kernels with at least so many channels, and Adam for the rest."""
    kernels = [
        p for p in net.parameters() if p.ndim == 4 and len(p) >= outputs and p.shape[1] >= inputs
    ]
    others = [p for p in net.parameters() if all(p is not kernel for kernel in kernels)]
    return Muon(kernels, 0.01), torch.optim.Adam(others, **adam)


def save_checkpoint(path: Path, step: int, parts: dict[str, Any]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    torch.save({"step": step} | {name: part.state_dict() for name, part in parts.items()}, draft)
    os.replace(draft, path)


def resume(path: Path, parts: dict[str, Any]) -> int:
    """Loads the checkpoint if there is one, seeds the run, and gives the step to go on from."""
    step = 0
    if path.exists():
        saved = torch.load(path, weights_only=True)
        for name in parts.keys() & saved.keys():  # the shipped ones have no optimiser state
            parts[name].load_state_dict(saved[name])
        step = int(saved["step"])
    random.seed(step)
    torch.manual_seed(step)
    return step


def arguments(description: str | None, steps: int, width: int | None = None) -> argparse.Namespace:
    """Parses a trainer's command line, and sets PyTorch up as it asks."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("photos", type=Path)
    parser.add_argument("checkpoint", type=Path)
    parser.add_argument("--steps", type=int, default=steps)
    parser.add_argument("--threads", type=int, default=1)
    if width:
        parser.add_argument("--width", type=int, default=width)
    args = parser.parse_args()
    torch.set_num_threads(args.threads)
    torch.set_flush_denormal(True)
    return args
