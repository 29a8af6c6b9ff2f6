"""PyTorch's three recurrent layers, each with a linear readout."""

from torch import Tensor, nn


class Recurrent(nn.Module):
    layer: type[nn.RNN | nn.GRU | nn.LSTM]

    def __init__(
        self, features: int, outputs: int, hidden: int = 64, depth: int = 1, dropout: float = 0.0
    ) -> None:
        super().__init__()
        between = dropout if depth > 1 else 0.0
        self.cell = self.layer(features, hidden, depth, batch_first=True, dropout=between)
        self.dropout = nn.Dropout(dropout)
        self.readout = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.readout(self.dropout(self.cell(x)[0]))


class RNN(Recurrent):
    layer = nn.RNN


class GRU(Recurrent):
    layer = nn.GRU


class LSTM(Recurrent):
    layer = nn.LSTM
