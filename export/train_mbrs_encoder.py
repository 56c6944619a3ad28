"""Trains MBRS's encoder further, on the paper's three grids, against a decoder that stays as it is.

    python -m export.train_mbrs_encoder PHOTOS runs/mbrs.pt

The checkpoint is one of `export.train_mbrs`, and is trained in place. Run it again to resume.
"""

import copy
import random
import time
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from export.distortions import simulated_jpeg
from export.mbrs import CELL, Decoder
from export.train_mbrs import ADAM, Trainee, amplitude
from export.training import Frames, arguments, optimisers, photos_in, save_checkpoint

PATCH = 128
# For each grid, the PSNR that it is trained at. Rounding to bytes costs about 0.15 dB more.
PSNRS = {1: 42.9, 4: 43.3, 8: 45.1}
CROPS, SIDE = 4, 64  # for each grid, in one step
CANDIDATES = 8  # crops that are looked at for each that is trained on
# The crops share two messages, which saves a third of the work. One is random, as in an A patch.
# The other has few ones, as in a B patch, where an encoder that never saw such is 0.8 dB louder.
MESSAGES, MOST_PAINTED = 2, 0.15
# Wrong bits are too rare to learn from, so a bit is a loss until its log-odds pass a margin.
JPEG_MARGIN, LOSSLESS_MARGIN = 3.5, 6.0
LOSSLESS_SHARE = 0.25
LEAST_PRICE = 0.05
MUON_RATE, ADAM_RATE, DECAY_SHARE = 8e-3, 2e-3, 0.7


class Budget(nn.Module):
    """One grid's running mean amplitude, and its price: what a louder mark saves in the loss."""

    level: Tensor
    price: Tensor
    count: Tensor

    def __init__(self, psnr: float) -> None:
        super().__init__()
        self.target = amplitude(psnr)
        for name in ("level", "price", "count"):
            self.register_buffer(name, torch.tensor(0.0))

    def update(self, level: Tensor, price: Tensor) -> None:
        self.count += 1
        self.level.lerp_(level, max(0.1, 1 / self.count.item()))
        self.price.lerp_(price, max(0.01, 1 / self.count.item()))


def frames_of(photo: Image.Image, grid: int) -> Frames:
    """The photo on one grid. The smallest also takes parts of it, or it would have few crops."""
    boxes = [(0.0, 0.0, 1.0, 1.0)]
    while grid == 1 and len(boxes) < 6:
        share = random.uniform(0.6, 0.95)
        left, top = (random.uniform(0, 1 - share) for _ in range(2))
        boxes.append((left, top, left + share, top + share))
    size, scale = (grid * PATCH, grid * PATCH), np.array(photo.size * 2)
    return [np.asarray(photo.resize(size, box=tuple(scale * box))) for box in boxes]


def busy_crops(frames: Frames) -> tuple[Tensor, Tensor]:
    """Crops drawn by their texture, where the errors fall, and weights that undo that bias."""
    crops = []
    for frame in random.choices(frames, k=CROPS * CANDIDATES):
        top, left = (random.randrange(len(frame) - SIDE + 1) for _ in range(2))
        crop = frame[top : top + SIDE, left : left + SIDE]
        crops.append(crop[:: random.choice((1, -1)), :: random.choice((1, -1))])
    pixels = torch.from_numpy(np.stack(crops)).permute(0, 3, 1, 2) / 127.5 - 1
    green = pixels[:, 1]
    texture = sum(green.diff(dim=axis).square().mean((1, 2)) for axis in (1, 2)) + torch.tensor(
        1e-6
    )
    chances = 0.25 / len(texture) + 0.75 * texture / texture.sum()
    drawn = torch.multinomial(chances, CROPS, replacement=True)
    weights = 1 / (chances[drawn] * len(texture) * CROPS)
    return pixels[drawn], weights


def frozen(decoder: Decoder) -> Decoder:
    """A copy with each batch norm of its trunk folded into its convolution, which is faster."""
    decoder = copy.deepcopy(decoder).eval()
    for layers in [m for m in decoder.trunk.modules() if isinstance(m, nn.Sequential)]:
        for index, layer in enumerate(list(layers)):
            if isinstance(layer, nn.BatchNorm2d):
                layers[index - 1] = nn.utils.fuse_conv_bn_eval(layers[index - 1], layer)  # type: ignore[type-var]
                layers[index] = nn.Identity()
    return decoder.requires_grad_(False)


def residuals(model: Trainee, pixels: Tensor, bits: Tensor) -> Tensor:
    """As `Trainee.residual`, with the messages repeated in turn over the crops."""
    encoder = model.net.encoder
    message = encoder.message_blocks(encoder.message_stem(bits.view(-1, 1, *[SIDE // CELL] * 2)))
    image = encoder.image_blocks(encoder.image_stem(pixels))
    features = encoder.join(torch.cat([image, torch.cat([message] * (len(image) // len(bits)))], 1))
    return F.conv2d(features, encoder.output.weight[:, :-3], encoder.output.bias)


def step_once(
    model: Trainee, decoder: Decoder, budgets: list[Budget], frames: list[Frames]
) -> tuple[Tensor, Tensor]:
    """Leaves the gradients in the encoder. Gives each grid's loss and share of wrong bits."""
    crops, weights = (torch.stack(part) for part in zip(*map(busy_crops, frames), strict=True))
    pixels = crops.flatten(0, 1).contiguous(memory_format=torch.channels_last)
    ones = torch.tensor([[0.5], [random.uniform(0, MOST_PAINTED)]])
    bits = (torch.rand(MESSAGES, (SIDE // CELL) ** 2) < ones).float()
    residual = residuals(model, pixels, bits)
    spent = (weights * residual.square().mean((1, 2, 3)).sqrt().view_as(weights)).sum(1)
    levels = (spent / weights.sum(1)).detach()
    usual = torch.stack([b.level if b.count else levels[i] for i, b in enumerate(budgets)])
    gains = (torch.tensor([budget.target for budget in budgets]) / usual).requires_grad_()
    # This is 1, but its gradient makes a louder mark in one place a fainter one everywhere else.
    shared = (total := (spent / usual).sum()).detach() / total
    scaled = residual * (shared * gains).repeat_interleave(CROPS).view(-1, 1, 1, 1)
    marked = (pixels + scaled).clamp(-1, 1)
    lossless = torch.rand(len(marked), 1, 1, 1) < LOSSLESS_SHARE
    coded = simulated_jpeg(marked, random.choice((50, 50, 50, 50, 45, 60)))
    received = torch.where(lossless, marked, coded).contiguous(memory_format=torch.channels_last)
    signs = (2 * bits - 1).repeat(len(pixels) // MESSAGES, 1)
    sureness = (decoder.log_odds(received) * signs).view(*weights.shape, -1)
    margins = torch.where(lossless, LOSSLESS_MARGIN, JPEG_MARGIN).view(*weights.shape, 1)
    losses = (weights * F.softplus(margins - sureness).mean(2)).sum(1)
    # Dividing by its price puts every grid's loss in the same unit: a share of the amplitude.
    prices = torch.stack([budget.price for budget in budgets]).clamp(min=LEAST_PRICE)
    (losses / prices).sum().backward()  # type: ignore[no-untyped-call]
    assert gains.grad is not None
    worth = -gains.grad * gains.detach() * prices
    for budget, level, price in zip(budgets, levels, worth, strict=True):
        budget.update(level, price)
    return losses.detach(), (weights * (sureness < 0).float().mean(2)).sum(1)


def train(photos: Path, checkpoint: Path, steps: int) -> None:
    saved = torch.load(checkpoint, weights_only=True)
    model = Trainee(len(saved["mbrs"]["net.encoder.image_stem.0.weight"]))
    model.eval().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    encoder, budgets = model.net.encoder, [Budget(psnr) for psnr in PSNRS.values()]
    width = encoder.output.in_channels - 3
    muon, adam = optimisers(encoder, width, width, **ADAM)
    parts = {"mbrs": model, "budgets": nn.ModuleList(budgets)}
    parts |= {"encoder_muon": muon, "encoder_adam": adam}  # type: ignore[dict-item]
    for name in parts.keys() & saved.keys():
        parts[name].load_state_dict(saved[name])
    first = int(saved["step"]) if "budgets" in saved else 0  # the first trainer's do not count
    random.seed(first)
    torch.manual_seed(first)
    decoder, frames = frozen(model.net.decoder), [Frames() for _ in PSNRS]
    for path in photos_in(photos):
        photo = Image.open(path).convert("RGB")
        for found, grid in zip(frames, PSNRS, strict=True):
            found += frames_of(photo, grid)
    started, seen = time.process_time(), []
    for step in range(first, steps):
        rate = min((step + 1) / 60, 1, 0.01 + (1 - step / steps) / DECAY_SHARE)
        muon.param_groups[0]["lr"], adam.param_groups[0]["lr"] = MUON_RATE * rate, ADAM_RATE * rate
        model.zero_grad()
        seen.append(torch.stack(step_once(model, decoder, budgets, frames)))
        nn.utils.clip_grad_norm_(encoder.parameters(), 10.0, foreach=True)
        muon.step()
        adam.step()
        if (step + 1) % 100 == 0 or step + 1 == steps:
            losses, errors = torch.stack(seen[-100:]).mean(0).numpy()
            print(
                f"step {step + 1}  {time.process_time() - started:.0f} s  by grid:"
                f"  loss {losses.round(4)}  bit errors {(100 * errors).round(2)}%"
                f"  amplitude {np.round([budget.level.item() for budget in budgets], 3)}",
                flush=True,
            )
            model.power.copy_(budgets[-1].level.square())  # the export sets the largest's PSNR
            save_checkpoint(checkpoint, step + 1, parts)


if __name__ == "__main__":
    args = arguments(__doc__, steps=8500)
    train(args.photos, args.checkpoint, args.steps)
