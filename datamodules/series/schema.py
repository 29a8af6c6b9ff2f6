"""The schema puts rows on the clock and encodes them, at fitting and ever after."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, IntArray, filled_forward, is_among
from datamodules.options import DataOptions
from datamodules.reading.layout import Layout, covariate_key
from datamodules.reading.order import same_as_next
from datamodules.series.clock import Clock
from datamodules.series.covariates import Encoding, calendar_cycles, calendar_features, encoded
from datamodules.series.holidays import Holidays
from datamodules.series.series import Column, Series

RECENT_ROWS = 100


@dataclass(frozen=True)
class Rows:
    """Encoded rows of one series as they were given: with gaps, and NaN where unknown."""

    time: np.ndarray
    y: np.ndarray
    past: np.ndarray
    future: np.ndarray

    def __getitem__(self, which: slice | np.ndarray) -> "Rows":
        return Rows(self.time[which], self.y[which], self.past[which], self.future[which])

    def then(self, later: "Rows") -> "Rows":
        return Rows(
            *map(np.concatenate, zip(vars(self).values(), vars(later).values(), strict=True))
        )

    def completed_by(self, earlier: "Rows") -> "Rows":
        """Fill blank future covariates with those that were given for the same times."""
        if not len(earlier.time):
            return self
        _, here, there = np.intersect1d(self.time, earlier.time, return_indices=True)
        given = np.full_like(self.future, np.nan)
        given[here] = earlier.future[there]
        return replace(self, future=np.where(np.isnan(self.future), given, self.future))

    def over(self, earlier: "Rows") -> "Rows":
        """Return these rows and the earlier ones in time order; a time given again is replaced."""
        if not len(earlier.time):
            return self
        merged = self.then(earlier[~is_among(earlier.time, self.time)])
        return merged[merged.time.argsort()]


@dataclass(frozen=True)
class Observations:
    """Times of a series in order, and its values at them."""

    time: IntArray
    y: Array

    @classmethod
    def of(cls, series: Series) -> "Observations":
        return cls(series.time[: len(series)], series.y)

    def then(self, later: "Observations") -> "Observations":
        """Return both together. From their first time on, the later ones count."""
        kept = np.searchsorted(self.time, later.time[0]) if len(later.time) else len(self.time)
        time = np.concatenate([self.time[:kept], later.time])
        return Observations(time, np.concatenate([self.y[:kept], later.y]))

    def latest(self, rows: int) -> "Observations":
        return Observations(self.time[-rows:].copy(), self.y[-rows:].copy())

    def at(self, times: IntArray) -> Array:
        """Return the values at these times, NaN where there is no such row."""
        places = np.minimum(np.searchsorted(self.time, times), len(self.time) - 1)
        return np.where(self.time[places] == times, self.y[places], np.nan)


@dataclass(frozen=True)
class Edge:
    """Where a series stands: its last observed row, and the rows given for times after it."""

    last: Rows
    pending: Rows
    steps_known: int  # how many steps ahead have been given future covariates
    recent: Observations  # the latest rows, to notice revisions


@dataclass(frozen=True)
class Schema:
    layout: Layout
    clock: Clock
    past: tuple[Encoding, ...]
    future: tuple[Encoding, ...]
    cycles: tuple[tuple[int, int], ...]
    horizon: int
    holidays: Holidays | None = None
    static: tuple[Encoding, ...] = ()  # in `Rows`, their columns follow the past ones

    @property
    def form(self) -> tuple[object, ...]:
        """Return what a model depends on, apart from the covariates' scales."""
        columns = [
            (e.categories, e.compass, e.low == e.high)
            for e in self.past + self.future + self.static
        ]
        return columns, self.cycles, self.holidays

    @cached_property
    def past_columns(self) -> tuple[Column, ...]:
        return tuple(column for encoding in self.past for column in encoding.columns)

    @cached_property
    def future_columns(self) -> tuple[Column, ...]:
        columns = tuple(column for encoding in self.future for column in encoding.columns)
        return columns + self.holidays.columns if self.holidays else columns

    def rows_by_series(self, frame: pd.DataFrame) -> Iterator[tuple[str, Rows]]:
        times, y = self.clock.encode(frame.ds), frame.y.to_numpy(float)
        rows = Rows(times, y, encoded(self.past + self.static, frame), encoded(self.future, frame))
        starts = np.flatnonzero(np.r_[True, ~same_as_next(frame.unique_id), True])
        names = frame.unique_id.iloc[starts[:-1]]
        for name, start, stop in zip(names, starts[:-1], starts[1:], strict=True):
            yield str(name), rows[start:stop]

    def series(
        self, name: str, rows: Rows, edge: Edge | None = None, missing: int = 0
    ) -> tuple[Series, Edge]:
        """Put rows on the clock. They follow `edge`, or else begin with an observation.

        The series ends so many `missing` rows after its last observation.
        """
        if edge is not None:
            rows = edge.last.then(rows)
        last_observed = np.flatnonzero(~np.isnan(rows.y))[-1]
        grid, places = self.clock.filled(rows.time)
        length = places[last_observed] + 1 + missing
        time = self.extended(grid, length + self.horizon)
        y = on_grid(rows.y, places, length)
        past = filled_forward(on_grid(rows.past, places, length))
        given_future = on_grid(rows.future, places, len(time))
        future = filled_forward(given_future)
        drivers = (
            np.c_[future, self.holidays.features(self.clock, time)] if self.holidays else future
        )
        width = len(self.past_columns)
        series = Series(
            id=name,
            y=y,
            past=past[:, :width].copy() if self.static else past,
            time=time,
            future=drivers,
            calendar=self.calendar(time),
            past_columns=self.past_columns,
            future_columns=self.future_columns,
            static=past[-1, width:].copy(),
        )
        last_row = slice(length - 1, length)
        recent = Observations.of(series)
        new_edge = Edge(
            last=Rows(*(values[last_row].copy() for values in (time, y, past, future))),
            pending=rows[np.arange(last_observed + 1, len(rows.y))],
            steps_known=self.steps_known(given_future[length:], len(grid) - length),
            recent=(edge.recent.then(recent) if edge else recent).latest(RECENT_ROWS),
        )
        return series.rows(0 if edge is None else 1, length), new_edge

    def steps_known(self, covariates: Array, rows_given: int) -> int:
        """Blank cells are borne, but not a horizon that has nothing else."""
        if not covariates.shape[1]:
            return self.horizon
        return 0 if np.isnan(covariates).all() else min(int(rows_given), self.horizon)

    def extended(self, times: IntArray, length: int) -> IntArray:
        """Return `length` times: these, and the clock's next ones if they are too few."""
        steps = np.arange(1, max(0, length - len(times)) + 1)
        return np.concatenate([times[:length], self.clock.shifted(times[-1:], steps)])

    def calendar(self, times: IntArray) -> Array:
        if self.clock.closures or self.clock.irregular:
            # A holiday is not known the day before, so features describe the day expected then.
            times = np.r_[times[:1], self.clock.shifted(times[:-1], np.ones(1, np.int64))]
        return calendar_features(self.clock, self.cycles, times)


def on_grid(values: Array, places: IntArray, length: int) -> Array:
    """Return `length` rows with the values at their places, and NaN between them."""
    spread = np.full((length, *values.shape[1:]), np.nan, values.dtype)
    inside = places < length
    spread[places[inside]] = values[inside]
    return spread


def fit_schema(
    frame: pd.DataFrame, layout: Layout, clock: Clock, options: DataOptions, tested: bool
) -> Schema:
    """Return the schema of a sorted frame. If it is to be `tested`, the test rows have no say."""
    times, observed = clock.encode(frame.ds), frame.y.notna().to_numpy()
    starts = np.flatnonzero(np.r_[True, ~same_as_next(frame.unique_id), True])
    known = np.zeros(len(frame), bool)
    training = np.zeros(len(frame), bool)
    span = 0
    for start, stop in zip(starts[:-1], starts[1:], strict=True):
        series_times = times[start : start + np.flatnonzero(observed[start:stop])[-1] + 1]
        grid, places = clock.filled(series_times)
        train_end, known_end = split_of(len(grid), options, tested)
        training[start : start + len(series_times)] = places < train_end
        known[start : start + len(series_times)] = places < known_end
        span = max(span, int(grid[train_end - 1] - grid[0]))

    def encodings(names: tuple[str, ...]) -> tuple[Encoding, ...]:
        columns = {name: frame[covariate_key(name)] for name in names}
        return tuple(
            Encoding.fit(name, c[known & observed], c[training & observed])
            for name, c in columns.items()
        )

    check_static(frame, layout.static)
    cycles = calendar_cycles(clock, span) if options.calendar else ()
    holidays = Holidays.fit(options.holidays, clock, times[known]) if options.holidays else None
    return Schema(
        layout,
        clock,
        encodings(layout.past),
        encodings(layout.future),
        cycles,
        options.horizon,
        holidays,
        encodings(layout.static),
    )


def check_static(frame: pd.DataFrame, names: tuple[str, ...]) -> None:
    for name in names:
        values = frame[covariate_key(name)].groupby(frame.unique_id, observed=True).nunique()
        if values.max() > 1:
            raise InputError(
                f'"{name}" changes within the series "{values.idxmax()}", so it is not static; '
                "name it with --past or --future."
            )


def split_of(rows: int, options: DataOptions, tested: bool) -> tuple[int, int]:
    """Return where validation begins and ends. With no test, the test's rows validate."""
    train_end, test = options.split_points(rows)
    return (train_end, test) if tested or test == rows else (test, rows)
