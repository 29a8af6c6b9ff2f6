"""One sigmoid layer over each step's lags and covariates."""

from torch import Tensor, nn


class MLP(nn.Module):
    def __init__(self, features: int, outputs: int, hidden: int = 64) -> None:
        super().__init__()
        self.layer = nn.Linear(features, hidden)
        self.readout = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.readout(self.layer(x).sigmoid())
