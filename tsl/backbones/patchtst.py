"""PatchTST (Nie, Nguyen, Sinthong and Kalagnanam 2023), with patches that do not overlap."""

import torch
from torch import Tensor, nn
from torch.nn import functional

PATCHES = 21  # at most
HEADS = 2


class PatchTST(nn.Module):
    """The input is (..., features): `length` values, their mask, then whatever else is known."""

    def __init__(
        self,
        length: int,
        features: int,
        outputs: int,
        hidden: int = 16,
        depth: int = 2,
        dropout: float = 0.0,
    ) -> None:
        super().__init__()
        self.length, self.patch = length, max(2, -(-length // PATCHES))
        count, width = -(-length // self.patch), -(-hidden // HEADS) * HEADS
        self.embed = nn.Linear(2 * self.patch, width)
        self.position = nn.Parameter(0.02 * torch.randn(count, width))
        self.layers = nn.Sequential(
            *(
                nn.TransformerEncoderLayer(
                    width, HEADS, 4 * width, dropout, "gelu", batch_first=True, norm_first=True
                )
                for _ in range(depth)
            )
        )
        self.readout = nn.Linear(count * width + features - 2 * length, outputs)

    def forward(self, x: Tensor) -> Tensor:
        values, mask, rest = x.flatten(0, -2).tensor_split([self.length, 2 * self.length], dim=1)
        mean = values.mean(dim=1, keepdim=True)  # the paper's instance normalisation
        both = functional.pad(
            torch.stack([values - mean, mask], dim=1), (-self.length % self.patch, 0)
        )
        patches = both.unflatten(2, (-1, self.patch)).transpose(1, 2).flatten(2)
        codes = self.layers(self.embed(patches) + self.position).flatten(1)
        return (mean + self.readout(torch.cat([codes, rest], dim=1))).unflatten(0, x.shape[:-1])
