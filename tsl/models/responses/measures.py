"""The scales on which effects may add up. The one that fits the series best is used."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from datamodules.numerics.arrays import Array, interpolated
from datamodules.series.calendar.shapes import CalendarEffect
from datamodules.series.rows import Rows
from tsl.models.effects import LARGEST_LOG
from tsl.models.logarithms import in_logs

LEVEL_ROWS = 24  # two years of months
SMALLEST_FACTOR = 0.01


class Measure(ABC):
    @abstractmethod
    def measured(self, history: Rows) -> Array:
        """Return (rows,): the values on this scale."""

    @abstractmethod
    def slopes(self, history: Rows) -> Array:
        """Return (rows,): what one unit of this scale is in the series' own."""

    @abstractmethod
    def effect(self, total: Array) -> CalendarEffect:
        """Return what the summed terms do to the series."""

    def units(self, history: Rows) -> Array:
        """Return (series,): what a coefficient is multiplied by, before `effect` gets the sum."""
        return np.ones(len(history))


@dataclass(frozen=True)
class Logarithms(Measure):
    """Effects multiply each other."""

    def measured(self, history: Rows) -> Array:
        return in_logs(history).y

    def slopes(self, history: Rows) -> Array:
        return history.y

    def effect(self, total: Array) -> CalendarEffect:
        return CalendarEffect(np.exp(total.clip(-LARGEST_LOG, LARGEST_LOG)), np.zeros(len(total)))


@dataclass(frozen=True)
class Shares(Measure):
    """Effects are shares of the level that add up: two lost days cost a month twice as much."""

    def measured(self, history: Rows) -> Array:
        return history.y / self.slopes(history)

    def slopes(self, history: Rows) -> Array:
        series = history.spans.split(history.y)
        levels = np.concatenate([uniform_filter1d(interpolated(y), LEVEL_ROWS) for y in series])
        return np.where(levels > 0, levels, np.nan)

    def effect(self, total: Array) -> CalendarEffect:
        return CalendarEffect(np.maximum(1 + total, SMALLEST_FACTOR), np.zeros(len(total)))


@dataclass(frozen=True)
class Moves(Measure):
    """Effects add the same at any level. Series are compared in their usual moves."""

    def measured(self, history: Rows) -> Array:
        return history.y / self.slopes(history)

    def slopes(self, history: Rows) -> Array:
        return history.spans.each(self.units(history))

    def effect(self, total: Array) -> CalendarEffect:
        return CalendarEffect(np.ones(len(total)), total)

    def units(self, history: Rows) -> Array:
        return history.usual_moves()
