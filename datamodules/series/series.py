"""One clean series on a regular clock.

Origin j of a series is the moment just before its row j. A forecast from there knows the rows
before j, and is of rows j, j + 1, ... So n rows have n + 1 origins, and the last is the present.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, rms_move, windows_of

Kind = Literal["number", "category", "angle", "holiday", "neighbour"]


@dataclass(frozen=True)
class Column:
    """One column of a series' covariates. A covariate has one for its number and each category."""

    name: str  # of the covariate, as the user's table has it
    kind: Kind


@dataclass(frozen=True)
class Series:
    """`n` rows of a series, and what is known of the `horizon` rows after them."""

    id: str
    y: Array  # (n,), NaN where missing
    past: Array  # (n, past columns), gaps filled forward
    time: IntArray  # (n + horizon,)
    future: Array  # (n + horizon, future columns), gaps filled forward
    calendar: Array  # (n + horizon, calendar features)
    past_columns: tuple[Column, ...] = ()
    future_columns: tuple[Column, ...] = ()
    static: Array = field(default_factory=lambda: np.zeros(0, np.float32))  # encoded attributes

    @classmethod
    def of_values(cls, y: Array, horizon: int = 1, name: str = "y") -> "Series":
        """Return a series of numbered steps, with no covariates."""
        nothing = np.zeros((len(y) + horizon, 0), np.float32)
        time = np.arange(len(nothing))
        return cls(name, np.asarray(y, float), nothing[: len(y)], time, nothing, nothing)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def horizon(self) -> int:
        return len(self.time) - len(self.y)

    def rows(self, start: int, stop: int) -> "Series":
        with_horizon = slice(start, stop + self.horizon)
        return Series(
            self.id,
            self.y[start:stop],
            self.past[start:stop],
            self.time[with_horizon],
            self.future[with_horizon],
            self.calendar[with_horizon],
            self.past_columns,
            self.future_columns,
            self.static,
        )

    def targets(self) -> Array:
        """Return (n + 1, horizon): what each origin forecasts, NaN past the end."""
        return windows_of(np.concatenate([self.y, np.full(self.horizon, np.nan)]), self.horizon)

    def covariates(self) -> Array:
        """Return (n, columns): the past covariates, then the future ones, on the observed rows."""
        return np.hstack([self.past, self.future[: len(self)]])

    def future_and_static(self) -> Array:
        """Return (n + horizon, columns): attributes are known in advance too."""
        if not len(self.static):
            return self.future
        return np.hstack([self.future, np.tile(self.static, (len(self.future), 1))])

    def usual_move(self) -> float:
        """Return the root mean square move: the unit in which errors are compared."""
        return rms_move(self.y) or 1.0
