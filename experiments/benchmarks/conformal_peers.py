"""Two published ways to put intervals around any forecasts, for each series and lead apart."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array

WINDOW = 100  # the latest absolute errors that a method reads
ACI_RATE = 0.005  # as in its paper
PID_RATE = 0.1  # of the largest error in the window, as in its paper
PID_SATURATION = 1.0
PID_GAIN = 1.0  # of the largest error too


class Method(ABC):
    """All arrays have a row for each series and lead."""

    def __init__(self, count: int, miss_rate: float) -> None:
        self.miss_rate = miss_rate
        self.window = np.full((count, WINDOW), np.nan)
        self.scored = np.zeros(count, int)
        self.excess = np.zeros(count)  # the misses beyond those that were intended

    def quantiles(self, rows: np.ndarray, probabilities: Array) -> Array:
        """Return conformal ones, or the largest error where that would be infinite."""
        counts = np.minimum(self.scored[rows], WINDOW)
        ranks = np.clip(np.ceil((counts + 1) * probabilities), 1, np.maximum(counts, 1)).astype(int)
        return np.sort(self.window[rows], axis=1)[np.arange(len(rows)), ranks - 1]

    @abstractmethod
    def widths(self, rows: np.ndarray) -> Array: ...

    def learn(self, rows: np.ndarray, errors: Array, widths: Array) -> Array:
        self.window[rows, self.scored[rows] % WINDOW] = errors
        self.scored[rows] += 1
        surprise = np.where(np.isnan(widths), 0, (errors > widths) - self.miss_rate)
        self.excess[rows] += surprise
        return surprise


class AdaptiveConformal(Method):
    """Gibbs and Candès, Adaptive conformal inference under distribution shift, 2021."""

    def widths(self, rows: np.ndarray) -> Array:
        return self.quantiles(rows, 1 - self.miss_rate + ACI_RATE * self.excess[rows])


class ConformalPid(Method):
    """Angelopoulos, Candès and Tibshirani, Conformal PID control for time series prediction, 2023.

    The window's quantile is its scorecaster.
    """

    def __init__(self, count: int, miss_rate: float) -> None:
        super().__init__(count, miss_rate)
        self.tracked = np.zeros(count)

    def largest(self, rows: np.ndarray) -> Array:
        return np.fmax.reduce(self.window[rows], axis=1)

    def widths(self, rows: np.ndarray) -> Array:
        steps = self.scored[rows] + 1
        angles = self.excess[rows] * np.log(steps) / (steps * PID_SATURATION)
        integral = PID_GAIN * self.largest(rows) * np.tan(angles.clip(-1.5, 1.5))
        scorecast = self.quantiles(rows, np.array(1 - self.miss_rate))
        return np.maximum(scorecast + self.tracked[rows] + integral, 0)

    def learn(self, rows: np.ndarray, errors: Array, widths: Array) -> Array:
        surprise = super().learn(rows, errors, widths)
        self.tracked[rows] += PID_RATE * self.largest(rows) * surprise
        return surprise


PEERS: dict[str, type[Method]] = {"ACI": AdaptiveConformal, "PID": ConformalPid}


def peer_widths(forecasts: pd.DataFrame, peer: str, level: float) -> tuple[Array, Array]:
    """Return each row's half width, and how many errors it rests on. None is used too soon."""
    streams = forecasts.groupby(["unique_id", "lead"]).ngroup().to_numpy()
    method = PEERS[peer](streams.max() + 1, 1 - level / 100)
    errors = np.abs(forecasts.y - forecasts.forecast).to_numpy()
    due = forecasts.groupby("ds").indices
    made = forecasts.groupby("cutoff").indices
    widths = np.full(len(forecasts), np.nan)
    scored = np.zeros(len(forecasts))
    for time in sorted({*due, *made}):
        if (rows := due.get(time)) is not None:
            method.learn(streams[rows], errors[rows], widths[rows])
        if (rows := made.get(time)) is not None:
            widths[rows] = method.widths(streams[rows])
            scored[rows] = method.scored[streams[rows]]
    return widths, scored
