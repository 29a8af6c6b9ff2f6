"""Generic N-BEATS (Oreshkin, Carpov, Chapados and Bengio 2020), small."""

import torch
from torch import Tensor, nn


class NBeats(nn.Module):
    """Each block forecasts, and takes what it has explained out of the window for the next.

    The input is (..., features): the window's `length` values, then whatever else is known.
    """

    def __init__(
        self,
        length: int,
        features: int,
        outputs: int,
        hidden: int = 160,
        depth: int = 2,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        self.length = length
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.Linear(features, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU()
            )
            for _ in range(depth)
        )
        self.backcasts = nn.ModuleList(nn.Linear(hidden, length) for _ in range(depth - 1))
        self.dropout = nn.Dropout(dropout)
        self.readout = nn.Linear(depth * hidden + length, outputs)

    def forward(self, x: Tensor) -> Tensor:
        window, rest = x[..., : self.length], x[..., self.length :]
        left, codes = window, [self.blocks[0](x)]
        for block, backcast in zip(list(self.blocks)[1:], self.backcasts, strict=True):
            left = left - backcast(codes[-1])
            codes.append(block(torch.cat([left, rest], dim=-1)))
        # One layer over all blocks is the sum of their forecasts.
        return self.readout(torch.cat([*map(self.dropout, codes), window], dim=-1))
