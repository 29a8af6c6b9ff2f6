"""A level, a damped slope and a season: the state of every kind of exponential smoothing."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, repeated_to
from tsl.models.one_by_one import ModelState


@dataclass(frozen=True)
class Components(ModelState):
    level: float
    slope: float
    season: Array  # (period,): the terms from the next row on


@dataclass(frozen=True)
class Course:
    """The components at each origin of n rows."""

    levels: Array  # (n + 1,)
    slopes: Array
    terms: Array  # (n + period,): the season's term for each row

    @property
    def period(self) -> int:
        return len(self.terms) - len(self.levels) + 1

    def points(self, origins: IntArray, horizon: int, damping: float, multiplies: bool) -> Array:
        if not len(origins):
            return np.empty((0, horizon))
        steps = np.arange(horizon)
        reach = np.cumsum(damping ** (steps + 1))
        trend = self.levels[origins, None] + self.slopes[origins, None] * reach
        season = self.terms[origins[:, None] + steps % self.period]
        return trend * season if multiplies else trend + season

    def last(self) -> Components:
        season = self.terms[-self.period :].copy()
        return Components(float(self.levels[-1]), float(self.slopes[-1]), season)


def seasonal_terms(y: Array, period: int, multiplies: bool) -> Array:
    """Return the classical decomposition's season, from the first row on."""
    weights = np.ones(period) if period % 2 else np.r_[0.5, np.ones(period - 1), 0.5]
    trend = np.convolve(y, weights / period, "valid")
    rows = np.arange(len(trend)) + len(weights) // 2
    parts = y[rows] / trend if multiplies else y[rows] - trend
    terms = np.bincount(rows % period, parts, period) / np.bincount(rows % period, None, period)
    return np.maximum(terms / terms.mean(), 0.01) if multiplies else terms - terms.mean()


def adjusted(y: Array, terms: Array, multiplies: bool) -> Array:
    season = repeated_to(terms, len(y))
    return y / season if multiplies else y - season


@dataclass(frozen=True)
class Line:
    start: float  # its value just before the first row
    slope: float

    @classmethod
    def through(cls, y: Array) -> "Line":
        time = np.arange(len(y)) - (len(y) - 1) / 2
        slope = float(time @ y / (time @ time)) if len(y) > 1 else 0.0
        return cls(y.mean() - slope * (len(y) + 1) / 2, slope)
