"""MSE, MAE, CA and IPE, one step ahead and pooled over series."""

from collections.abc import Iterable
from dataclasses import astuple, dataclass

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


def score(outcomes: Iterable[Outcome], which: str) -> Scores:
    """Score the held-out errors named `before`, `after` or `naive_errors`.

    CA leaves out steps on which the series does not move, and gives half to a forecast of no move.
    """
    pairs = [(getattr(outcome, which), outcome.naive_errors) for outcome in outcomes]
    tests = np.array([astuple(ljung_box(errors)) for errors, _ in pairs])
    errors, moves = map(np.concatenate, zip(*pairs, strict=True))
    errors, moves = errors[~np.isnan(errors)], moves[~np.isnan(errors)]
    hits = ((1 + np.sign(moves - errors) * np.sign(moves)) / 2)[np.abs(moves) > 0]
    mse, mae, ca = (
        float(part.mean()) if len(part) else None for part in (errors**2, np.abs(errors), hits)
    )
    passed, robust = (tests > SIGNIFICANCE).sum(axis=0).tolist()
    return Scores(mse, mae, ca, passed, robust, int((tests[:, 0] >= 0).sum()), len(errors))
