"""The inspector: from how each cell's mark reads, the log-odds that the cell was edited."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from readme_jax.robust.compare.inspector import FEATURES

READINGS = slice(1, 4)  # the features that come from the mark; those after it, from the content
KINDS = 8
PRIOR = -3.0  # log-odds: few cells are edited


class Inspector(nn.Module):
    """Sorts cells into kinds by content, and compares each with how its kind fared elsewhere."""

    def __init__(self, width: int = 24) -> None:
        super().__init__()
        self.kinds = nn.Sequential(
            nn.Conv2d(FEATURES - READINGS.stop, 16, 1), nn.ReLU(), nn.Conv2d(16, KINDS, 1)
        )
        self.cell = nn.Conv2d(FEATURES + 9, width, 1)
        self.down = nn.Conv2d(width, width, 2, 2)
        self.around = nn.ModuleList(nn.Conv2d(width, width, 3, padding=1) for _ in range(4))
        self.head = nn.Conv2d(width, 1, 1)

    def forward(self, cells: Tensor) -> Tensor:
        """`(N, 12, 64, 64)` to `(N, 1, 64, 64)`."""
        seen, readings = cells[:, :1], cells[:, READINGS]
        shares = (self.kinds(cells[:, READINGS.stop :]).softmax(1) * seen).flatten(2)
        overall = readings.sum((2, 3), True) / (seen.sum((2, 3), True) + 1)
        by_kind = readings.flatten(2) @ shares.transpose(1, 2) / (shares.sum(2)[:, None] + 8)
        expected = (by_kind @ shares).view(-1, 3, 64, 64)
        inputs = torch.cat([cells, expected, readings - expected, overall * seen], 1)
        hidden = F.relu(self.down(F.relu(self.cell(inputs)) * seen))
        for layer in self.around:
            hidden = hidden + F.relu(layer(hidden))
        return F.interpolate(self.head(hidden), scale_factor=2.0, mode="bilinear") + PRIOR
