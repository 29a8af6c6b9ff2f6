"""What the calendar does to each series: y = seen * factor + offset."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray, windows_of
from datamodules.series.calendar.places import DAY_OF_MONTH, WEEK_SLOTS, places_of
from datamodules.series.clock import Clock

CLOSED = 0.1  # under so small a factor, a row says nothing of the level
KINDS = ("days of the year", "days of the month", "the week by local time")


@dataclass(frozen=True)
class CalendarEffect:
    """On n rows and the horizon after them."""

    factor: Array  # (n + horizon,)
    offset: Array
    horizon: int

    @property
    def closed(self) -> BoolArray:
        return self.factor < CLOSED

    def taken_out(self, y: Array) -> Array:
        rows = len(y)
        return np.where(self.closed[:rows], np.nan, (y - self.offset[:rows]) / self.factor[:rows])

    @property
    def factors(self) -> Array:
        """Return (n + 1, horizon), as `offsets` does: on the forecasts from each origin."""
        return windows_of(self.factor, self.horizon)

    @property
    def offsets(self) -> Array:
        return windows_of(self.offset, self.horizon)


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

    @property
    def has_week(self) -> bool:
        return max(len(self.log_factors), len(self.offsets)) > WEEK_SLOTS

    def kinds(self) -> list[str]:
        table = table_sum([np.abs(self.log_factors), np.abs(self.offsets)])
        parts = zip(KINDS, np.split(table, [DAY_OF_MONTH, WEEK_SLOTS]), strict=True)
        return [kind for kind, effects in parts if effects.any()]

    def at(self, places: IntArray, horizon: int = 1) -> CalendarEffect:
        def summed(table: Array) -> Array:
            if not len(table):
                return np.zeros(len(places))
            return np.append(table, 0.0)[np.minimum(places, len(table))].sum(axis=1, dtype=float)

        return CalendarEffect(np.exp(summed(self.log_factors)), summed(self.offsets), horizon)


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
    # Most series of a panel have the same times.
    latest: dict[tuple[bytes, bool], IntArray] = field(
        default_factory=dict, metadata={"stored": False}
    )

    def effect(self, name: str, times: IntArray, horizon: int) -> CalendarEffect | None:
        shape = self.by_series.get(name, self.pooled)
        if not shape:
            return None
        key = times.tobytes(), shape.has_week
        places = self.latest.get(key)
        if places is None:
            places = places_of(times, self.clock, shape.has_week)
            self.latest.clear()
            self.latest[key] = places
        return shape.at(places, horizon)

    def describe(self) -> str:
        shapes = self.by_series.values() or [self.pooled]
        kinds = {kind for shape in shapes for kind in shape.kinds()}
        return ", ".join(kind for kind in KINDS if kind in kinds)
