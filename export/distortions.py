"""What happens to marked pixels in training. All take and give `(N, 3, H, W)` in [-1, 1]."""

import io
import math
from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

TO_YCBCR = torch.tensor(
    [[0.299, 0.587, 0.114], [-0.168736, -0.331264, 0.5], [0.5, -0.418688, -0.081312]]
)
DCT = torch.cos(math.pi / 8 * torch.outer(torch.arange(8.0), torch.arange(8.0) + 0.5)) / 2
DCT[0] /= math.sqrt(2)


def recode(pixels: Tensor, codec: str, quality: int) -> Tensor:
    """A real JPEG or WebP round trip, with the gradient passed straight through."""
    levels = ((pixels.detach() + 1) * 127.5).round().clamp(0, 255).byte()
    decoded = []
    for patch in levels.permute(0, 2, 3, 1).numpy():
        buffer = io.BytesIO()
        Image.fromarray(patch).save(buffer, codec, quality=quality, method=0)
        decoded.append(np.asarray(Image.open(buffer)))
    coded = torch.from_numpy(np.stack(decoded)).permute(0, 3, 1, 2) / 127.5 - 1
    return pixels + (coded - pixels).detach()


@cache
def jpeg_tables(quality: int) -> Tensor:
    """The brightness and colour quantisation steps that libjpeg uses, `(2, 8, 8)`."""
    buffer = io.BytesIO()
    Image.new("RGB", (8, 8)).save(buffer, "JPEG", quality=quality)
    tables = Image.open(buffer).quantization  # type: ignore[attr-defined]
    return torch.tensor([tables[0], tables[1]]).float().view(2, 8, 8)


def quantise(planes: Tensor, steps: Tensor) -> Tensor:
    """Rounds each 8x8 block's DCT. The gradient is largest where the rounding is about to flip."""
    count, channels, height, width = planes.shape
    tiles = planes.reshape(count, channels, height // 8, 8, width // 8, 8).transpose(3, 4)
    exact = DCT @ tiles @ DCT.T / steps
    soft = exact - 0.7 * torch.sin(2 * math.pi * exact) / (2 * math.pi)
    rounded = soft + (exact.round() - soft).detach()
    return (DCT.T @ (rounded * steps) @ DCT).transpose(3, 4).reshape(planes.shape)


def simulated_jpeg(pixels: Tensor, quality: int) -> Tensor:
    """A differentiable 4:2:0 JPEG, for sides that are multiples of 16."""
    tables = jpeg_tables(quality)
    planes = torch.einsum("oc,nchw->nohw", TO_YCBCR, pixels * 127.5)
    brightness = quantise(planes[:, :1], tables[0])
    colour = quantise(F.avg_pool2d(planes[:, 1:], 2), tables[1])
    planes = torch.cat([brightness, F.interpolate(colour, scale_factor=2, mode="bilinear")], 1)
    return (torch.einsum("oc,nchw->nohw", TO_YCBCR.inverse(), planes) / 127.5).clamp(-1, 1)
