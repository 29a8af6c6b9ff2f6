"""iTransformer (Liu, Hu, Zhang, Wu, Wang, Ma and Long 2024): each series' window is one token."""

from torch import Tensor, nn

HEADS = 8
SMALLEST_VARIANCE = 1e-5


class ITransformer(nn.Module):
    """Attention runs across the series: (batch, length, series) to (batch, horizon, series)."""

    def __init__(
        self, length: int, horizon: int, hidden: int = 128, depth: int = 2, dropout: float = 0.1
    ) -> None:
        super().__init__()
        width = -(-hidden // HEADS) * HEADS
        self.embed = nn.Sequential(nn.Linear(length, width), nn.Dropout(dropout))
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(width, HEADS, width, dropout, "gelu", batch_first=True)
                for _ in range(depth)
            )
        )
        self.readout = nn.Linear(width, horizon)

    def forward(self, x: Tensor) -> Tensor:
        mean = x.mean(dim=1, keepdim=True)
        deviation = (x.var(dim=1, keepdim=True, correction=0) + SMALLEST_VARIANCE).sqrt()
        tokens = self.embed(((x - mean) / deviation).mT)
        return mean + deviation * self.readout(self.layers(tokens)).mT
