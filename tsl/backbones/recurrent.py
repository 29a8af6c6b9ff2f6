"""PyTorch's three recurrent layers, each with a linear readout."""

from torch import Tensor, nn


class Recurrent(nn.Module):
    layer: type[nn.RNN | nn.GRU | nn.LSTM]

    def __init__(self, features: int, outputs: int, hidden: int = 64) -> None:
        super().__init__()
        self.cell = self.layer(features, hidden, batch_first=True)
        self.readout = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.readout(self.cell(x)[0])


class RNN(Recurrent):
    layer = nn.RNN


class GRU(Recurrent):
    layer = nn.GRU


class LSTM(Recurrent):
    layer = nn.LSTM
