"""Causal normalisations. Each fills `loc` and `scale` for row t from the rows before t."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.signal import lfilter

from datamodules.numerics.arrays import (
    best_lag,
    filled_by_season,
    filled_forward,
    mean_change,
    smoothed,
    windows_of,
)
from datamodules.series.series import Series
from datamodules.series.split import Split

WINDOW = 16
LOC_WEIGHT = 0.9
SCALE_WEIGHT = 0.5
SCALE_FLOOR = 0.25  # of the usual move: flat stretches are common


@dataclass(frozen=True)
class Levels:
    """The filled values of n rows, and `loc` and `scale` for them and for the next row."""

    y: np.ndarray
    loc: np.ndarray
    scale: np.ndarray

    def tail(self, size: int) -> "Levels":
        return Levels(
            self.y[-size:].copy(), self.loc[-size - 1 :].copy(), self.scale[-size - 1 :].copy()
        )


@dataclass(frozen=True)
class Normaliser:
    kind: str
    mean: float
    deviation: float
    step: float
    smoothing: float
    period: int = 1  # a missing value is filled from this many rows back
    # The constants of `window`, which a trained network depends on.
    window: int = WINDOW
    loc_weight: float = LOC_WEIGHT
    scale_weight: float = SCALE_WEIGHT
    scale_floor: float = SCALE_FLOOR

    @classmethod
    def fit(
        cls, kind: str, series: Series, split: Split, period: int = 1, window: bool = False
    ) -> "Normaliser":
        """For `window` backbones the unit is the mean seasonal change, as in MASE."""
        y = series.y[: split.training_rows(series)]
        units = split.units(series)
        smoothing = smoothing_factor(filled_forward(y)) if kind == "es" else 1.0
        step = seasonal_unit(y, period, units.move) if window else units.move
        return cls(kind, units.mean, units.deviation, step, smoothing, best_lag(y, period))

    def extend(self, earlier: Levels | None, y: np.ndarray) -> Levels:
        """Return the earlier levels, if any, followed by those of new rows."""
        if earlier is None:
            loc, scale = (self.mean, self.deviation) if self.kind == "none" else (y[0], self.step)
            earlier = Levels(np.empty(0), np.array([loc]), np.array([scale]))
        if len(y) == 0:
            return earlier
        filled = filled_by_season(np.r_[earlier.y, y], self.period)
        locs, scales = TRANSFORMS[self.kind](self, earlier, filled[len(earlier.y) :])
        return Levels(filled, np.r_[earlier.loc, locs], np.r_[earlier.scale, scales])


def seasonal_unit(y: np.ndarray, period: int, usual_move: float) -> float:
    """Return the mean seasonal change, or the mean move if a season has hardly come round."""
    lag = period if len(y) > 1.5 * period else 1
    return max(mean_change(y, lag), SCALE_FLOOR * usual_move)


def smoothing_factor(y: np.ndarray) -> float:
    size = np.abs(np.diff(y)).max(initial=0) or 1

    def squared_error(factor: float) -> float:
        return float(np.sum((y[1:] - smoothed(y[:-1], factor, y[0])) ** 2)) / size**2

    return float(minimize_scalar(squared_error, bounds=(0.01, 1), method="bounded").x)


Filled = tuple[np.ndarray, np.ndarray]


def z_score(norm: Normaliser, earlier: Levels, y: np.ndarray) -> Filled:
    return np.full(len(y), norm.mean), np.full(len(y), norm.deviation)


def differencing(norm: Normaliser, earlier: Levels, y: np.ndarray) -> Filled:
    return y, np.full(len(y), norm.step)


def exponential_smoothing(norm: Normaliser, earlier: Levels, y: np.ndarray) -> Filled:
    return smoothed(y, norm.smoothing, earlier.loc[-1]), np.full(len(y), norm.step)


def windowed(norm: Normaliser, earlier: Levels, y: np.ndarray) -> Filled:
    """loc_t = a m_t + (1 - a) loc_{t-L}, m_t the mean of the L rows before t; scale likewise."""

    def last_window(values: np.ndarray) -> np.ndarray:
        return np.pad(values[-norm.window :], (max(0, norm.window - len(values)), 0), mode="edge")

    def blended(values: np.ndarray, weight: float, before: np.ndarray) -> np.ndarray:
        feedback = np.r_[1, np.zeros(norm.window - 1), weight - 1]
        return lfilter([weight], feedback, values, zi=(1 - weight) * last_window(before))[0]

    windows = windows_of(
        np.r_[last_window(earlier.y if len(earlier.y) else y[:1])[1:], y], norm.window
    )
    deviations = np.maximum(windows.std(axis=1), norm.scale_floor * norm.step)
    return (
        blended(windows.mean(axis=1), norm.loc_weight, earlier.loc),
        blended(deviations, norm.scale_weight, earlier.scale),
    )


TRANSFORMS: dict[str, Callable[[Normaliser, Levels, np.ndarray], Filled]] = {
    "none": z_score,
    "diff": differencing,
    "es": exponential_smoothing,
    "window": windowed,
}
