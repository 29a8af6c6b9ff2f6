"""The Clockwork RNN (Koutník, Greff, Gomez and Schmidhuber 2014)."""

import torch
from torch import Tensor, nn
from torch.nn import functional

PERIODS = (16, 8, 4, 2, 1)


class ClockworkRNN(nn.Module):
    """Equal modules that update when their period divides t, and hear only slower ones.

    So each is a plain RNN on every period-th step, and they can run one after another, slowest
    first, with no work on idle steps. Segments start at multiples of the longest period, which
    makes t the series' own count.
    """

    def __init__(
        self, features: int, outputs: int, hidden: int = 160, depth: int = 1, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.below: nn.Module = nn.Identity()
        if depth > 1:
            self.below = ClockworkRNN(features, hidden, hidden, depth - 1, dropout)
            features = hidden
        self.dropout = nn.Dropout(dropout)
        width = -(-hidden // len(PERIODS))
        self.cells = nn.ModuleList(
            nn.RNN(features + slower * width, width, batch_first=True)
            for slower in range(len(PERIODS))
        )
        self.readout = nn.Linear(width * len(PERIODS), outputs)

    def forward(self, x: Tensor) -> Tensor:
        states: list[Tensor] = []
        heard = [self.below(x)]
        for period, cell in zip(PERIODS, self.cells, strict=True):
            updates = cell(torch.cat([part[:, ::period] for part in heard], dim=2))[0]
            held = updates.unsqueeze(2).expand(-1, -1, period, -1).flatten(1, 2)[:, : x.shape[1]]
            states.append(held)
            heard.append(functional.pad(held, (0, 0, 1, -1)))
        return self.readout(self.dropout(torch.cat(states, dim=2)))
