"""Many series as flat arrays. A `Series` is a view of one of them.

There are three kinds of place, and each has its `Spans`. A series of n *rows* has n + 1 *origins*,
and n + horizon *steps*: its rows, and then the rows that its last origin forecasts.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, overload

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, Objects, windows_of
from datamodules.numerics.by_series import first_nonzero, rms_moves
from datamodules.numerics.spans import Spans, interleaved, marked_rows
from datamodules.numerics.stacked import Ragged, objects
from datamodules.series.series import Column, Series

Origins = Ragged[IntArray]  # some of each series' origins, rising; origin j comes before row j


@dataclass(frozen=True, eq=False)
class Rows(Sequence[Series]):
    ids: Objects  # (series,)
    lengths: IntArray
    horizon: int
    y: Array  # (rows,), NaN where missing
    past: Array  # (rows, past columns), gaps filled forward
    time: IntArray  # (steps,)
    future: Array  # (steps, future columns), gaps filled forward
    calendar: Array  # (distinct times, calendar features), since series share most of their times
    calendar_row: IntArray  # (steps,)
    static: Array  # (series, static columns)
    past_columns: tuple[Column, ...] = ()
    future_columns: tuple[Column, ...] = ()
    heeds_holidays: bool = True  # false to ask what the steps would be without any

    @classmethod
    def of(cls, panel: Iterable[Series]) -> "Rows":
        """Gather one series or more."""
        if isinstance(panel, Rows):
            return panel
        every = list(panel)
        calendar = np.concatenate([series.calendar for series in every])
        return cls(
            ids=objects(series.id for series in every),
            lengths=np.array([len(series) for series in every]),
            horizon=every[0].horizon,
            y=np.concatenate([series.y for series in every]),
            past=np.concatenate([series.past for series in every]),
            time=np.concatenate([series.time for series in every]),
            future=np.concatenate([series.future for series in every]),
            calendar=calendar,
            calendar_row=np.arange(len(calendar)),
            static=np.stack([series.static for series in every]),
            past_columns=every[0].past_columns,
            future_columns=every[0].future_columns,
        )

    def __len__(self) -> int:
        return len(self.lengths)

    @overload
    def __getitem__(self, which: int | np.integer) -> Series: ...

    @overload
    def __getitem__(self, which: slice) -> "Rows": ...

    def __getitem__(self, which: int | np.integer | slice) -> "Series | Rows":
        if isinstance(which, slice):
            return self.take(np.arange(len(self))[which])
        rows = slice(self.spans.starts[which], self.spans.stops[which])
        steps = slice(self.steps.starts[which], self.steps.stops[which])
        return Series(
            id=self.ids[which],
            y=self.y[rows],
            past=self.past[rows],
            time=self.time[steps],
            future=self.future[steps],
            calendar=self.calendar_of(self.calendar_row[steps]),
            past_columns=self.past_columns,
            future_columns=self.future_columns,
            static=self.static[which],
        )

    def calendar_of(self, rows: IntArray) -> Array:
        """Return a view where the rows follow each other, as they nearly always do."""
        first = int(rows[0])
        in_a_row = rows[-1] - first == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
        return self.calendar[first : first + len(rows)] if in_a_row else self.calendar[rows]

    def __iter__(self) -> Iterator[Series]:
        return iter(self.views)

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def views(self) -> list[Series]:
        return [self[number] for number in range(len(self))]

    @cached_property
    def spans(self) -> Spans:
        return Spans(self.lengths)

    @cached_property
    def origins(self) -> Spans:
        return self.spans.widened(1)

    @cached_property
    def steps(self) -> Spans:
        return self.spans.widened(self.horizon)

    @property
    def values(self) -> Ragged[Array]:
        return Ragged(self.lengths, self.y)

    @cached_property
    def is_row(self) -> BoolArray:
        """Marks the steps that are rows."""
        return self.steps.between(0, self.lengths)

    def on_rows(self, by_step: np.ndarray) -> np.ndarray:
        return marked_rows(by_step, self.is_row)

    def before_rows(self, by_origin: np.ndarray) -> np.ndarray:
        """Leave out each series' last origin."""
        return by_origin[self.origins.between(0, self.lengths)]

    def covariates(self) -> Array:
        """Return (rows, columns): the past covariates, then the future ones."""
        return np.hstack([self.past, self.on_rows(self.future)])

    def usual_moves(self) -> Array:
        return first_nonzero(rms_moves(self.values), 1.0)

    def with_values(self, y: Array) -> "Rows":
        return replace(self, y=y)

    def masked(self, rows: BoolArray) -> "Rows":
        return self.with_values(np.where(rows, np.nan, self.y)) if rows.any() else self

    def without_holidays(self) -> "Rows":
        columns = tuple(column for column in self.future_columns if column.kind != "holiday")
        # Holidays come after the user's own covariates, so a view will do.
        return replace(self, future=self.future[:, : len(columns)], future_columns=columns)

    def take(self, series: IntArray) -> "Rows":
        if len(series) == len(self) and (np.diff(series) > 0).all():
            return self
        rows = self.spans.rows_of(series)
        steps = self.steps.rows_of(series)
        return replace(
            self,
            ids=self.ids[series],
            lengths=self.lengths[series],
            y=self.y[rows],
            past=self.past.take(rows, axis=0),
            time=self.time[steps],
            future=self.future.take(steps, axis=0),
            calendar_row=self.calendar_row[steps],
            static=self.static[series],
        )

    def between(self, first: IntArray | int, stop: IntArray) -> "Rows":
        """Return these rows of each series, with the horizon after them."""
        if not np.any(first) and (stop == self.lengths).all():
            return self
        rows = self.spans.between(first, stop)
        steps = self.steps.between(first, stop + self.horizon)
        return replace(
            self,
            lengths=stop - first,
            y=self.y[rows],
            past=marked_rows(self.past, rows),
            time=self.time[steps],
            future=marked_rows(self.future, steps),
            calendar_row=self.calendar_row[steps],
        )

    def beside(self, others: "Rows") -> "Rows":
        """Return these series, and then the others."""
        if not (self and others):
            return self or others
        names = "ids lengths y past time future calendar static".split()
        both: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(others, n)]) for n in names
        }
        calendar_row = np.r_[self.calendar_row, len(self.calendar) + others.calendar_row]
        return replace(self, calendar_row=calendar_row, **both)

    def origins_from(self, first: IntArray | int, stride: int = 1) -> Origins:
        """With a `stride`, only origins that have a row to be scored on are returned."""
        stop = self.lengths + (stride == 1)
        chosen = Spans(np.maximum(-(-(stop - first) // stride), 0))
        firsts = np.broadcast_to(first, len(self))
        return Ragged(chosen.lengths, chosen.each(firsts) + stride * chosen.place)

    def latest_origins(self, rows: int) -> Origins:
        """Return the present, and the origins of so many rows before it."""
        return self.origins_from(np.maximum(self.lengths - rows, 0))

    def no_origins(self) -> Origins:
        return Ragged.empty(len(self), self.lengths)

    def origin_numbers(self, origins: Origins) -> IntArray:
        """Return their places in an array that has every origin."""
        return origins.spans.each(self.origins.starts) + origins.values

    def first_times(self, origins: Origins) -> IntArray:
        """Return the time of the first step that each origin forecasts."""
        return self.time[origins.spans.each(self.steps.starts) + origins.values]

    def ahead(self, by_step: np.ndarray, origins: Origins) -> np.ndarray:
        """Return (origins, horizon): the values on the steps that each origin forecasts."""
        if not origins.spans.total:
            return np.empty((0, self.horizon), by_step.dtype)
        first_steps = origins.spans.each(self.steps.starts) + origins.values
        return windows_of(by_step, self.horizon)[first_steps]

    def targets(self, origins: Origins) -> Array:
        """Return (origins, horizon), with NaN past a series' end."""
        unknown = np.full(len(self) * self.horizon, np.nan)
        return self.ahead(interleaved(self.is_row, unknown, self.y), origins)

    def by_row(self, origins: Origins, values: Array) -> Array:
        """Put each origin's value on the row after it, and NaN on the other rows."""
        has_row = origins.values < origins.spans.each(self.lengths)
        rows = origins.spans.each(self.spans.starts) + origins.values
        spread = np.full((len(self.y), *values.shape[1:]), np.nan)
        spread[rows[has_row]] = values[has_row]
        return spread
