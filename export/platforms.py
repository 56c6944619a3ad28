"""What platforms do to a picture, for training, on brightness `(1, 1, H, W)` in grey levels."""

import io
import math
import random
from functools import cache

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from export.distortions import jpeg_tables, quantise

FILTERS = (Image.Resampling.LANCZOS,) * 3 + (Image.Resampling.BICUBIC, Image.Resampling.BILINEAR)
# Frame pixels: what is left after the verifier has aligned a crop.
SHIFTS = (-0.25, -0.1, 0.1, 0.25)


@cache
def resampler(source: int, target: int, kind: Image.Resampling) -> Tensor:
    """Pillow's resize along one axis, as a `(target, source)` matrix."""
    identity = Image.fromarray(np.eye(source, dtype=np.float32))
    return torch.from_numpy(np.array(identity.resize((source, target), kind)))


@cache
def halve(side: int, source: int, shift: float) -> Tensor:
    """Resizes to the frame's `side`, off by `shift` pixels, then averages pairs of pixels."""
    matrix = resampler(source, side, Image.Resampling.BICUBIC)
    return (matrix + shift * torch.gradient(matrix, dim=0)[0]).view(-1, 2, source).mean(1)


def resize(plane: Tensor, height: int, width: int, kind: Image.Resampling) -> Tensor:
    rows, columns = plane.shape[-2:]
    return resampler(rows, height, kind) @ plane @ resampler(columns, width, kind).T


def compress(plane: Tensor, codec: str, quality: int) -> Tensor:
    """A real codec on a random block grid. The gradient is that of JPEG's rounding."""
    height, width = plane.shape[-2:]
    top, left = random.randrange(8), random.randrange(8)
    padded = F.pad(plane, (left, -(width + left) % 8, top, -(height + top) % 8), "replicate")
    levels = (padded.detach()[0, 0] + 128).round().clamp(0, 255).byte().numpy()
    if codec == "JPEG":
        encoded = cv2.imencode(".jpg", levels, (cv2.IMWRITE_JPEG_QUALITY, quality))[1]
        decoded = np.asarray(cv2.imdecode(encoded, cv2.IMREAD_GRAYSCALE))
    else:
        buffer = io.BytesIO()
        Image.fromarray(levels).save(buffer, codec, quality=quality, method=1)
        decoded = np.array(Image.open(buffer).convert("L"))
    steps = jpeg_tables(quality if codec == "JPEG" else 60)[0]
    surrogate = padded if levels.size > 60_000 else quantise(padded, steps)  # costly when large
    coded = surrogate + (torch.from_numpy(decoded) - 128.0 - surrogate).detach()
    return coded[..., top : top + height, left : left + width]


def retouch(plane: Tensor) -> Tensor:
    """Now and then, sharpens or makes a small change of tone."""
    if random.random() < 0.1:
        soft = F.avg_pool2d(plane, 3, 1, 1, count_include_pad=False)
        plane = plane + random.uniform(0.1, 0.6) * (plane - soft)
    if random.random() < 0.1:
        plane = plane * random.uniform(0.95, 1.05) + random.uniform(-4, 4)
    return plane


def draw_step(coarse: bool) -> tuple[int, str, int]:
    """A longer side, a codec and a quality that a coarse or a fine mark should survive."""
    if coarse:
        choices = [(640, "JPEG", 50), (640, "JPEG", 55), (640, "JPEG", 78), (480, "JPEG", 75)]
        choices += [(480, "JPEG", 75), (1024, "JPEG", 50), (1080, "WEBP", 75), (640, "JPEG", 88)]
    else:
        choices = [(800, "JPEG", 75)] * 4 + [(1080, "JPEG", 75), (1280, "JPEG", 80)]
        choices += [(1600, "JPEG", 75), (1700, "JPEG", 50), (1700, "WEBP", 80)]
    longer, codec, quality = random.choice(choices)
    return longer, codec, quality + random.randint(-4, 4)


def platform(piece: Tensor, change: Tensor, coarse: bool) -> Tensor:
    """Marks a square piece of the frame and posts it once or twice.

    `change` and the result are at half the frame's resolution, as the network is.
    """
    steps = [draw_step(coarse) for _ in range(2 if not coarse and random.random() < 0.35 else 1)]
    shape = [1, random.uniform(0.6, 0.8)]
    random.shuffle(shape)
    plane = piece
    for longer, codec, quality in sorted(steps, reverse=True):
        side = piece.shape[-1] * longer / 1024 * math.exp(random.uniform(-0.08, 0.08))
        size = (4 * round(side * shape[0] / 4), 4 * round(side * shape[1] / 4))
        unmarked = plane is piece
        plane = resize(plane, *size, random.choice(FILTERS))
        if unmarked:
            plane = (plane + resize(change, *size, Image.Resampling.LANCZOS)).clamp(-127.5, 127.5)
        plane = compress(retouch(plane), codec, quality)
    shifts = random.choices(SHIFTS, k=2) if random.random() < 0.3 else (0.0, 0.0)
    rows, columns = map(halve, piece.shape[-2:], plane.shape[-2:], shifts)
    return rows @ plane @ columns.T
