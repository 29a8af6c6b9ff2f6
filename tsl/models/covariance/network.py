"""An LSTM or BiLSTM that reads past covariance matrices and forecasts the next ones."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from datamodules.numerics.arrays import Array
from tsl.models.covariance.reconstruction import covariance_of

CONTEXT = 6  # past matrices that the network reads


def matrices(points: Array, windows: Sequence[int]) -> Array:
    """Return the upper triangles of each window's covariance at the last of (N, T, d) points."""
    upper = np.triu_indices(points.shape[2])
    return np.concatenate(
        [covariance_of(points[:, -w:])[:, upper[0], upper[1]] for w in windows], axis=1
    )


def inputs_and_base(history: Array, windows: Sequence[int], context: int) -> tuple[Array, Array]:
    """Return the past matrices, and the next ones as they would be if the last point repeated."""
    stops = range(history.shape[1] - context + 1, history.shape[1] + 1)
    past = np.stack([matrices(history[:, :stop], windows) for stop in stops], axis=1)
    base = matrices(np.concatenate([history, history[:, -1:]], axis=1), windows)
    return np.concatenate([past, past - base[:, None]], axis=2), base


def unpacked(triangles: Array, variables: int) -> list[Array]:
    upper = np.triu_indices(variables)
    parts = triangles.reshape(len(triangles), -1, len(upper[0])).swapaxes(0, 1)
    full = np.zeros((*parts.shape[:2], variables, variables))
    full[..., upper[0], upper[1]] = full[..., upper[1], upper[0]] = parts
    return list(full)


class MatrixForecaster(nn.Module):
    """Forecasts how the next matrices differ from the base. Both directions see the past only."""

    input_scale: Tensor
    output_scale: Tensor

    def __init__(self, entries: int, hidden: int, bidirectional: bool) -> None:
        super().__init__()
        self.lstm = nn.LSTM(2 * entries, hidden, batch_first=True, bidirectional=bidirectional)
        self.readout = nn.Linear(hidden * (1 + bidirectional), entries)
        nn.init.zeros_(self.readout.weight)
        nn.init.zeros_(self.readout.bias)
        self.register_buffer("input_scale", torch.ones(2 * entries))
        self.register_buffer("output_scale", torch.ones(entries))

    def forward(self, past: Tensor) -> Tensor:
        with torch.autocast(past.device.type, enabled=False):  # the eigenvectors need the digits
            _, (last, _) = self.lstm(torch.asinh(past / self.input_scale))
            return self.readout(last.transpose(0, 1).flatten(1)) * self.output_scale
