"""The dual self-attention network (Huang, Wang, Wu and Tang 2019), made causal."""

import torch
from torch import Tensor, nn
from torch.nn import functional

WINDOW = 16
LOCAL_KERNEL = 3
VARIABLES = 4


class Attention(nn.Module):
    """A transformer layer across the variables of each step; (steps, variables, width)."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Linear(width, 3 * width)
        self.feed = nn.Sequential(nn.Linear(width, width), nn.ReLU(), nn.Linear(width, width))
        self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        query, key, value = self.project(x).chunk(3, dim=-1)
        x = self.norm(x + (query @ key.mT / x.shape[-1] ** 0.5).softmax(dim=-1) @ value)
        return x + self.feed(x)


class DSANet(nn.Module):
    """A global and a local convolution, attention after each, a dense layer and a linear AR term.

    Lags and calendar features are not variables in the paper's sense, and attention costs their
    square, so the inputs are first mixed into a few channels that take that role.
    """

    def __init__(
        self, features: int, outputs: int, hidden: int = 12, depth: int = 1, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.mix = nn.Linear(features, VARIABLES)
        self.whole = nn.Linear(WINDOW, hidden)  # convolutions over time, as maps of each window
        self.local = nn.Linear(LOCAL_KERNEL, hidden)
        self.attend_whole, self.attend_local = Attention(hidden), Attention(hidden)
        self.deeper_whole = nn.Sequential(*(Attention(hidden) for _ in range(depth - 1)))
        self.deeper_local = nn.Sequential(*(Attention(hidden) for _ in range(depth - 1)))
        self.dropout = nn.Dropout(dropout)
        self.readout = nn.Linear(2 * VARIABLES * hidden + features, outputs)

    def forward(self, x: Tensor) -> Tensor:
        batch, time, _ = x.shape
        padded = functional.pad(self.mix(x), (0, 0, WINDOW - 1, 0))
        whole = self.whole(padded.unfold(1, WINDOW, 1)).relu()  # (batch, time, variables, hidden)
        local = self.local(padded.unfold(1, LOCAL_KERNEL, 1)).relu().permute(0, 3, 1, 2)
        local = functional.max_pool2d(local, (WINDOW - LOCAL_KERNEL + 1, 1), 1).permute(0, 2, 3, 1)
        whole = self.deeper_whole(self.attend_whole(whole.flatten(0, 1)))
        local = self.deeper_local(self.attend_local(local.flatten(0, 1)))
        branches = self.dropout(whole), self.dropout(local)
        # The readout's weights on x itself, which holds the lags, are the AR term.
        return self.readout(torch.cat([*(b.reshape(batch, time, -1) for b in branches), x], dim=2))
