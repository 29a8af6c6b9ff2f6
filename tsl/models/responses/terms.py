"""The terms that a response is made of. Each gives some columns of a regression, step by step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, IntArray, windows_of
from datamodules.series.clock import DAY, Clock, DayRange
from datamodules.series.holidays import Holidays, years_of
from datamodules.series.rows import Rows

REMEMBERED = 32  # rows of the covariates; no lag reaches further
FORESEEN = 8  # and no lead
HOUR = DAY // 24
SMALLEST_SHARE = 1e-4  # of its mean, at which a number is held before its logarithm is taken


def hats(knots: tuple[int, ...]) -> Array:
    """Return (offsets, inner knots), for every offset from the first knot to the last.

    Their weighted sums are the broken lines that are zero at both ends.

    >>> hats((0, 1, 3)).T
    array([[0. , 1. , 0.5, 0. ]])
    """
    offsets = np.arange(knots[0], knots[-1] + 1)
    return np.column_stack([np.interp(offsets, knots, peak) for peak in np.eye(len(knots))[1:-1]])


@dataclass(frozen=True)
class Steps:
    """The steps of some series, and all that a term may ask of them."""

    rows: Rows
    before: Array  # (series, REMEMBERED, columns): the covariates of the rows before these
    clock: Clock
    holidays: Holidays | None

    @cached_property
    def times(self) -> tuple[IntArray, IntArray]:
        """Each step's place among the distinct times, and those."""
        return pd.factorize(self.rows.time)

    @cached_property
    def days(self) -> DayRange:
        """Those that each distinct time stands for."""
        return self.clock.days_covered(self.times[1])

    def summed(self, by_day: Array, first_day: int) -> Array:
        """Return (steps, columns): the sums over each step's days."""
        running = np.r_[np.zeros((1, by_day.shape[1])), by_day.cumsum(axis=0)]
        sums = running[self.days.last + 1 - first_day] - running[self.days.first - first_day]
        return sums.astype(np.float32)[self.times[0]]


class Term(ABC):
    @abstractmethod
    def columns(self, steps: Steps) -> Array:
        """Return (steps, columns)."""


@dataclass(frozen=True)
class OwnRow(Term):
    """Some encoded covariates as they are, which is how the models see them."""

    places: tuple[int, ...]

    def columns(self, steps: Steps) -> Array:
        return steps.rows.future[:, self.places]


@dataclass(frozen=True)
class Source:
    """One encoded covariate. If its logarithm is taken, its effect is a power: an elasticity."""

    column: int
    variation: float = 0.0  # its deviation over its mean, if the logarithm is taken

    def measured(self, scores: Array) -> Array:
        if not self.variation:
            return scores
        return np.log(np.maximum(1 + self.variation * scores, SMALLEST_SHARE)) / self.variation


@dataclass(frozen=True)
class Lags(Term):
    """A covariate acts on the rows so many later, or earlier. Past the horizon it stands still."""

    source: Source
    knots: tuple[int, ...]

    def columns(self, steps: Steps) -> Array:
        spans = steps.rows.steps
        scores = steps.rows.future[:, self.source.column]
        earlier = spans.after(steps.before[..., self.source.column], scores)
        padded = spans.widened(REMEMBERED + FORESEEN)
        held = np.minimum(padded.place, padded.each(spans.lengths + REMEMBERED - 1))
        values = earlier[padded.each(spans.widened(REMEMBERED).starts) + held]
        weights = hats(self.knots)[::-1].astype(np.float32)
        firsts = spans.each(padded.starts) + spans.place + REMEMBERED - self.knots[-1]
        return windows_of(self.source.measured(values), len(weights))[firsts] @ weights


@dataclass(frozen=True)
class ByHour(Term):
    """A flag or a holiday acts differently at each hour of these weekdays."""

    column: int
    off: float  # the column's value while it does not act
    weekdays: tuple[int, ...]  # 0 is Monday

    def columns(self, steps: Steps) -> Array:
        places, times = steps.times
        local = steps.clock.local(times)
        on_those_days = np.isin((local // DAY + 3) % 7, self.weekdays)
        hours = (local[:, None] % DAY // HOUR == np.arange(24)) & on_those_days[:, None]
        return hours[places] * (steps.rows.future[:, self.column, None] - np.float32(self.off))


@dataclass(frozen=True)
class AroundHoliday(Term):
    """A holiday acts on the days so many after its first, or before. A row adds up its days."""

    place: int  # among the holidays' names
    knots: tuple[int, ...]

    def columns(self, steps: Steps) -> Array:
        assert steps.holidays is not None
        shape = hats(self.knots)
        first = int(steps.days.first.min()) - len(shape)
        last = int(steps.days.last.max()) + len(shape)
        by_day = np.zeros((last + 1 - first, shape.shape[1]))
        years = years_of(np.array([first - self.knots[-1], last - self.knots[0]]))
        for start in steps.holidays.first_days(self.place, years) + self.knots[0] - first:
            if steps.rows.heeds_holidays and 0 <= start <= len(by_day) - len(shape):
                by_day[start : start + len(shape)] += shape
        return steps.summed(by_day, first)


@dataclass(frozen=True)
class DayCounts(Term):
    """A month or a quarter has so many days of each kind."""

    kinds: tuple[tuple[int, ...], ...]  # each has some weekdays, with 0 for Monday

    def columns(self, steps: Steps) -> Array:
        first = int(steps.days.first.min())
        weekdays = (np.arange(first, steps.days.last.max() + 1) + 3) % 7
        return steps.summed(np.column_stack([np.isin(weekdays, k) for k in self.kinds]), first)
