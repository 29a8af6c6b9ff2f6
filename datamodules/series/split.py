"""Where the training, validation and test rows of each series begin."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, rms_move
from datamodules.numerics.by_series import first_nonzero, rms_moves
from datamodules.series.rows import Rows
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
    def all_training(cls, panel: Rows) -> "Split":
        return cls.at(panel, panel.lengths, panel.lengths)

    @classmethod
    def at(cls, panel: Rows, validation_starts: IntArray, test_starts: IntArray) -> "Split":
        return cls(
            dict(zip(panel.ids, validation_starts.tolist(), strict=True)),
            dict(zip(panel.ids, test_starts.tolist(), strict=True)),
        )

    def validation_starts(self, panel: Rows) -> IntArray:
        return np.array([self.validation_start[name] for name in panel.ids], int)

    def test_starts(self, panel: Rows) -> IntArray:
        return np.array([self.test_start[name] for name in panel.ids], int)

    def training_part(self, panel: Rows) -> Rows:
        return panel.between(0, self.validation_starts(panel))

    def part_before_test(self, panel: Rows) -> Rows:
        return panel.between(0, self.test_starts(panel))

    def usual_moves(self, panel: Rows) -> Array:
        """As `usual_move`, of every series."""
        moves = rms_moves(panel.values.between(0, self.validation_starts(panel)))
        if moves.all():
            return moves
        known = np.minimum(self.test_starts(panel), panel.lengths)
        return first_nonzero(moves, rms_moves(panel.values.between(0, known)), 1.0)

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
