"""The schema puts rows on the clock and encodes them, at fitting and ever after."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.options import DataOptions
from datamodules.reading.layout import Layout, covariate_key
from datamodules.series.clock import Clock
from datamodules.series.covariates import Encoding, calendar_cycles, calendar_features, encoded
from datamodules.series.series import Series, filled_forward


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


@dataclass(frozen=True)
class Schema:
    layout: Layout
    clock: Clock
    past: tuple[Encoding, ...]
    future: tuple[Encoding, ...]
    cycles: tuple[tuple[int, int], ...]
    horizon: int

    def rows_by_series(self, frame: pd.DataFrame) -> Iterator[tuple[str, Rows]]:
        times, y = self.clock.encode(frame.ds), frame.y.to_numpy(float)
        rows = Rows(times, y, encoded(self.past, frame), encoded(self.future, frame))
        ids = frame.unique_id.to_numpy(object)
        starts = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1], True])
        for start, stop in zip(starts[:-1], starts[1:], strict=True):
            yield str(ids[start]), rows[start:stop]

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
        series = Series(name, on_grid(rows.y, stop), past, time, future, calendar)
        end = slice(stop - 1, stop)
        newest = Rows(*(values[end].copy() for values in (time, series.y, past, future)))
        return series.rows(lead, stop), Edge(newest, rows[np.arange(last + 1, len(rows.y))], known)


def fit_schema(frame: pd.DataFrame, layout: Layout, clock: Clock, options: DataOptions) -> Schema:
    times = pd.Series(clock.encode(frame.ds)).where(frame.y.notna()).groupby(frame.unique_id)
    share = options.split_points(10**9)[0] / 10**9
    cycles = calendar_cycles(clock, int(share * (times.max() - times.min()).max()))
    training = frame.iloc[:0]
    if layout.covariates:
        observed = frame[frame.y.notna()].groupby("unique_id").y
        training = frame.loc[
            observed.obj.index[observed.cumcount() + 1 <= share * observed.transform("size")]
        ]

    def encodings(names: tuple[str, ...]) -> tuple[Encoding, ...]:
        return tuple(Encoding.fit(name, training[covariate_key(name)]) for name in names)

    past, future = encodings(layout.past), encodings(layout.future)
    return Schema(layout, clock, past, future, cycles if options.calendar else (), options.horizon)
