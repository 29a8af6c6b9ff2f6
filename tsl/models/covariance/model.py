"""The covariance forecaster as a `Model`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from datamodules.series.series import Series, after_tail, ahead
from tsl.models.covariance.network import (
    CONTEXT,
    MatrixForecaster,
    inputs_and_base,
    unpacked,
)
from tsl.models.covariance.reconstruction import reconstruct
from tsl.models.interface import Run

MOST_NUMBERS = 20_000_000  # in the training set, and in a block of histories


def points_of(series: Series, scale: tuple[float, float]) -> np.ndarray:
    return np.c_[(series.y - scale[0]) / scale[1], series.past]


@dataclass(frozen=True)
class Covariance:
    windows: tuple[int, ...]
    hidden: int
    bidirectional: bool
    weights: dict[str, np.ndarray]
    scales: dict[str, tuple[float, float]]

    @cached_property
    def network(self) -> MatrixForecaster:
        with torch.random.fork_rng(devices=[]):
            network = MatrixForecaster(
                len(self.weights["output_scale"]), self.hidden, self.bidirectional
            )
        network.load_state_dict(
            {name: torch.from_numpy(value) for name, value in self.weights.items()}
        )
        return network.double().eval()  # the choice between mirror images must not hang on rounding

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        size, runs = max(self.windows) + CONTEXT, []
        for one, state in zip(series, states, strict=True):
            mean, deviation = self.scales[one.id]
            points = after_tail(state, points_of(one, (mean, deviation)), size)
            histories = ahead(points, size).swapaxes(1, 2)
            blocks = np.array_split(histories, 1 + histories.size * points.shape[1] // MOST_NUMBERS)
            paths = np.concatenate([self.iterate(block, one.horizon) for block in blocks])
            runs.append((mean + deviation * paths, points[-size:].copy()))
        return runs

    @torch.inference_mode()
    def iterate(self, history: np.ndarray, horizon: int) -> np.ndarray:
        paths = []
        for _ in range(horizon):
            past, base = inputs_and_base(history, self.windows)
            forecast = unpacked(
                base + self.network(torch.from_numpy(past)).numpy(), history.shape[2]
            )
            point = reconstruct(history, forecast, self.windows)
            history = np.concatenate([history[:, 1:], point[:, None]], axis=1)
            paths.append(point[:, 0])
        return np.stack(paths, axis=1)

    def adopt(self, series: Sequence[Series]) -> "Covariance":
        return replace(self, scales=self.scales | {one.id: one.spread() for one in series})

    def describe(self) -> str:
        windows = ", ".join(map(str, self.windows))
        return f"{'Bi' * self.bidirectional}LSTM on covariance matrices over windows of {windows}"
