"""MSE, MAE, CA and IPE, one step ahead and pooled over series."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from tsl.autoregression.whiteness import SIGNIFICANCE, ljung_box
from tsl.evaluation.outcome import Outcome


@dataclass(frozen=True)
class Scores:
    mse: float | None  # None when nothing was held out
    mae: float | None
    ca: float | None
    ipe_passed: int
    ipe_robust_passed: int
    ipe_total: int
    count: int


@dataclass(frozen=True)
class ScoreSums:
    """What the scores are made of. These add up over series, and over processes."""

    count: float = 0
    squared_errors: float = 0
    absolute_errors: float = 0
    moves: float = 0
    directions_forecast: float = 0
    white: float = 0
    robustly_white: float = 0
    tested: float = 0

    @classmethod
    def of(cls, errors: np.ndarray, moves: np.ndarray) -> "ScoreSums":
        """Take one series' held-out errors, and its moves from the last value before each.

        CA leaves out steps on which the series does not move, and gives half to a forecast of no
        move, as a coin would. So Naive scores exactly 0.5.
        """
        test = ljung_box(errors)
        known = ~np.isnan(errors)
        errors = errors[known]
        moves = moves[known]
        moved = np.abs(moves) > 0
        hits = (1 + np.sign(moves - errors) * np.sign(moves)) / 2
        return cls(
            count=len(errors),
            squared_errors=(errors**2).sum(),
            absolute_errors=np.abs(errors).sum(),
            moves=moved.sum(),
            directions_forecast=hits[moved].sum(),
            white=test.p_value > SIGNIFICANCE,
            robustly_white=test.robust_p_value > SIGNIFICANCE,
            tested=not np.isnan(test.p_value),
        )

    def scores(self) -> Scores:
        def mean(total: float, count: float) -> float | None:
            return float(total / count) if count else None

        return Scores(
            mse=mean(self.squared_errors, self.count),
            mae=mean(self.absolute_errors, self.count),
            ca=mean(self.directions_forecast, self.moves),
            ipe_passed=int(self.white),
            ipe_robust_passed=int(self.robustly_white),
            ipe_total=int(self.tested),
            count=int(self.count),
        )


def total_sums(outcomes: Iterable[Outcome], which: str) -> np.ndarray:
    """Return the `ScoreSums`, as a vector, of the errors `before`, `after` or `naive_errors`."""
    total = np.zeros(len(fields(ScoreSums)))
    for outcome in outcomes:
        if outcome.start == len(outcome.y):  # nothing was held out
            continue
        total += list(vars(ScoreSums.of(getattr(outcome, which), outcome.naive_errors)).values())
    return total


def score(outcomes: Iterable[Outcome], which: str) -> Scores:
    return ScoreSums(*total_sums(outcomes, which)).scores()
