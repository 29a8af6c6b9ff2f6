"""The schema puts rows on the clock and encodes them, at fitting and ever after."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.options import DataOptions
from datamodules.reading.layout import Layout, covariate_key
from datamodules.reading.order import same_as_next
from datamodules.series.clock import Clock
from datamodules.series.covariates import Encoding, calendar_cycles, calendar_features, encoded
from datamodules.series.holidays import Holidays
from datamodules.series.series import Series, filled_forward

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

    def over(self, earlier: "Rows") -> "Rows":
        """Return these rows and the earlier ones in time order; a time given again is replaced."""
        merged = self.then(earlier[~np.isin(earlier.time, self.time)])
        return merged[merged.time.argsort()]


@dataclass(frozen=True)
class Edge:
    """Where a series stands: its last observed row, and the rows given for times after it."""

    last: Rows
    pending: Rows
    steps_known: int  # how many steps ahead have all their future covariates
    recent: tuple[np.ndarray, ...] = ()  # the latest times and values, to notice revisions


@dataclass(frozen=True)
class Schema:
    layout: Layout
    clock: Clock
    past: tuple[Encoding, ...]
    future: tuple[Encoding, ...]
    cycles: tuple[tuple[int, int], ...]
    horizon: int
    holidays: Holidays | None = None

    @property
    def form(self) -> tuple[object, ...]:
        """Return what a model depends on, apart from the covariates' scales."""
        columns = [(e.categories, e.compass, e.low == e.high) for e in self.past + self.future]
        return columns, self.cycles, self.holidays

    def rows_by_series(self, frame: pd.DataFrame) -> Iterator[tuple[str, Rows]]:
        times, y = self.clock.encode(frame.ds), frame.y.to_numpy(float)
        rows = Rows(times, y, encoded(self.past, frame), encoded(self.future, frame))
        starts = np.flatnonzero(np.r_[True, ~same_as_next(frame.unique_id), True])
        names = frame.unique_id.iloc[starts[:-1]]
        for name, start, stop in zip(names, starts[:-1], starts[1:], strict=True):
            yield str(name), rows[start:stop]

    def series(self, name: str, rows: Rows, edge: Edge | None = None) -> tuple[Series, Edge]:
        """Put rows on the clock. They follow `edge`, or else begin with an observation."""
        lead = 0 if edge is None else 1
        if edge is not None:
            rows = edge.last.then(rows)
        last = np.flatnonzero(~np.isnan(rows.y))[-1]
        grid, places = self.clock.filled(rows.time)
        stop = places[last] + 1
        extra = np.arange(1, max(0, stop + self.horizon - len(grid)) + 1)
        time = np.r_[grid, self.clock.shifted(grid[-1:], extra)][: stop + self.horizon]

        def on_grid(values: np.ndarray, length: int) -> np.ndarray:
            spread = np.full((length, *values.shape[1:]), np.nan, values.dtype)
            spread[places[places < length]] = values[places < length]
            return spread

        future = on_grid(rows.future, len(time))
        known = int(np.cumprod(~np.isnan(future[stop:]).any(axis=1)).sum())
        past, future = filled_forward(on_grid(rows.past, stop)), filled_forward(future)
        expected = time
        if self.clock.closures or self.clock.irregular:
            # A holiday is not known the day before, so features describe the day expected then.
            expected = np.r_[time[:1], self.clock.shifted(time[:-1], np.ones(1, np.int64))]
        calendar = calendar_features(self.clock, self.cycles, expected)
        drivers = (
            np.c_[future, self.holidays.features(self.clock, time)] if self.holidays else future
        )
        series = Series(name, on_grid(rows.y, stop), past, time, drivers, calendar)
        recent = (time[:stop], series.y)
        if edge is not None and edge.recent:
            recent = (np.r_[edge.recent[0][:-1], recent[0]], np.r_[edge.recent[1][:-1], recent[1]])
        end = slice(stop - 1, stop)
        newest = Rows(*(values[end].copy() for values in (time, series.y, past, future)))
        pending = rows[np.arange(last + 1, len(rows.y))]
        kept = tuple(part[-RECENT_ROWS:].copy() for part in recent)
        return series.rows(lead, stop), Edge(newest, pending, known, kept)


def fit_schema(
    frame: pd.DataFrame, layout: Layout, clock: Clock, options: DataOptions, tested: bool
) -> Schema:
    """Return the schema of a sorted frame. If it is to be `tested`, the test rows have no say."""
    times, observed = clock.encode(frame.ds), frame.y.notna().to_numpy()
    starts = np.flatnonzero(np.r_[True, ~same_as_next(frame.unique_id), True])
    known, training, span = np.zeros(len(frame), bool), np.zeros(len(frame), bool), 0
    for start, stop in zip(starts[:-1], starts[1:], strict=True):
        own = times[start : start + np.flatnonzero(observed[start:stop])[-1] + 1]
        grid, places = clock.filled(own)
        train_end, known_end = split_of(len(grid), options, tested)
        training[start : start + len(own)] = places < train_end
        known[start : start + len(own)] = places < known_end
        span = max(span, int(grid[train_end - 1] - grid[0]))

    def encodings(names: tuple[str, ...]) -> tuple[Encoding, ...]:
        columns = {name: frame[covariate_key(name)] for name in names}
        return tuple(
            Encoding.fit(name, c[known & observed], c[training & observed])
            for name, c in columns.items()
        )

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
    )


def split_of(rows: int, options: DataOptions, tested: bool) -> tuple[int, int]:
    """Return where validation begins and ends. With no test, the test's rows validate."""
    train_end, test = options.split_points(rows)
    return (train_end, test) if tested or test == rows else (test, rows)
