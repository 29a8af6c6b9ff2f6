"""`--model linear`: one ridge regression for all series, from a window less its mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from datamodules.batches.normalisation import seasonal_unit
from datamodules.numerics.arrays import Array, IntArray, best_lag, filled_by_season, windows_of
from datamodules.numerics.ridge import ridge_path
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.seasons import window_length
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.effects import BesideEffects
from tsl.models.interface import Estimator, FitContext, Model
from tsl.models.one_by_one import Filtered, ModelState, OneByOne, OwnParameters
from tsl.settings import Settings

PENALTIES = 10.0 ** np.arange(-4, 1.1, 0.5)  # per row, against the inputs' mean square
MOST_WINDOWS = 100_000
BLOCK = 4_096  # windows in memory while learning
FORECAST_BLOCK = 8 * BLOCK
FEW_INPUTS = 200  # up to here, each step ahead is solved on all the rows that it has
FEW_COMPLETE = 0.2  # beyond, only windows with every target count, if they are this share
LARGE_WINDOW = 4  # in units; one that strays further from its mean counts for less


@dataclass(frozen=True)
class Scale:
    unit: float
    lag: int  # a missing value is filled from this many rows back


def scales_of(panel: Sequence[Series], split: Split, period: int) -> dict[str, Scale]:
    scales = {}
    for series in panel:
        y = split.training(series).y
        unit = seasonal_unit(y, period, split.usual_move(series))
        scales[series.id] = Scale(unit, best_lag(y, period))
    return scales


@dataclass(frozen=True)
class LinearState(ModelState):
    y: Array  # the last window, filled
    past: Array  # (1, past columns)


class Inputs(NamedTuple):
    table: Array  # (origins, inputs)
    mean: Array  # (origins, 1): of each window
    state: LinearState


class Examples(NamedTuple):
    table: Array
    targets: Array  # NaN where they are not known

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        table = np.concatenate([part.table for part in parts])
        return cls(table, np.concatenate([part.targets for part in parts]))


@dataclass(frozen=True)
class Linear(OneByOne[LinearState], OwnParameters[Scale]):
    length: int
    period: int
    penalty: float
    weights: Array  # (inputs, horizon)
    scales: dict[str, Scale]

    def inputs(self, series: Series, state: LinearState | None, origins: IntArray) -> Inputs:
        scale = self.scales[series.id]
        state = state or LinearState(np.empty(0), np.zeros((1, series.past.shape[1])))
        y = filled_by_season(np.r_[state.y, series.y], scale.lag)
        # Before its start a series is taken to have repeated its first season, or its first value.
        before_start = np.arange(len(state.y) - self.length, 0)
        padding = y[np.minimum(before_start % scale.lag, len(y) - 1)]
        windows = windows_of(np.r_[padding, y], self.length)[origins]
        rows_seen = origins + len(state.y)
        unseen = rows_seen < scale.lag  # but not before that season has been seen
        windows[unseen] = y[np.maximum(rows_seen[unseen] - 1, 0), None]
        mean = windows.mean(axis=1, keepdims=True)
        past = np.r_[state.past, series.past]
        table = np.c_[(windows - mean) / scale.unit, past[origins], series.calendar[origins]]
        return Inputs(table, mean, LinearState(y[-self.length :].copy(), past[-1:].copy()))

    def run_one(
        self, series: Series, state: LinearState | None, origins: IntArray
    ) -> Filtered[LinearState]:
        points = []
        for block in np.array_split(origins, 1 + len(origins) // FORECAST_BLOCK):
            table, mean, after = self.inputs(series, state, block)
            points.append(mean + self.scales[series.id].unit * (table @ self.weights))
        return Filtered(np.concatenate(points), after)

    def own(self, name: str) -> Scale:
        return self.scales[name]

    def with_own(self, by_id: dict[str, Scale]) -> "Linear":
        return replace(self, scales=by_id)

    def own_of_new(self, panel: Rows) -> dict[str, Scale]:
        return scales_of(panel, Split.all_training(panel), self.period)

    def describe(self) -> str:
        return f"a linear map of the last {self.length} values"


def examples(
    model: Linear, panel: Sequence[Series], split: Split, training: bool
) -> Iterator[Examples]:
    """Yield blocks of windows, from the training rows or from those held out."""
    stride = 1 + sum(map(len, panel)) // MOST_WINDOWS
    if np.gcd(stride, model.period) > 1:  # which would see only some phases of the season
        stride += 1
    block: list[Examples] = []
    size = 0
    for series in panel:
        first = split.training_rows(series)
        if training:
            series = split.training(series)
            first = min(model.length, len(series) // 3) or 1
        origins = np.arange(first, len(series), stride)
        table, mean, _ = model.inputs(series, None, origins)
        targets = (series.targets()[origins] - mean) / model.scales[series.id].unit
        block.append(Examples(table, targets))
        size += len(origins)
        if size > BLOCK:
            yield Examples.joined(block)
            block = []
            size = 0
    if block:
        yield Examples.joined(block)


def normal_equations(table: Array, targets: Array) -> tuple[Array, Array]:
    """Return X'X, for each step or one for all, and X'y (inputs, horizon)."""
    known = ~np.isnan(targets)
    complete = known.all(axis=1)
    gram = (table[complete].T @ table[complete])[None]
    if table.shape[1] > FEW_INPUTS:
        if complete.mean() >= FEW_COMPLETE:
            return gram, table[complete].T @ targets[complete]
        # One matrix for all steps, as if each step's known targets were a sample of them all.
        shares = np.maximum(known.mean(axis=0), 1 / len(known))
        return (table.T @ table)[None], table.T @ np.nan_to_num(targets) / shares
    further_rows = (table[known_at_step & ~complete] for known_at_step in known.T)
    gram = gram + np.stack([rows.T @ rows for rows in further_rows])
    return gram, table.T @ np.nan_to_num(targets)


def solutions(model: Linear, panel: Sequence[Series], split: Split, penalties: Array) -> Array:
    """Return (penalties, inputs, horizon)."""
    gram = cross = np.zeros(1)
    for table, targets in examples(model, panel, split, training=True):
        mean_square = np.mean(table[:, : model.length] ** 2, axis=1, keepdims=True)
        weight = 1 / np.sqrt(1 + mean_square / LARGE_WINDOW**2)
        block_gram, block_cross = normal_equations(table * weight, targets * weight)
        gram = gram + block_gram
        cross = cross + block_cross
    size = np.trace(gram[0]) / len(cross) + 1e-9
    return ridge_path(gram, cross.T[..., None], penalties * size)[..., 0].mT


class LinearEstimator(Estimator):
    def fit(self, panel: Panel, split: Split, context: FitContext) -> Linear:
        rows = max(map(split.training_rows, panel.series))
        length = window_length(panel.horizon, panel.seasons or (panel.period,), rows // 2)
        period = panel.period if panel.period <= length else 1
        model = Linear(length, period, 0.0, np.empty(0), scales_of(panel.series, split, period))
        tried = solutions(model, panel.series, split, PENALTIES)
        losses = np.zeros(len(PENALTIES))
        for table, targets in examples(model, panel.series, split, training=False):
            losses += [np.nansum(np.abs(targets - table @ weights)) for weights in tried]
        best = int(losses.argmin())
        return replace(model, penalty=float(PENALTIES[best]), weights=tried[best])

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Linear:
        assert isinstance(model, Linear)
        rescaled = model.with_own(model.own_of_new(panel.series))
        split = Split.all_training(panel.series)
        (weights,) = solutions(rescaled, panel.series, split, np.array([model.penalty]))
        return replace(rescaled, weights=weights)


def estimator(settings: Settings) -> Estimator:
    return BesideEffects(LinearEstimator())
