"""Where the training, validation and test rows of each series begin."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import rms_move
from datamodules.series.series import Series


@dataclass(frozen=True)
class Units:
    """What makes series of different sizes comparable."""

    mean: float
    deviation: float
    move: float  # the root mean square move

    @classmethod
    def of(cls, series: Series, move: float | None = None) -> "Units":
        move = move or series.usual_move()
        return cls(float(np.nanmean(series.y)), float(np.nanstd(series.y)) or move, move)


@dataclass(frozen=True)
class Split:
    """First rows, by id. A value beside the data, so that one panel can be split in many ways."""

    validation_start: Mapping[str, int]
    test_start: Mapping[str, int]

    @classmethod
    def all_training(cls, panel: Iterable[Series]) -> "Split":
        lengths = {series.id: len(series) for series in panel}
        return cls(lengths, lengths)

    def training_rows(self, series: Series) -> int:
        return self.validation_start[series.id]

    def training(self, series: Series) -> Series:
        return series.rows(0, self.validation_start[series.id])

    def before_test(self, series: Series) -> Series:
        return series.rows(0, self.test_start[series.id])

    def validated_on_test(self) -> "Split":
        """Return the split whose held-out rows are this one's test rows."""
        return Split(self.test_start, self.test_start)

    def usual_move(self, series: Series) -> float:
        """Return the training rows' usual move or, if they are constant, that before the test."""
        training = series.y[: self.validation_start[series.id]]
        return rms_move(training) or self.before_test(series).usual_move()

    def units(self, series: Series) -> Units:
        return Units.of(self.training(series), self.usual_move(series))
