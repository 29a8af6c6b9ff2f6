"""What the online head is given of one series, and what it remembers of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray

NEVER = -(2**62)  # a time before all others


@dataclass(frozen=True)
class Feed:
    """New rows of a series, and forecasts made around them."""

    name: str
    time: IntArray  # (n + 1,): of the row before, then of each row
    y: Array  # (n,), NaN where missing
    origin: IntArray  # for each forecast, how many of these rows it knew
    lead: IntArray  # 1 for the next row
    forecast: Array

    def between(self, begin: int, end: int | None) -> tuple["Feed", IntArray]:
        """Return the rows after the time `begin` and up to `end`, and the forecasts among them.

        The forecasts from the last origin belong to the part that has no `end`.
        """
        times = self.time[1:]
        first = np.searchsorted(times, begin, side="right")
        stop = len(times) if end is None else np.searchsorted(times, end, side="right")
        inside = self.origin >= first
        if end is not None:
            inside &= self.origin < stop
        chosen = np.flatnonzero(inside)
        part = Feed(
            self.name,
            self.time[first : stop + 1],
            self.y[first:stop],
            self.origin[chosen] - first,
            self.lead[chosen],
            self.forecast[chosen],
        )
        return part, chosen


@dataclass(frozen=True)
class Memory:
    """A series' latest rows, and the forecasts that still wait for theirs."""

    time: IntArray
    y: Array
    errors: Array  # of the last forecast that was made of each row
    origin: IntArray  # counted from the end of the rows, so 0 or less
    lead: IntArray
    forecast: Array
    advice: Array  # (forecasts, advisers + 1): each adviser's correction, then their mixture

    @classmethod
    def empty(cls, advisers: int) -> "Memory":
        real = np.empty(0)
        whole = np.empty(0, int)
        return cls(whole, real, real, whole, whole, real, np.empty((0, advisers + 1)))


@dataclass(frozen=True)
class Corrections:
    """The head's answer for each forecast of a feed."""

    shift: Array  # to be added to the forecast
    scale: Array  # the errors' usual size at its origin; NaN until there are a few
    regressors: Array  # (forecasts, regressors); no columns unless they were asked for

    @classmethod
    def joined(cls, parts: Sequence["Corrections"], places: Sequence[IntArray]) -> "Corrections":
        """Return the answer to a feed from those to its parts, which `Feed.between` made."""
        if len(parts) == 1:
            return parts[0]
        order = np.concatenate(places).argsort()
        return cls(
            shift=np.concatenate([part.shift for part in parts])[order],
            scale=np.concatenate([part.scale for part in parts])[order],
            regressors=np.concatenate([part.regressors for part in parts])[order],
        )
