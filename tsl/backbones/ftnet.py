"""The flexible transmitter network (Zhang and Zhou 2021)."""

import torch
from torch import Tensor, nn
from torch.nn import functional


class FTNet(nn.Module):
    """s_t + i r_t = tanh((a W x_t - b V r_{t-1}) + i (b W x_t + a V r_{t-1})), on each part.

    The memory r alone is a plain tanh RNN with weights bW and aV, which `memory` holds. The
    signal s then follows for all steps at once.
    """

    def __init__(
        self,
        features: int,
        outputs: int,
        hidden: int = 64,
        a: float = 1,
        b: float = 1,
        depth: int = 1,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        self.ratio = a / b
        self.below: nn.Module = nn.Identity()
        if depth > 1:
            self.below = FTNet(features, hidden, hidden, a, b, depth - 1, dropout)
            features = hidden
        self.dropout = nn.Dropout(dropout)
        self.memory = nn.RNN(features, hidden, bias=False, batch_first=True)
        self.readout = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        x = self.below(x)
        earlier = functional.pad(self.memory(x)[0], (0, 0, 1, -1))
        stimulus = functional.linear(x, self.memory.get_parameter("weight_ih_l0") * self.ratio)
        feedback = functional.linear(
            earlier, self.memory.get_parameter("weight_hh_l0") / self.ratio
        )
        return self.readout(self.dropout(torch.tanh(stimulus - feedback)))
