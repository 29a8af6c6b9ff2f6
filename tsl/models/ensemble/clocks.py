"""Members of a stack that run on a slower clock than the data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, IntArray, Objects, filled_forward, windows_of
from datamodules.numerics.stacked import Stacked, objects
from datamodules.series.clock import DAY, UNITS, WEEK
from datamodules.series.panel import Panel
from datamodules.series.periods import MONTHS, period_of
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.uncertainty.forecast import Forecast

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
class CoarseState(Stacked):
    inner: Stacked
    still_open: Objects  # an `OpenPeriod`, or None before the first row


@dataclass(frozen=True)
class Coarse(Model):
    """Forecasts each row by its period's mean, as a model of the finished periods expects it."""

    model: Model
    period: str
    horizon: int  # in periods

    def start(self, panel: Rows) -> CoarseState:
        return CoarseState(self.model.start(panel), np.full(len(panel), None, object))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, CoarseState)
        parts = [
            averaged(series, before, self.period, self.horizon)
            for series, before in zip(panel, state.still_open, strict=True)
        ]
        means = Rows.of(part.series for part in parts)
        forecast, inner = self.model.run(means, state.inner, Request(means.origins_from(0)))
        points = []
        for number, by_period in enumerate(means.origins.split(forecast.point)):
            series = panel[number]
            if state.still_open[number] is None:
                by_period[0] = series.y[0]  # no period is over yet
            by_row = self.by_row(series, by_period, first_period=parts[number].series.time[0])
            points.append(by_row[request.origins.at(number)])
        after = CoarseState(inner, objects(part.still_open for part in parts))
        return Output(Forecast(request.origins, np.concatenate(points)), after)

    def by_row(self, series: Series, by_period: Array, first_period: int) -> Array:
        numbers = period_of(series.time, self.period) - first_period
        finished = np.r_[0, numbers[: len(series)]][:, None]  # the periods over at each origin
        steps = np.clip(windows_of(numbers, series.horizon) - finished, 0, self.horizon - 1)
        return by_period[finished, steps]

    def describe(self) -> str:
        return f"{self.model.describe()}, on means by {self.period}"


@dataclass(frozen=True)
class OnSlowerClock(Estimator):
    inner: Estimator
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

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Coarse:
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
            series=Rows.of(averaged(s, None, period, horizon).series for s in panel.series),
            set_aside=panel.set_aside[:0],
            seasons=(12 // MONTHS[period],) if period in ("month", "quarter") else (),
        )
