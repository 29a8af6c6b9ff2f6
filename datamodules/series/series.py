"""One clean series on a regular clock."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Series:
    """`n` rows of a series, and what is known of the `horizon` rows after them."""

    id: str
    y: np.ndarray  # (n,), NaN where missing
    past: np.ndarray  # (n, past covariates), gaps filled forward
    time: np.ndarray  # (n + horizon,)
    future: np.ndarray  # (n + horizon, future covariates), gaps filled forward
    calendar: np.ndarray  # (n + horizon, calendar features)
    train_end: int = 0
    validation_end: int = 0
    wanted_from: int = 0  # a costly model may leave out the forecasts before this position

    def __len__(self) -> int:
        return len(self.y)

    @property
    def horizon(self) -> int:
        return len(self.time) - len(self.y)

    @property
    def training(self) -> np.ndarray:
        return self.y[: self.train_end]

    def rows(self, start: int, stop: int) -> "Series":
        ahead = slice(start, stop + self.horizon)
        return replace(
            self,
            y=self.y[start:stop],
            past=self.past[start:stop],
            time=self.time[ahead],
            future=self.future[ahead],
            calendar=self.calendar[ahead],
        )

    def trained_to(self, stop: int) -> "Series":
        """Return the first `stop` rows, all of them for training."""
        return replace(self.rows(0, stop), train_end=stop, validation_end=stop)

    def targets(self) -> np.ndarray:
        """Return (n + 1, horizon): row j holds y_j, y_{j+1}, ..., NaN past the end."""
        return ahead(np.concatenate([self.y, np.full(self.horizon, np.nan)]), self.horizon)

    def step_size(self) -> float:
        """Return the root mean square move in training: the unit in which errors are compared."""
        for values in (self.training, self.y[: self.validation_end]):
            if (moves := np.diff(values[~np.isnan(values)])).any():
                return float(np.sqrt(np.mean(moves**2)))
        return 1.0

    def spread(self) -> tuple[float, float]:
        """Return the training rows' mean and deviation."""
        return float(np.nanmean(self.training)), float(np.nanstd(self.training)) or self.step_size()


def ahead(values: np.ndarray, steps: int) -> np.ndarray:
    """Return a view whose row j holds the `steps` values from j on."""
    return np.lib.stride_tricks.sliding_window_view(values, steps, axis=0)


def filled_forward(values: np.ndarray, before: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the values with each NaN replaced by the last number above it, or by `before`.

    >>> filled_forward(np.array([np.nan, 1, np.nan]), before=7)
    array([7., 1., 1.])
    """
    missing = np.isnan(values)
    if not missing.any():
        return values
    rows = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    latest = np.maximum.accumulate(np.where(missing, -1, rows), axis=0)
    found = np.take_along_axis(values, np.maximum(latest, 0), axis=0)
    return np.where(latest >= 0, found, before).astype(values.dtype)


def after_tail(tail: np.ndarray | None, values: np.ndarray, size: int) -> np.ndarray:
    """Return `size` earlier rows and then the values, filled. A series starts on its first row."""
    if tail is None:
        tail = np.repeat(values[:1], size, axis=0)
    return filled_forward(np.concatenate([tail, values]))


def interpolated(values: np.ndarray) -> np.ndarray:
    """Return the values with gaps bridged by straight lines, for estimators that allow none."""
    known = np.flatnonzero(~np.isnan(values))
    return np.interp(np.arange(len(values)), known, values[known])


def mean_change(y: np.ndarray, lag: int, power: int = 1) -> float:
    """Return the mean of |y_t - y_{t-lag}|^power, or 0 if no such pair was observed."""
    changes = np.abs(y[lag:] - y[: max(len(y) - lag, 0)])
    changes = changes[~np.isnan(changes)]
    return float((changes**power).sum()) / changes.size if changes.size else 0.0


def best_lag(y: np.ndarray, period: int) -> int:
    """Return `period` if the value a season back says more than the last one, else 1."""
    usable = period > 1 and len(y) > period + 2
    return period if usable and mean_change(y, period) < mean_change(y, 1) else 1


def filled_by_season(y: np.ndarray, period: int) -> np.ndarray:
    """Return the values with each NaN replaced by the one a season back, or else by the last.

    >>> filled_by_season(np.array([1, np.nan, 3, 4, np.nan]), 2)
    array([1., 1., 3., 4., 3.])
    """
    if period == 1 or not np.isnan(y).any():
        return filled_forward(y)
    table = np.r_[filled_forward(y[:period]), y[period:], np.full(-len(y) % period, np.nan)]
    return filled_forward(table.reshape(-1, period)).ravel()[: len(y)]
