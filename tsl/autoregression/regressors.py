"""What the online head knows at each origin, from a bounded stretch of the rows before it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.indexers import BaseIndexer

from datamodules.numerics.arrays import Array, IntArray
from tsl.autoregression.feeds import Corrections, Feed, Memory

LONGEST_PERIOD = 400  # bounds the rows that are remembered
SCALE_QUANTILE = 0.7  # of the errors' sizes: near their deviation, and deaf to wild ones
WEEK = 7  # seasons; those of hours are days


@dataclass(frozen=True)
class Design:
    """Which regressors there are. It is stored with a head, whose sums depend on it.

    The columns: 1; the forecast's move from the last value; the latest errors; running means of
    the errors; their recent correlation times the last; the forecast against the recent level;
    then, with a season, the errors and values whole seasons back.
    """

    period: int
    order: int
    pace: int = 1  # on a clock finer than an hour, so many rows age the memories as one does
    seasons_back: tuple[int, ...] = ()
    scale_rows: int = 128  # that give the errors' usual size
    mean_rows: tuple[int, ...] = (16, 64)  # powers of two
    largest: float = 6.0  # errors count up to this many times their usual size

    @classmethod
    def of(cls, period: int, order: int, pace: int) -> "Design":
        if not 1 < period <= LONGEST_PERIOD:
            return cls(period, order, pace)
        short = period <= 48 * pace
        return cls(period, order, pace, (1, 2, 3, WEEK, 2 * WEEK) if short else (1, 2))

    @property
    def lags(self) -> int:
        return max(self.order, 2)

    @property
    def memory_rows(self) -> int:
        """Return the rows before an origin that its regressors, and their scales, depend on."""
        scale_rows = self.scale_rows * self.pace
        seasonal_rows = (max(self.seasons_back, default=0) + 1) * self.period
        return max(scale_rows, seasonal_rows) + scale_rows

    def columns(self, kind: str, count: int) -> IntArray:
        """Return which of `count` regressors an expert of this kind uses."""
        if kind == "ar":  # a bias and the latest errors: the paper's head
            return np.r_[0, 2 + np.arange(self.order)].astype(int)
        if kind == "few":  # a bias, the forecast's move and two errors
            return np.arange(4)
        return np.arange(count)


class WithinSeries(BaseIndexer):
    """Rolling windows over series laid end to end. Grouping them first takes far longer."""

    series_start: IntArray

    def get_window_bounds(
        self,
        num_values: int = 0,
        min_periods: int | None = None,
        center: bool | None = None,
        closed: str | None = None,
        step: int | None = None,
    ) -> tuple[IntArray, IntArray]:
        ends = np.arange(1, num_values + 1)
        return np.maximum(ends - self.window_size, self.series_start), ends


class History:
    """The rows of all series end to end, each after its memory.

    One empty row stands before each series, for all that lies earlier.
    """

    def __init__(self, feeds: Sequence[Feed], memories: Sequence[Memory]) -> None:
        times = []
        values = []
        errors = []
        for feed, memory in zip(feeds, memories, strict=True):
            times += [feed.time[:1], memory.time, feed.time[1:]]
            values += [np.full(1, np.nan), memory.y, feed.y]
            errors += [np.full(1, np.nan), memory.errors, np.full(len(feed.y), np.nan)]
        self.time = np.concatenate(times)
        self.y = np.concatenate(values)
        self.errors = np.concatenate(errors)
        new_rows = np.array([len(feed.y) for feed in feeds])
        lengths = 1 + np.array([len(memory.y) for memory in memories]) + new_rows
        self.ends = lengths.cumsum()
        self.starts = self.ends - lengths
        self.first_new = self.ends - new_rows


class Forecasts:
    """The forecasts of all series as flat arrays: those that waited, then the fresh ones."""

    def __init__(self, feeds: Sequence[Feed], memories: Sequence[Memory], rows: History) -> None:
        parts = [part for pair in zip(memories, feeds, strict=True) for part in pair]
        counts = [len(part.lead) for part in parts]
        self.series = np.repeat(np.arange(len(parts)) // 2, counts)
        self.fresh = np.repeat([isinstance(part, Feed) for part in parts], counts)
        self.origin = rows.first_new[self.series] + np.concatenate([p.origin for p in parts])
        self.lead = np.concatenate([part.lead for part in parts])
        self.value = np.concatenate([part.forecast for part in parts])
        self.target = self.origin + self.lead - 1
        self.due = self.target < rows.ends[self.series]  # its row has come
        waited = np.concatenate([memory.advice for memory in memories])
        self.advice = np.zeros((len(self.lead), waited.shape[1]))
        self.advice[~self.fresh] = waited

    def latest_of_each_row(self) -> IntArray:
        given = np.flatnonzero(self.due & ~np.isnan(self.value))
        given = given[np.lexsort((self.lead[given], self.target[given]))]
        return given[np.diff(self.target[given], prepend=-1) != 0]

    def by_series(self, chosen: IntArray, series: int) -> list[IntArray]:
        return np.split(chosen, np.searchsorted(self.series[chosen], np.arange(1, series)))


class Regressors:
    """The regressors of any of these forecasts. Arrays by origin have one more entry than rows."""

    def __init__(self, feeds: Sequence[Feed], memories: Sequence[Memory], design: Design) -> None:
        self.design = design
        self.names = [feed.name for feed in feeds]
        self.rows = rows = History(feeds, memories)
        self.forecasts = forecasts = Forecasts(feeds, memories, rows)
        latest = forecasts.latest_of_each_row()
        targets = forecasts.target[latest]
        rows.errors[targets] = rows.y[targets] - forecasts.value[latest]

        self.series_start = np.repeat(rows.starts, rows.ends - rows.starts)
        sizes = self.usual_sizes()
        self.scale = np.r_[np.nan, sizes]
        self.tame = np.nan_to_num(rows.errors.clip(-design.largest * sizes, design.largest * sizes))
        spans = [count * design.pace for count in design.mean_rows]
        self.means = [self.running_sum(self.tame, span) / span for span in spans]
        self.correlation = self.recent_correlation(design.mean_rows[-1])
        self.level = self.recent_level(design.mean_rows[0])
        self.usable = (self.scale[forecasts.origin] > 0) & ~np.isnan(forecasts.value)

    def usual_sizes(self) -> Array:
        errors = self.rows.errors
        sizes = pd.Series(np.where(errors != 0, np.abs(errors), np.nan))  # zeros say nothing of it
        window = self.design.scale_rows * self.design.pace
        within_series = WithinSeries(window_size=window, series_start=self.series_start)
        return sizes.rolling(within_series, min_periods=3).quantile(SCALE_QUANTILE).to_numpy()

    def running_sum(self, values: Array, rows: int) -> Array:
        """Sum the rows before each origin by halves: a cumulative sum forgets no wild value."""
        rows_so_far = np.arange(len(values)) + 1 - self.series_start
        sums = np.append(0.0, values)
        for half in (2**power for power in range(rows.bit_length() - 1)):
            sums[1 + half :] += np.where(rows_so_far[half:] > half, sums[1:-half], 0)
        return sums

    def recent_correlation(self, rows: int) -> Array:
        products = self.running_sum(self.tame * np.roll(self.tame, 1), rows)
        return products / (self.running_sum(self.tame**2, rows) + 1e-300)

    def recent_level(self, rows: int) -> Array:
        counts = self.running_sum((~np.isnan(self.rows.y)).astype(float), rows)
        totals = self.running_sum(np.nan_to_num(self.rows.y), rows)
        return totals / np.where(counts > 0, counts, np.nan)

    def table(self, chosen: IntArray) -> Array:
        """Return the regressors of these forecasts, then their errors, in units of the scale."""
        forecasts = self.forecasts
        y = self.rows.y
        origin = forecasts.origin[chosen]
        forecast = forecasts.value[chosen]
        start = self.rows.starts[forecasts.series[chosen]]
        scale = self.scale[origin]
        lags = range(1, self.design.lags + 1)
        latest = [self.tame[np.maximum(origin - lag, start)] for lag in lags]
        columns = [scale, forecast - y[origin - 1], *latest]
        columns += [mean[origin] for mean in self.means]
        columns += [self.correlation[origin] * latest[0], forecast - self.level[origin]]
        if self.design.seasons_back:
            columns += self.seasonal_columns(chosen, start)
        target = np.minimum(forecasts.target[chosen], len(y) - 1)
        columns.append(np.where(forecasts.due[chosen], y[target], np.nan) - forecast)
        table = np.stack(columns, axis=1) / scale[:, None]
        limit = self.design.largest * np.sqrt(forecasts.lead[chosen])[:, None]
        np.clip(table, -limit, limit, out=table)
        regressors = table[:, :-1]
        regressors[np.isnan(regressors)] = 0
        return table

    def seasonal_columns(self, chosen: IntArray, start: IntArray) -> list[Array]:
        period = self.design.period
        target = self.forecasts.target[chosen]

        def seasons_before(values: Array, seasons: IntArray) -> Array:
            return values[np.maximum(target - seasons * period, start)]

        nearest = -(-self.forecasts.lead[chosen] // period)  # the first season that is known
        nearest_week = -(-nearest // WEEK) * WEEK  # a week counts from the target
        back = {
            count: nearest + count - 1 if count < WEEK else nearest_week + count - WEEK
            for count in self.design.seasons_back
        }
        columns = [seasons_before(self.tame, seasons) for seasons in back.values()]
        forecast = self.forecasts.value[chosen]
        columns += [
            forecast - seasons_before(self.rows.y, back[k]) for k in (1, 2, WEEK) if k in back
        ]
        last_row = self.forecasts.origin[chosen] - 1
        columns.append(self.tame[np.maximum(last_row - period, start)])
        count = max(back)
        columns.append(
            np.mean([seasons_before(self.tame, nearest + k) for k in range(count)], axis=0)
        )
        return columns

    def corrections(self, shifts: Array, with_regressors: bool) -> list[Corrections]:
        """Return the answers to each feed, from the shifts of all forecasts."""
        forecasts = self.forecasts
        table = self.table(np.arange(len(shifts)))[:, 1:-1] if with_regressors else None
        parts = forecasts.by_series(np.flatnonzero(forecasts.fresh), len(self.names))
        return [
            Corrections(
                shift=shifts[part],
                scale=self.scale[forecasts.origin[part]],
                regressors=np.empty((len(part), 0)) if table is None else table[part],
            )
            for part in parts
        ]

    def memories(self) -> list[Memory]:
        """Forecasts made after the last row are not kept: they come again with the next rows."""
        rows = self.rows
        forecasts = self.forecasts
        waiting = np.flatnonzero(~forecasts.due & (forecasts.origin < rows.ends[forecasts.series]))
        parts = forecasts.by_series(waiting, len(self.names))
        memories = []
        for start, end, part in zip(rows.starts, rows.ends, parts, strict=True):
            earliest = forecasts.origin[part].min(initial=end) - self.design.memory_rows
            kept = slice(max(start + 1, earliest), end)
            memories.append(
                Memory(
                    time=rows.time[kept].copy(),
                    y=rows.y[kept].copy(),
                    errors=rows.errors[kept].copy(),
                    origin=forecasts.origin[part] - end,
                    lead=forecasts.lead[part],
                    forecast=forecasts.value[part],
                    advice=forecasts.advice[part],
                )
            )
        return memories
