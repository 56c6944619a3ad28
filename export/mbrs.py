"""MBRS (Jia, Fang and Zhang, ACM Multimedia 2021), as published, at any width."""

from typing import cast

import torch
from torch import Tensor, nn

PUBLISHED_WIDTH = 64
CELL = 16  # pixels to a bit, along each side
THRESHOLD = 0.5  # the published decoder calls a bit 1 above this
LOG_ODDS_PER_UNIT = 8.0  # turns the distance from the threshold into log-odds


def unit(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU()
    )


def doubling(width: int) -> nn.Sequential:
    return nn.Sequential(nn.ConvTranspose2d(width, width, 2, 2), nn.BatchNorm2d(width), nn.ReLU())


class Block(nn.Module):
    """A residual bottleneck with a squeeze-and-excitation gate. Stride 2 doubles the channels."""

    def __init__(self, inputs: int, stride: int = 1) -> None:
        super().__init__()
        width = inputs * stride
        squeezed = max(1, width // 8)
        self.shortcut: nn.Module = nn.Identity()
        if stride > 1:
            self.shortcut = nn.Sequential(
                nn.Conv2d(inputs, width, 1, stride, bias=False), nn.BatchNorm2d(width)
            )
        self.body = nn.Sequential(
            nn.Conv2d(inputs, width, 1, stride, bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1, bias=False),
            nn.BatchNorm2d(width),
            nn.ReLU(),
            nn.Conv2d(width, width, 1, bias=False),
            nn.BatchNorm2d(width),
        )
        self.gate = nn.Sequential(
            nn.AdaptiveAvgPool2d(1),
            nn.Conv2d(width, squeezed, 1, bias=False),
            nn.ReLU(),
            nn.Conv2d(squeezed, width, 1, bias=False),
            nn.Sigmoid(),
        )

    def forward(self, x: Tensor) -> Tensor:
        change = self.body(x)
        return torch.relu(change * self.gate(change) + self.shortcut(x))


def blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(Block(width) for _ in range(count)))


class Encoder(nn.Module):
    """Maps pixels `(N, 3, H, W)` in [-1, 1] and bits `(N, H * W / 256)` to marked pixels."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.image_stem = unit(3, width)
        self.image_blocks = blocks(width, 4)
        self.message_stem = nn.Sequential(
            unit(1, width), nn.Sequential(*(doubling(width) for _ in range(4))), blocks(width, 1)
        )
        self.message_blocks = blocks(width, 4)
        self.join = unit(2 * width, width)
        self.output = nn.Conv2d(width + 3, 3, 1)

    def features(self, pixels: Tensor, bits: Tensor) -> Tensor:
        grid = bits.reshape(-1, 1, pixels.shape[2] // CELL, pixels.shape[3] // CELL)
        image = self.image_blocks(self.image_stem(pixels))
        message = self.message_blocks(self.message_stem(grid))
        return cast(Tensor, self.join(torch.cat([image, message], 1)))

    def forward(self, pixels: Tensor, bits: Tensor) -> Tensor:
        return cast(Tensor, self.output(torch.cat([self.features(pixels, bits), pixels], 1)))


class Decoder(nn.Module):
    """Maps pixels to one value for each cell, as published: 0 or more, and a 1 above 0.5."""

    def __init__(self, width: int) -> None:
        super().__init__()
        stages = [Block(width << level, stride) for level in range(4) for stride in (1, 2)]
        self.trunk = nn.Sequential(
            unit(3, width), nn.Sequential(Block(width), *stages), unit(16 * width, width)
        )
        self.output = unit(width, 1)

    def forward(self, pixels: Tensor) -> Tensor:
        return cast(Tensor, self.output(self.trunk(pixels)).flatten(1))

    def log_odds(self, pixels: Tensor) -> Tensor:
        """Reads ahead of the last ReLU, which would discard how sure a 0 is."""
        convolution, norm, _ = self.output
        value = norm(convolution(self.trunk(pixels))).flatten(1)
        return cast(Tensor, LOG_ODDS_PER_UNIT * (value.float() - THRESHOLD))


class MBRS(nn.Module):
    def __init__(self, width: int = PUBLISHED_WIDTH) -> None:
        super().__init__()
        self.encoder = Encoder(width)
        self.decoder = Decoder(width)
