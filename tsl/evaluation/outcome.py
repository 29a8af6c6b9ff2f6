"""One series' one-step errors before and after the head: what every diagnosis starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from datamodules.numerics.arrays import filled_forward, preceded_by
from datamodules.series.events import Event
from tsl.autoregression.fit import correction


@dataclass(frozen=True)
class Outcome:
    id: str
    y: np.ndarray  # the whole series, as are the errors
    errors: np.ndarray  # of the backbone
    corrected: np.ndarray
    alpha: np.ndarray
    start: int  # rows from here on are held out
    weights: np.ndarray | None = None  # of the rows before `start`
    time: np.ndarray | None = None
    bounds: np.ndarray | None = None  # (2, held-out rows)
    events: tuple[Event, ...] = ()  # outliers, shifts and alarms
    mase: tuple[float, ...] = (np.nan, np.nan)  # over the horizon: the model's, seasonal Naive's

    @classmethod
    def of_errors(
        cls,
        name: str,
        y: np.ndarray,
        errors: np.ndarray,
        alpha: np.ndarray,
        start: int,
        weights: np.ndarray | None,
    ) -> "Outcome":
        errors = errors.astype(float)
        return cls(
            name,
            y,
            errors,
            errors - correction(errors, alpha)[:-1],
            alpha,
            int(start),
            weights,
        )

    @property
    def before(self) -> np.ndarray:
        return self.errors[self.start :]

    @property
    def after(self) -> np.ndarray:
        return self.corrected[self.start :]

    @cached_property
    def naive_errors(self) -> np.ndarray:
        """Return each held-out value that has a forecast, less the last one observed before it."""
        moves = self.y - preceded_by(np.nan, filled_forward(self.y, np.nan)[:-1])
        return np.where(np.isnan(self.after), np.nan, moves[self.start :])

    @property
    def fitted(self) -> np.ndarray:
        """Return the backbone's errors on the rows that are not held out."""
        return self.errors[: self.start]


def mean_square(errors: np.ndarray, of_nothing: float = np.nan) -> float:
    known = errors[~np.isnan(errors)]
    return float(np.mean(known**2)) if known.size else of_nothing
