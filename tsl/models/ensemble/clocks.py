"""Members of a stack that run on a slower clock than the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, IntArray, filled_forward, windows_of
from datamodules.series.clock import DAY, UNITS, WEEK
from datamodules.series.panel import Panel
from datamodules.series.periods import MONTHS, period_of
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.interface import (
    Estimator,
    FitContext,
    Forecast,
    Model,
    ModelState,
    Output,
    Request,
)

FEWEST_PERIODS = 8
SPANS = {"day": DAY, "week": WEEK} | {name: n * UNITS["month"] for name, n in MONTHS.items()}


def forecasts_by_period(predictions: pd.DataFrame, period: str) -> pd.Series:
    """Return each period's mean forecast, from the last cutoff before the period began.

    A period that those forecasts do not cover in full is left out.
    """

    def numbers(column: str) -> IntArray:
        return period_of(predictions[column].to_numpy("datetime64[us]").astype(np.int64), period)

    rows = predictions.assign(period=numbers("ds"))
    earlier = rows[numbers("cutoff") < rows.period]
    is_latest = earlier.cutoff == earlier.groupby("period").cutoff.transform("max")
    latest = earlier[is_latest].groupby("period")
    lengths = rows.groupby("period").ds.nunique().reindex(latest.size().index)
    return latest.forecast.mean()[latest.size() == lengths]


@dataclass(frozen=True)
class OpenPeriod:
    """The rows of the latest period, which stays open until a row of a later one has arrived."""

    numbers: IntArray
    values: Array  # (rows, 1 + past columns)


class Averaged(NamedTuple):
    series: Series  # the means of the finished periods, whose numbers are its times
    still_open: OpenPeriod


def averaged(series: Series, before: OpenPeriod | None, period: str, horizon: int) -> Averaged:
    numbers = period_of(series.time[: len(series)], period)
    values = np.c_[series.y, series.past]
    if before:
        numbers = np.r_[before.numbers, numbers]
        values = np.r_[before.values, values]
    first, current = numbers[0], numbers[-1]
    by_period = pd.DataFrame(values).groupby(numbers).mean()
    means = by_period.reindex(range(first, current)).to_numpy(float)
    time = np.arange(first, current + horizon)
    nothing = np.zeros((len(time), 0), np.float32)
    past = filled_forward(means[:, 1:])
    coarse = Series(series.id, means[:, 0], past, time, nothing, nothing, series.past_columns)
    return Averaged(coarse, OpenPeriod(numbers[numbers == current], values[numbers == current]))


@dataclass(frozen=True)
class CoarseState(ModelState):
    inner: ModelState
    still_open: OpenPeriod


@dataclass(frozen=True)
class Coarse(Model[CoarseState]):
    """Forecasts each row by its period's mean, as a model of the finished periods expects it."""

    model: Model[ModelState]
    period: str
    horizon: int  # in periods

    def run(
        self, panel: Sequence[Series], states: Sequence[CoarseState | None], request: Request
    ) -> list[Output[CoarseState]]:
        parts = [
            averaged(series, state.still_open if state else None, self.period, self.horizon)
            for series, state in zip(panel, states, strict=True)
        ]
        inner_states = [state.inner if state else None for state in states]
        inner = self.model.run([part.series for part in parts], inner_states, Request())
        outputs = []
        for series, state, part, output in zip(panel, states, parts, inner, strict=True):
            by_period = np.array(output.forecast.point)
            if state is None:
                by_period[0] = series.y[0]  # no period is over yet
            points = self.by_row(series, by_period, first_period=part.series.time[0])
            forecast = Forecast.picked(request.origins_of(series), points)
            outputs.append(Output(forecast, CoarseState(output.state, part.still_open)))
        return outputs

    def by_row(self, series: Series, by_period: Array, first_period: int) -> Array:
        numbers = period_of(series.time, self.period) - first_period
        finished = np.r_[0, numbers[: len(series)]][:, None]  # the periods over at each origin
        steps = np.clip(windows_of(numbers, series.horizon) - finished, 0, self.horizon - 1)
        return by_period[finished, steps]

    def describe(self) -> str:
        return f"{self.model.describe()}, on means by {self.period}"


@dataclass(frozen=True)
class OnSlowerClock(Estimator[CoarseState]):
    inner: Estimator[ModelState]
    period: str

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Coarse:
        coarse = self.coarse_panel(panel)
        starts = {}
        for series, means in zip(panel.series, coarse.series, strict=True):
            first_held_out = period_of(series.time, self.period)[split.training_rows(series)]
            rows = min(int(first_held_out - means.time[0]), len(means))
            if rows < max(FEWEST_PERIODS, coarse.horizon + 2):
                raise InputError(
                    f'By {self.period}, "{series.id}" is too short, with {rows} training values; '
                    f"add rows, or drop @{self.period} from --members."
                )
            starts[series.id] = rows
        coarse_split = replace(Split.all_training(coarse.series), validation_start=starts)
        return Coarse(self.inner.fit(coarse, coarse_split, context), self.period, coarse.horizon)

    def refit(self, model: Model[CoarseState], panel: Panel, context: FitContext) -> Coarse:
        assert isinstance(model, Coarse)
        return replace(
            model, model=self.inner.refit(model.model, self.coarse_panel(panel), context)
        )

    def coarse_panel(self, panel: Panel) -> Panel:
        clock = panel.schema.clock
        period = self.period
        if period not in SPANS or not clock.dated or SPANS[period] <= clock.step:
            raise InputError(
                f'A member cannot run on "@{period}" with this data ({clock.describe()}); '
                f"it needs dates and a slower clock among {', '.join(SPANS)}."
            )
        # The open period, the one that a forecast ends in, and room for periods of unequal length.
        horizon = 2 + 2 * panel.horizon * clock.step // SPANS[period]
        return replace(
            panel,
            schema=replace(panel.schema, future=(), holidays=None, horizon=horizon),
            series=tuple(averaged(series, None, period, horizon).series for series in panel.series),
            seasons=(12 // MONTHS[period],) if period in ("month", "quarter") else (),
        )
