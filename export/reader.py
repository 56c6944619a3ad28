"""The second reader's network.

Negating a picture inverts every bit of its mark. So the network keeps two kinds of value apart:
*odd* ones, which change sign with the picture and can speak for a bit, and *even* ones, which say
how far each odd one is to be trusted. It removes from each cell's reading what it takes to be the
codec's noise, reads the bit again, and adds what the detail around the cell says.
"""

import math
from pathlib import Path
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from export.compact import CELLS, Carrier, Compact

COMPACT = Path(__file__).parent / "checkpoints" / "compact.pt"
ODD, WIDTH = 16, 32
SIDE = CELLS * CELLS  # cells along a side of the frame


class Reader(nn.Module):
    """Its inputs are those of `second_reader.features`, with a batch axis first."""

    read: Tensor
    borders: Tensor

    def __init__(self) -> None:
        super().__init__()
        compact = Compact()
        compact.load_state_dict(torch.load(COMPACT, weights_only=True)["compact"])
        self.phase = Carrier().phase
        read = compact.carrier.filters()[0].detach()
        self.register_buffer("read", read, persistent=False)
        first, last = (torch.arange(SIDE).expand(SIDE, -1) % CELLS == n for n in (0, CELLS - 1))
        borders = torch.stack([first, last, first.T, last.T]).float()[None]
        self.register_buffer("borders", borders, persistent=False)

        self.odd = nn.Conv2d(2 * 16 + 6, ODD, 3, padding=1, bias=False)
        self.even = nn.Conv2d(6 * 4 + 8 + 4 + 7 + ODD, WIDTH, 1)
        self.near = nn.Conv2d(WIDTH, WIDTH, 3, padding=1)
        self.whole = nn.Sequential(
            nn.Conv2d(WIDTH, WIDTH, 1), nn.ReLU(), nn.Conv2d(WIDTH, WIDTH, 1)
        )
        self.around = nn.Conv2d(WIDTH, WIDTH, 3, padding=1)
        self.mix = nn.Conv2d(WIDTH, 2 * WIDTH, 1)
        self.back = nn.Conv2d(2 * WIDTH, WIDTH, 1)
        self.more = nn.Conv2d(WIDTH, WIDTH, 1)
        self.gates = nn.Conv2d(WIDTH, ODD, 1)
        self.terms = nn.Conv2d(ODD, 2, 1, bias=False)
        self.head = nn.Conv2d(WIDTH, 5, 1)
        for layer in (self.terms, self.head):
            nn.init.zeros_(layer.weight)
        nn.init.zeros_(cast(Tensor, self.head.bias))

    def forward(self, half: Tensor, detail: Tensor, texture: Tensor, cells: Tensor) -> Tensor:
        return self.log_odds(self.readings(half), detail, texture, cells)

    def readings(self, half: Tensor) -> Tensor:
        """Gives each cell's reading, `(N, 1, 64, 64)`, through the shipped decoder's filter."""
        across = (half.reshape(-1, self.read.shape[1]) @ self.read.T).view(-1, half.shape[2], SIDE)
        down = self.read @ across.view(-1, self.read.shape[1], SIDE)
        return down.view(-1, 1, SIDE, SIDE)

    def log_odds(self, reading: Tensor, detail: Tensor, texture: Tensor, cells: Tensor) -> Tensor:
        """Works on the whole frame, or on any square of whole patches."""
        first, seen, side = cells[:, :1], cells[:, 1:2], cells.shape[2]
        turn = 2 * math.pi * self.phase(reading)
        votes, sine, sizes = (first / 2).tanh(), turn.sin(), [(reading / n).tanh() for n in (6, 30)]
        signed = [votes, sine, (2 * turn).sin(), (reading / 150).tanh(), *sizes]
        odd = self.odd(_joined(F.pixel_unshuffle(detail, 4), *signed))

        own = [votes.abs(), sine.abs(), turn.cos(), (2 * turn).cos(), sizes[0].abs()]
        own += [(reading.abs() + 0.5).log() / 2, first.abs() / 4]
        borders = self.borders[..., :side, :side].expand(cells.shape[0], -1, -1, -1)
        even = _joined(F.pixel_unshuffle(texture, 2), cells[:, 1:], borders, *own, odd.abs())
        hidden = F.relu(self.even(even))
        near = F.relu(self.near(hidden))
        # The whole copy shows how harshly it was coded, and each area how much mark is left there.
        whole = (near * seen).mean((2, 3), True) / (seen.mean((2, 3), True) + 0.01)
        around = self.around(F.avg_pool2d(near, 4)) + self.whole(whole)
        hidden = hidden + near + F.interpolate(around, scale_factor=4.0)
        hidden = hidden + self.back(F.relu(self.mix(hidden)))
        hidden = F.relu(self.more(hidden))

        noise, term = self.terms(odd * self.gates(hidden)).chunk(2, 1)
        trust, gain, sharpness, slope, shrink = self.head(hidden).chunk(5, 1)
        cleaned = reading * (1 + shrink / 20) - 3 * noise
        again = (2 * math.pi * self.phase(cleaned)).sin()
        second = gain.exp() * (sharpness.exp() * again).tanh() + slope * again
        return cast(Tensor, ((0.4 + trust) * first + second + term) * (4 * seen).clamp(max=1))


def _joined(*planes: Tensor) -> Tensor:
    return torch.cat(planes, 1).contiguous(memory_format=torch.channels_last)
