"""MSE, MAE, CA and IPE, one step ahead and pooled over series."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.spans import Spans
from tsl.autoregression.whiteness import FEWEST_ERRORS, SIGNIFICANCE, ljung_box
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
    def of(cls, by_series: Sequence[np.ndarray], moves: np.ndarray) -> "ScoreSums":
        """Take each series' held-out errors, and the moves from the last value before each error.

        CA leaves out steps on which the series does not move, and gives half to a forecast of no
        move, as a coin would. So Naive scores exactly 0.5.
        """
        errors = np.concatenate([np.empty(0), *by_series])
        counts = Spans(np.array([len(own) for own in by_series], int)).counts(~np.isnan(errors))
        testable = np.flatnonzero(counts >= FEWEST_ERRORS).tolist()
        tests = [ljung_box(by_series[number]) for number in testable]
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
            white=sum(test.p_value > SIGNIFICANCE for test in tests),
            robustly_white=sum(test.robust_p_value > SIGNIFICANCE for test in tests),
            tested=sum(not np.isnan(test.p_value) for test in tests),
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
    held_out = [outcome for outcome in outcomes if outcome.start < len(outcome.y)]
    moves = np.concatenate([np.empty(0), *(outcome.naive_errors for outcome in held_out)])
    sums = ScoreSums.of([getattr(outcome, which) for outcome in held_out], moves)
    return np.array(list(vars(sums).values()), float)


def score(outcomes: Iterable[Outcome], which: str) -> Scores:
    return ScoreSums(*total_sums(outcomes, which)).scores()
