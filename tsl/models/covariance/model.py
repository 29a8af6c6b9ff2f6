"""The covariance forecaster as a `Model`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from datamodules.numerics.arrays import Array, IntArray, windows_of
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from datamodules.series.split import Units
from tsl.compute.threads import SEEDING
from tsl.models.covariance.network import CONTEXT, MatrixForecaster, inputs_and_base, unpacked
from tsl.models.covariance.reconstruction import reconstruct
from tsl.models.one_by_one import Filtered, OneByOne, OwnParameters
from tsl.models.recent import RecentRows, after_recent

MOST_NUMBERS = 20_000_000  # in the training set, and in a block of histories


def variables_of(series: Series, units: Units) -> Array:
    return np.c_[(series.y - units.mean) / units.deviation, series.past]


@dataclass(frozen=True)
class Covariance(OneByOne[RecentRows], OwnParameters[Units]):
    windows: tuple[int, ...]
    hidden: int
    bidirectional: bool
    weights: dict[str, Array]
    units: dict[str, Units]
    context: int = CONTEXT

    @cached_property
    def network(self) -> MatrixForecaster:
        entries = len(self.weights["output_scale"])
        with SEEDING, torch.random.fork_rng(devices=[]):
            network = MatrixForecaster(entries, self.hidden, self.bidirectional)
        network.load_state_dict({k: torch.from_numpy(v) for k, v in self.weights.items()})
        return network.double().eval()  # the choice between mirror images must not hang on rounding

    def run_one(
        self, series: Series, state: RecentRows | None, origins: IntArray
    ) -> Filtered[RecentRows]:
        units = self.units[series.id]
        reach = max(self.windows) + self.context
        rows = after_recent(state, variables_of(series, units), reach)
        histories = windows_of(rows, reach).swapaxes(1, 2)
        numbers = len(origins) * reach * rows.shape[1] ** 2
        blocks = np.array_split(origins, 1 + numbers // MOST_NUMBERS)
        parts = [self.iterate(histories[at], series.horizon) for at in blocks if len(at)]
        points = np.concatenate([np.empty((0, series.horizon)), *parts])
        return Filtered(units.mean + units.deviation * points, RecentRows.last(rows, reach))

    @torch.inference_mode()
    def iterate(self, history: Array, horizon: int) -> Array:
        points = []
        for _ in range(horizon):
            past, base = inputs_and_base(history, self.windows, self.context)
            change = self.network(torch.from_numpy(past)).numpy()
            row = reconstruct(history, unpacked(base + change, history.shape[2]), self.windows)
            history = np.concatenate([history[:, 1:], row[:, None]], axis=1)
            points.append(row[:, 0])
        return np.stack(points, axis=1)

    def own(self, name: str) -> Units:
        return self.units[name]

    def with_own(self, by_id: dict[str, Units]) -> "Covariance":
        return replace(self, units=by_id)

    def own_of_new(self, panel: Rows) -> dict[str, Units]:
        return {series.id: Units.of(series) for series in panel}

    def describe(self) -> str:
        network = "BiLSTM" if self.bidirectional else "LSTM"
        windows = ", ".join(map(str, self.windows))
        return f"{network} on covariance matrices over windows of {windows}"
