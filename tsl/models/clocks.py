"""Members of a stack that run on a slower clock than the data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.series.clock import DAY, UNITS, WEEK, month_of
from datamodules.series.series import Series, ahead
from tsl.models.interface import Job, Model, Run, fit_model

FEWEST_PERIODS = 8
MONTHS = {"month": 1, "quarter": 3, "year": 12}
SPANS = {"day": DAY, "week": WEEK} | {name: n * UNITS["month"] for name, n in MONTHS.items()}


def period_of(times: np.ndarray, period: str) -> np.ndarray:
    if period in MONTHS:
        return month_of(times) // MONTHS[period]
    return (times + 3 * DAY) // WEEK if period == "week" else times // DAY  # weeks start on Monday


def period_means(numbers: np.ndarray, values: np.ndarray, first: int, stop: int) -> np.ndarray:
    return pd.DataFrame(values).groupby(numbers).mean().reindex(range(first, stop)).to_numpy(float)


def forecasts_by_period(predictions: pd.DataFrame, period: str) -> pd.Series:
    """Return each period's mean forecast, from the last cutoff before the period began.

    A period that those forecasts do not cover in full is left out.
    """
    ds, cutoff = (
        predictions[name].to_numpy("datetime64[us]").astype(np.int64) for name in ("ds", "cutoff")
    )
    rows = predictions.assign(period=period_of(ds, period))
    earlier = rows[period_of(cutoff, period) < rows.period]
    latest = earlier[earlier.cutoff == earlier.groupby("period").cutoff.transform("max")].groupby(
        "period"
    )
    whole = latest.size() == rows.groupby("period").ds.nunique().reindex(latest.size().index)
    return latest.forecast.mean()[whole]


@dataclass(frozen=True)
class Coarse:
    """Forecasts each row by its period's mean, as a model of the finished periods expects it."""

    model: Model | None
    period: str
    horizon: int  # in periods

    def finished(self, series: Series, open_rows: Any) -> tuple[Series, int, Any]:
        """Return the periods that these rows finish, the first one's number, and the rows left."""
        numbers = period_of(series.time, self.period)
        first, values, own = numbers[0], np.c_[series.y, series.past], numbers[: len(series)]
        if open_rows is not None:
            own, values = np.r_[open_rows[0], own], np.r_[open_rows[1], values]
            first = own[0] if len(own) else first
        # The period of the latest row stays open until a row of a later one has arrived.
        current = own[-1] if len(own) else first
        means = period_means(own, values, first, current)
        span = np.arange(first, current + self.horizon)
        none = np.zeros((len(span), 0), np.float32)
        train_end = (
            int(numbers[series.train_end] - first)
            if open_rows is None and series.train_end < len(series)
            else len(means)
        )
        coarse = Series(
            series.id,
            means[:, 0],
            pd.DataFrame(means[:, 1:]).ffill().fillna(0).to_numpy(),
            span,
            none,
            none,
            train_end,
            len(means),
        )
        return coarse, int(first), (own[own == current], values[own == current])

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        assert self.model is not None
        inner, open_rows = zip(*(state or (None, None) for state in states), strict=True)
        parts = [self.finished(one, rows) for one, rows in zip(series, open_rows, strict=True)]
        runs = self.model.run([part[0] for part in parts], inner)
        results = []
        for one, before, (_, first, left), (paths, state) in zip(
            series, open_rows, parts, runs, strict=True
        ):
            numbers = period_of(one.time, self.period) - first
            origin = np.r_[0, numbers[: len(one)]]  # the periods that are over at each position
            steps = np.clip(ahead(numbers, one.horizon) - origin[:, None], 0, self.horizon - 1)
            paths = np.array(paths)
            if before is None:
                paths[0] = one.y[0]  # no period is over yet
            results.append((paths[origin[:, None], steps], (state, left)))
        return results

    def describe(self) -> str:
        return f"{self.model and self.model.describe()}, on means by {self.period}"


def fit_coarse(job: Job, period: str) -> Coarse:
    clock = job.panel.schema.clock
    if period not in SPANS or not clock.dated or SPANS[period] <= clock.step:
        raise InputError(
            f'A member cannot run on "@{period}" with this data ({clock.describe()}); '
            f"it needs dates and a slower clock among {', '.join(SPANS)}."
        )
    shell = Coarse(None, period, 2 + 2 * job.settings.horizon * clock.step // SPANS[period])
    series = tuple(shell.finished(one, None)[0] for one in job.panel.series)
    for one in series:
        if one.train_end < max(FEWEST_PERIODS, shell.horizon + 2):
            raise InputError(
                f'By {period}, "{one.id}" is too short, with {one.train_end} training values; add '
                f"rows, or drop @{period} from --members."
            )
    seasons = (12 // MONTHS[period],) if period in ("month", "quarter") else ()
    schema = replace(job.panel.schema, future=(), holidays=None)
    panel = replace(job.panel, schema=schema, series=series, seasons=seasons)
    settings = replace(job.settings, horizon=shell.horizon)
    inner = Job(panel, settings, previous=job.previous and job.previous.model)
    return replace(shell, model=fit_model(inner))
