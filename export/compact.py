"""The compact network: one bit in the brightness of each 16x16 cell, read from a periodic scale.

A linear filter gives each cell one *reading*. Along the axis of readings, bands that mean 1 and
bands that mean 0 alternate, so the encoder only has to nudge the picture's own reading to the
nearest band of the right kind. Small networks decide how far to nudge, where in the cell the
change hides best, and how far a reading can be trusted. All work is done at half resolution.
"""

import math
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from readme_jax.robust.mark.strength import COARSE_FROM, COARSE_SCALE

CELLS, HALF, TAPS = 8, 64, 24  # cells and half-resolution pixels along a patch; filter length
LUMA = torch.tensor([0.299, 0.587, 0.114]).view(1, 3)
# Readings from one band to the next of its kind, and the reading past which bands widen. Left to
# training, the period shrinks to 30, which a platform's sharpening then upsets.
PERIOD, KNEE = 36.0, 300.0


def brightness(pixels: Tensor) -> Tensor:
    """`(N, 3 or 1, 128, 128)` in [-1, 1] to `(N, 1, 64, 64)` in grey levels about mid-grey."""
    # Pooling and a sum run several times as fast in onnxruntime as a convolution to one channel.
    planes = F.avg_pool2d(pixels, 2).flatten(2).expand(-1, 3, -1)
    return (127.5 * LUMA @ planes).view(-1, 1, HALF, HALF)


def placements(border_sign: float) -> Tensor:
    """`(CELLS, HALF, TAPS)`: puts a filter on each cell, folding back what leaves the patch."""
    table = torch.zeros(CELLS, HALF, TAPS)
    for cell in range(CELLS):
        for tap in range(TAPS):
            at = cell * 8 + tap - (TAPS - 8) // 2
            if 0 <= at < HALF:
                table[cell, at, tap] += 1
            else:
                table[cell, (-1 - at) % HALF, tap] += border_sign
    return table


def band_limit(basis: Tensor) -> Tensor:
    """The projection on the span of a sine or cosine basis' orthogonal columns."""
    return basis @ basis.T * (2 / HALF)


def waves(size: int) -> Tensor:
    """Phases of the 31 longest half-waves across a patch: all that survives a platform."""
    return math.pi * torch.outer((torch.arange(size) + 0.5) / size, torch.arange(1.0, 32))


class Carrier(nn.Module):
    """The separable filters that read and write a cell.

    Writing is built from sines, which are zero at a patch's border, so patches meet without a
    seam. Reading is built from cosines, so a patch's mean brightness does not matter. Both are
    odd, so a mirror image only inverts the bits, and one read serves all eight orientations.
    """

    read_places: Tensor
    write_places: Tensor

    def __init__(self) -> None:
        super().__init__()
        t = torch.arange(TAPS) - (TAPS - 1) / 2
        wave = torch.sin(2 * math.pi * t / 10) * torch.cos(math.pi * t / TAPS) ** 3
        self.read = nn.Parameter(wave / wave.norm())
        self.write = nn.Parameter(wave / wave.norm())
        cosines, sines = band_limit(waves(HALF).cos()), band_limit(waves(HALF).sin())
        self.register_buffer("read_places", cosines @ placements(1.0), persistent=False)
        self.register_buffer("write_places", sines @ placements(-1.0), persistent=False)

    def filters(self) -> tuple[Tensor, Tensor]:
        """Two `(CELLS, HALF)` matrices, such that reading gives back just what was written."""
        read = self.read_places @ (self.read - self.read.flip(0))
        read = read / read.norm(dim=1, keepdim=True) * math.sqrt(2)
        write = self.write_places @ (self.write - self.write.flip(0))
        return read, torch.linalg.solve(write @ read.T, write)

    def phase(self, reading: Tensor) -> Tensor:
        """In turns. Bands widen as readings grow, since a change of contrast moves those most."""
        x = reading / KNEE
        return KNEE / PERIOD * torch.log(x + (x * x + 1).sqrt())  # asinh, which does not export

    def reading(self, phase: Tensor) -> Tensor:
        growth = (phase * PERIOD / KNEE).exp()
        return KNEE * (growth - 1 / growth) / 2


def local_mean(x: Tensor) -> Tensor:
    return F.avg_pool2d(x, 3, 1, 1, count_include_pad=False)


def texture(half: Tensor) -> Tensor:
    """`(N, 6, 16, 16)`: contrast at three scales, the calmest spot near by, and brightness."""
    quarter = F.avg_pool2d(half, 2)
    eighth = F.avg_pool2d(quarter, 2)
    fine = F.avg_pool2d((half - F.interpolate(quarter, scale_factor=2.0)).abs(), 4)
    middle = F.avg_pool2d((quarter - local_mean(quarter)).abs(), 2)
    coarse = (eighth - local_mean(eighth)).abs()
    calmest = -F.max_pool2d(-middle, 3, 1, 1)
    contrast = (torch.cat([fine, middle, coarse, calmest], 1) + 0.2).log() / 2
    level = eighth / 127.5
    return torch.cat([contrast, level, F.relu(level.abs() - 0.95) * 20], 1)


class Context(nn.Module):
    """A few numbers for each cell, from its own features, its neighbours' and its patch's."""

    def __init__(self, fine: int, own: int, outputs: int, width: int = 32) -> None:
        super().__init__()
        self.gather = nn.Conv2d(fine, width - own, 2, 2)
        self.near = nn.Conv2d(width, width, 3, padding=1)
        self.patch = nn.Conv2d(width, width, 1)
        self.own = nn.Conv2d(width, width, 1)
        self.mix = nn.Conv2d(width, width, 1)
        self.more = nn.Conv2d(width, width, 1)
        self.head = nn.Conv2d(width, outputs, 1)
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(cast(Tensor, self.head.bias))

    def forward(self, fine: Tensor, *own: Tensor) -> Tensor:
        cells = torch.cat([F.relu(self.gather(fine)), *own], 1)
        near = F.relu(self.near(cells))
        hidden = F.relu(self.mix(near) + self.own(cells) + self.patch(near.mean((2, 3), True)))
        return cast(Tensor, self.head(hidden + F.relu(self.more(hidden))))


class Compact(nn.Module):
    """`write` and `read` work on what `brightness` gives."""

    spread: Tensor
    enlarge: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.carrier = Carrier()
        self.reader = Context(6, 7, 3)
        self.look = nn.Conv2d(6, 16, 3, padding=1)
        self.cover = nn.Conv2d(16, 1, 1)
        self.writer = Context(16, 9, 2)
        self.fixed: tuple[Tensor, Tensor] | None = None
        spread = F.interpolate(torch.eye(16)[None], HALF, mode="linear")[0]
        self.register_buffer("spread", spread, persistent=False)
        phases = [
            math.pi * torch.outer((torch.arange(n) + 0.5) / n, torch.arange(1.0, 48))
            for n in (HALF, 2 * HALF)
        ]
        enlarge = phases[0].sin() @ phases[1].sin().T * (2 / HALF)
        self.register_buffer("enlarge", enlarge, persistent=False)

    def freeze(self) -> "Compact":
        """Solves for the filters once, so that an exported graph holds them as constants."""
        read, write = self.carrier.filters()
        self.fixed = read.detach(), write.detach()
        return self.eval()

    def read(self, half: Tensor) -> Tensor:
        """Log-odds, `(N, 1, 8, 8)`. A bit is 1 near a phase of 1/4, and 0 near 3/4.

        A coarse mark is read from a picture whose contrast was divided by `COARSE_SCALE`.
        """
        read, _ = self.fixed or self.carrier.filters()
        reading = read @ (half @ read.T)
        turn = 2 * math.pi * self.carrier.phase(reading)
        size, sine = reading.abs(), turn.sin()
        own = [sine.abs(), turn.cos(), (2 * turn).cos(), (size + 0.5).log() / 2]
        own += [(size / scale).tanh() for scale in (3, 10, 100)]
        gain, sharpness, slope = self.reader(texture(half.detach()), *own).chunk(3, 1)
        return cast(Tensor, 2 * gain.exp() * (sharpness.exp() * sine).tanh() + slope * sine)

    def write(self, half: Tensor, bits: Tensor, strength: Tensor) -> Tensor:
        """What to add to `half`, for bits `(N, 1, 8, 8)` and a strength `(N, 1, 1, 1)`."""
        read, write = self.fixed or self.carrier.filters()
        coarse = (strength >= COARSE_FROM).float()
        scale = 1 + (COARSE_SCALE - 1) * coarse
        reading = read @ (half @ read.T) / scale
        sign, phase = 2 * bits - 1, self.carrier.phase(reading)
        target = (phase - sign / 4 + 0.5).floor() + sign / 4
        gap = self.carrier.reading(target) - reading

        features = texture(half)
        seen = F.relu(self.look(features))
        cover = (1.5 * (self.cover(seen) / 2 + features[:, 1:2] / 2).tanh()).exp()
        cover = self.spread.T @ (cover @ self.spread)
        overlap = (read * write).abs()
        room = overlap @ (cover @ overlap.T)

        turn = 2 * math.pi * phase
        own = [sign * turn.sin(), turn.cos(), (gap.abs() + 1).log() / 2, room.log()]
        own += [(reading.abs() + 0.5).log() / 2, (sign * reading / 8).tanh(), gap.abs() / 30]
        level = strength - 2 * coarse  # about the same range on either scale
        own += [level.expand_as(bits), coarse.expand_as(bits)]
        share, limit = self.writer(seen, *own).chunk(2, 1)
        limit = 15 * (limit + 0.5 * level + 0.5 * room.log()).exp()
        wanted = scale * limit * (1.5 * (0.5 + 2 * share).sigmoid() * gap / limit).tanh()

        # Uneven cover leaks into the neighbours' readings; one correction takes most of it back.
        change = cover * (write.T @ (wanted / room @ write))
        missing = wanted - read @ (change @ read.T)
        return change + cover * (write.T @ (missing / room @ write))

    def full_size(self, change: Tensor) -> Tensor:
        """Doubles a change's resolution through its sine series: still zero at the border."""
        return self.enlarge.T @ (change @ self.enlarge)
