"""Trains a narrow MBRS. Run it again with the same arguments to resume.

python -m export.train_mbrs PHOTOS runs/mbrs.pt
"""

import random
import time
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from export.distortions import recode, simulated_jpeg
from export.mbrs import CELL, MBRS, Block
from export.training import (
    Frames,
    arguments,
    frame_of,
    optimisers,
    photos_in,
    random_crops,
    resume,
    save_checkpoint,
)

FIRST_PSNR, FINAL_PSNR = 32.0, 44.8
EXPORT_PSNR = 45.05  # rounding to bytes then leaves about 44.9 on the training photos
ANNEAL_UNTIL = 0.14  # of the run: a loud mark is found quickly, and then made faint
SMALL_CROPS_UNTIL = 0.8  # the network is convolutional, and small crops give varied batches
PIXELS_PER_BATCH = 4 * 128 * 128
ADAM: dict[str, Any] = {"betas": (0.9, 0.99), "fused": True}


class Trainee(nn.Module):
    """MBRS with its output tied to the input plus a residual of a chosen mean power."""

    power: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.net = MBRS(width)
        self.register_buffer("power", torch.tensor(0.1))
        for module in self.net.modules():
            if isinstance(module, Block):
                nn.init.constant_(cast(Tensor, module.body[-1].weight), 0.5)
        with torch.no_grad():
            for name in ("encoder.image_stem.0.weight", "decoder.trunk.0.0.weight"):
                kernel = self.net.get_parameter(name)[2:]
                kernel -= kernel.mean((2, 3), keepdim=True)  # the mark lives in the detail
            self.net.get_parameter("decoder.output.1.weight").fill_(0.4)
            self.net.get_parameter("decoder.output.1.bias").fill_(0.5)

    def residual(self, pixels: Tensor, bits: Tensor) -> Tensor:
        output = self.net.encoder.output
        return F.conv2d(self.net.encoder.features(pixels, bits), output.weight[:, :-3], output.bias)

    def at_psnr(self, residual: Tensor, psnr: float) -> Tensor:
        """Scales by the running power, so a busy batch may spend more than a calm one."""
        power = residual.square().mean()
        self.power.lerp_(power.detach(), 0.1)
        return residual * (self.power + power - power.detach()).rsqrt() * amplitude(psnr)

    @torch.no_grad()
    def finished(self, psnr: float = EXPORT_PSNR) -> MBRS:
        """Folds the scale and the input's share into the last layer: plain MBRS again."""
        net = MBRS(self.net.encoder.output.in_channels - 3)
        net.load_state_dict(self.net.state_dict())
        for parameter in net.encoder.output.parameters():
            parameter.mul_(amplitude(psnr) * self.power.rsqrt())
        net.encoder.output.weight[:, -3:, 0, 0] = torch.eye(3)
        return net.eval()


def amplitude(psnr: float) -> float:
    return float(2 * 10 ** (-psnr / 20))


def distort(marked: Tensor) -> Tensor:
    """Each quarter of a batch gets real JPEG, simulated JPEG or nothing."""
    parts = []
    for part in marked.chunk(4):
        draw, quality = random.random(), random.choice((50, 50, 50, 45, 60))
        if draw < 0.3:
            part = recode(part, "JPEG", quality)
        elif draw < 0.92:
            part = simulated_jpeg(part, quality)
        parts.append(part)
    return torch.cat(parts)


def batch(frames: Frames, side: int) -> Tensor:
    """Random crops, half of them picked for texture, where nearly all bit errors fall."""
    count = PIXELS_PER_BATCH // side**2
    crops = random_crops(frames, 2 * count, side)
    texture = crops[count // 2 :].diff(dim=3).abs().mean((1, 2, 3))
    busy = count // 2 + torch.multinomial(texture + 1e-4, count // 2)
    chosen = torch.cat([crops[: count // 2], crops[busy]])[torch.randperm(count)]
    return chosen.contiguous(memory_format=torch.channels_last)


def train(photos: Path, checkpoint: Path, width: int, steps: int) -> None:
    torch.manual_seed(0)
    model = Trainee(width).to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    muon, adam = optimisers(model, width, width, **ADAM)
    parts = {"mbrs": model, "muon": muon, "adam": adam}
    first = resume(checkpoint, parts)
    frames = [frame_of(Image.open(path)) for path in photos_in(photos)]
    started, seen = time.monotonic(), []
    for step in range(first, steps):
        done = step / steps
        rate = min((step + 1) / 30, 1, 0.01 + (1 - done) / 0.8)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = 0.015 * rate, 3e-3 * rate
        side = 64 if done < SMALL_CROPS_UNTIL else 128
        if side == 128:
            model.eval()  # four patches are too few for batch statistics
            muon.param_groups[0]["lr"] /= 3
            adam.param_groups[0]["lr"] /= 3
        pixels = batch(frames, side)
        bits = torch.randint(0, 2, (len(pixels), (side // CELL) ** 2)).float()
        psnr = float(np.interp(done, (0, ANNEAL_UNTIL), (FIRST_PSNR, FINAL_PSNR)))
        with torch.autocast("cpu", torch.bfloat16):
            residual = model.residual(pixels, bits)
        marked = (pixels + model.at_psnr(residual.float(), psnr)).clamp(-1, 1)
        received = distort(marked).contiguous(memory_format=torch.channels_last)
        with torch.autocast("cpu", torch.bfloat16):
            log_odds = model.net.decoder.log_odds(received)
        loss = F.binary_cross_entropy_with_logits(log_odds, bits)
        model.zero_grad()
        loss.backward()  # type: ignore[no-untyped-call]
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        muon.step()
        adam.step()
        seen.append((loss.item(), ((log_odds > 0) != bits).float().mean().item()))
        if (step + 1) % 100 == 0 or step + 1 == steps:
            mean_loss, errors = np.mean(seen[-100:], 0)
            print(
                f"step {step + 1}  {time.monotonic() - started:.0f} s  {psnr:.1f} dB"
                f"  loss {mean_loss:.4f}  bit errors {errors:.2%}",
                flush=True,
            )
            save_checkpoint(checkpoint, step + 1, parts)


if __name__ == "__main__":
    args = arguments(__doc__, steps=2600, width=16)
    train(args.photos, args.checkpoint, args.width, args.steps)
