"""What the calendar does to each series: y = seen * factor + offset."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.series.calendar.places import DAY_OF_MONTH, WEEK_SLOTS, places_of
from datamodules.series.clock import Clock
from datamodules.series.rows import Rows

CLOSED = 0.1  # under so small a factor, a row says nothing of the level
KINDS = ("days of the year", "days of the month", "the week by local time")


@dataclass(frozen=True)
class CalendarEffect:
    """On some steps."""

    factor: Array
    offset: Array

    @property
    def closed(self) -> BoolArray:
        return self.factor < CLOSED

    def at(self, steps: BoolArray | slice) -> "CalendarEffect":
        return CalendarEffect(self.factor[steps], self.offset[steps])

    def within(self, outer: "CalendarEffect") -> "CalendarEffect":
        """Return both together, where the `outer` one is taken out first."""
        return CalendarEffect(self.factor * outer.factor, self.offset * outer.factor + outer.offset)

    def taken_out(self, y: Array) -> Array:
        return np.where(self.closed, np.nan, (y - self.offset) / self.factor)


@dataclass(frozen=True)
class Shape:
    """One series' effects by place. A row has the sum over its places. An empty table is zero."""

    log_factors: Array = field(default_factory=lambda: np.zeros(0, np.float32))
    offsets: Array = field(default_factory=lambda: np.zeros(0, np.float32))

    @classmethod
    def of(cls, table: Array, multiplies: bool) -> "Shape":
        if not table.any():
            return cls()
        compact = table.astype(np.float32)
        return cls(log_factors=compact) if multiplies else cls(offsets=compact)

    def __bool__(self) -> bool:
        return bool(len(self.log_factors) or len(self.offsets))

    def __add__(self, other: "Shape") -> "Shape":
        return Shape(
            table_sum([self.log_factors, other.log_factors]),
            table_sum([self.offsets, other.offsets]),
        )

    def kinds(self) -> list[str]:
        table = table_sum([np.abs(self.log_factors), np.abs(self.offsets)])
        parts = zip(KINDS, np.split(table, [DAY_OF_MONTH, WEEK_SLOTS]), strict=True)
        return [kind for kind, effects in parts if effects.any()]

    def at(self, places: IntArray) -> CalendarEffect:
        def summed(table: Array) -> Array:
            if not len(table):
                return np.zeros(len(places))
            return np.append(table, 0.0)[np.minimum(places, len(table))].sum(axis=1, dtype=float)

        return CalendarEffect(np.exp(summed(self.log_factors)), summed(self.offsets))


def table_sum(tables: Sequence[Array]) -> Array:
    total = np.zeros(max(map(len, tables)), np.float32)
    for table in tables:
        total[: len(table)] += table
    return total


@dataclass(frozen=True)
class CalendarShapes:
    clock: Clock
    by_series: dict[str, Shape]
    pooled: Shape  # for a series that comes later

    @cached_property
    def shapes(self) -> list[Shape]:
        """No shape, the pooled one, and those that series have of their own."""
        return [Shape(), self.pooled, *filter(None, self.by_series.values())]

    @cached_property
    def numbers(self) -> dict[str, int]:
        """Each fitted series' place among the `shapes`."""
        own = [name for name, shape in self.by_series.items() if shape]
        return dict.fromkeys(self.by_series, 0) | {name: 2 + k for k, name in enumerate(own)}

    @cached_property
    def tables(self) -> Array:
        """(2, shapes, places + 1): the log factors and the offsets, with 0 in the last place."""
        width = max(max(len(shape.log_factors), len(shape.offsets)) for shape in self.shapes)
        tables = np.zeros((2, len(self.shapes), width + 1), np.float32)
        for number, shape in enumerate(self.shapes):
            tables[0, number, : len(shape.log_factors)] = shape.log_factors
            tables[1, number, : len(shape.offsets)] = shape.offsets
        return tables

    def effect(self, panel: Rows) -> CalendarEffect | None:
        """Return the effect on every step, or None if these series have no shape."""
        numbers = np.array([self.numbers.get(name, 1) for name in panel.ids], int)
        if not any(self.shapes[number] for number in np.unique(numbers).tolist()):
            return None
        time_rows, times = pd.factorize(panel.time)
        # Series share most of their times, and in a large panel their shape too.
        rows, pairs = pd.factorize(panel.steps.each(numbers) * len(times) + time_rows)
        shapes, time_rows = np.divmod(pairs, len(times))
        log_factors, offsets = self.tables
        width = log_factors.shape[1]
        places = places_of(times, self.clock, with_week=width > WEEK_SLOTS + 1)
        cells = shapes[:, None] * width + np.minimum(places, width - 1)[time_rows]
        factor = np.exp(log_factors.take(cells).sum(axis=1, dtype=float))
        return CalendarEffect(factor[rows], offsets.take(cells).sum(axis=1, dtype=float)[rows])

    def describe(self) -> str:
        shapes = self.by_series.values() or [self.pooled]
        kinds = {kind for shape in shapes for kind in shape.kinds()}
        return ", ".join(kind for kind in KINDS if kind in kinds)
