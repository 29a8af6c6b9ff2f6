"""The temporal convolutional network (Bai, Kolter and Koltun 2018)."""

from torch import Tensor, nn

KERNEL = 2


class Block(nn.Module):
    """Two causal, dilated convolutions and a residual connection; (batch, channels, time)."""

    def __init__(self, inputs: int, channels: int, dilation: int) -> None:
        super().__init__()
        pad = nn.ConstantPad1d(((KERNEL - 1) * dilation, 0), 0.0)
        self.layers = nn.Sequential(
            *(pad, nn.Conv1d(inputs, channels, KERNEL, dilation=dilation), nn.ReLU()),
            *(pad, nn.Conv1d(channels, channels, KERNEL, dilation=dilation), nn.ReLU()),
        )
        self.skip = nn.Identity() if inputs == channels else nn.Conv1d(inputs, channels, 1)

    def forward(self, x: Tensor) -> Tensor:
        return (self.layers(x) + self.skip(x)).relu()


class TCN(nn.Module):
    def __init__(
        self, features: int, outputs: int, hidden: int = 10, depth: int = 3, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.blocks = nn.Sequential(
            *(Block(hidden if level else features, hidden, 2**level) for level in range(depth))
        )
        self.dropout = nn.Dropout(dropout)
        self.readout = nn.Linear(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        return self.readout(self.dropout(self.blocks(x.transpose(1, 2)).transpose(1, 2)))
