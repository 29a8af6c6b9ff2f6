"""One sigmoid layer over each step's lags and covariates."""

from torch import Tensor, nn


class MLP(nn.Module):
    def __init__(
        self, features: int, outputs: int, hidden: int = 64, depth: int = 1, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.layer = nn.Linear(features, hidden)
        self.deeper = nn.ModuleList(nn.Linear(hidden, hidden) for _ in range(depth - 1))
        self.dropout = nn.Dropout(dropout)
        self.readout = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        for layer in (self.layer, *self.deeper):
            x = self.dropout(layer(x).sigmoid())
        return self.readout(x)
