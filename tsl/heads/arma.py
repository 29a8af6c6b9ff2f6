"""`--head arma`: an ARMA(p, q) of each series' errors, e_t = Σ φ_i e_{t-i} + ε_t + Σ θ_j ε_{t-j}.

It corrects by the best linear predictor from the latest errors, which is the Kalman filter's
but for a part that falls as θ to the power of the lags.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.linalg import solve_toeplitz
from scipy.optimize import least_squares
from scipy.signal import lfilter
from statsmodels.tsa.arima_process import arma_acovf
from torch import Tensor

from datamodules.numerics.arrays import Array, BoolArray
from tsl.autoregression.roots import largest_root
from tsl.heads.base import Head
from tsl.settings import HIGHEST_ORDER

MOST_MA_TERMS = 2  # and as many AR terms beside them; with more, roots mostly cancel
ROWS_PER_TERM = 10
REFINED = 3  # of the candidates, by their first estimates
LARGEST_ROOT = 0.995  # so that the process has a variance, and its shocks can be recovered
SHOWN_SERIES = 20


class ARMA(Head):
    lags = HIGHEST_ORDER

    def __init__(self, orders: Sequence[int] = range(8)) -> None:
        mixed = [p for p in orders if p <= max(MOST_MA_TERMS, min(orders))]
        self.candidates = [(p, 0) for p in orders]
        self.candidates += [(p, q) for p in mixed for q in range(1, MOST_MA_TERMS + 1)]

    def fit(self, past: Array, errors: Array) -> dict[str, np.ndarray]:
        """Return each series' `ar` and `ma`, and `alpha` (series, horizon, lags) from them."""
        _, series, horizon = errors.shape
        ar = np.zeros((series, max(p for p, _ in self.candidates)))
        ma = np.zeros((series, MOST_MA_TERMS))
        alpha = np.zeros((series, horizon, self.lags))
        for number in range(series):
            sample = Sample.of(past[:, number], errors[:, number, 0], series)
            process = sample.best_of(self.candidates)
            ar[number, : len(process.ar)] = process.ar
            ma[number, : len(process.ma)] = process.ma
            alpha[number] = by_step(process, past[:, number], errors[:, number])
        return {"ar": ar, "ma": ma, "alpha": alpha}

    def correction(self, parameters: dict[str, Tensor], past: Tensor) -> Tensor:
        return torch.einsum("osl,shl->osh", past, parameters["alpha"])

    def diagnostics(self, parameters: dict[str, np.ndarray], ids: Sequence[str]) -> dict[str, Any]:
        processes = [
            Process(np.trim_zeros(ar, "b"), np.trim_zeros(ma, "b"))
            for ar, ma in zip(parameters["ar"], parameters["ma"], strict=True)
        ]
        orders = Counter((len(process.ar), len(process.ma)) for process in processes)
        ((order, ma_order), _), *_ = orders.most_common()
        shown = zip(ids[:SHOWN_SERIES], processes, strict=False)
        return {
            "order": order,
            "ma_order": ma_order,
            "largest_root": max(largest_root(process.ar) for process in processes),
            "largest_ma_root": max(largest_root(-process.ma) for process in processes),
            "series": {name: {"ar": one.ar.tolist(), "ma": one.ma.tolist()} for name, one in shown},
        }


def damped(coefficients: Array) -> Array:
    """Pull the roots of 1 + Σ c_i L^i in, if one lies too far out."""
    if np.abs(coefficients).sum() < LARGEST_ROOT:
        return coefficients
    factor = LARGEST_ROOT / max(largest_root(-coefficients), LARGEST_ROOT)
    return coefficients * factor ** np.arange(1, len(coefficients) + 1)


@dataclass(frozen=True)
class Process:
    ar: Array
    ma: Array

    @classmethod
    def of(cls, coefficients: Array, order: int) -> "Process":
        return cls(-damped(-coefficients[:order]), damped(coefficients[order:]))

    @property
    def size(self) -> int:
        return len(self.ar) + len(self.ma)

    def predictors(self, lags: int) -> Array:
        """Return (max(p, q), lags): the weights that predict so many next errors.

        Those predictions are all that the past says of the future.
        """
        ahead = max(len(self.ar), len(self.ma))
        covariances = arma_acovf(np.r_[1, -self.ar], np.r_[1, self.ma], lags + ahead + 1)
        wanted = np.stack([covariances[step + 1 : step + 1 + lags] for step in range(ahead)], 1)
        return solve_toeplitz(covariances[:lags], wanted).T


@dataclass(frozen=True)
class Sample:
    """One series' one-step errors, with 0 for those that are unknown."""

    past: Array
    errors: Array
    known: BoolArray
    price: float  # of a coefficient: BIC's on the whole panel, which has many chances of a fluke

    @classmethod
    def of(cls, past: Array, errors: Array, series: int) -> "Sample":
        known = ~np.isnan(errors)
        return cls(past, np.nan_to_num(errors), known, float(np.log1p(known.sum() * series)))

    def shocks(self, process: Process) -> Array:
        return lfilter(np.r_[1, -process.ar], np.r_[1, process.ma], self.errors)[self.known]

    def criterion(self, process: Process) -> float:
        shocks = self.shocks(process)
        variance = float(shocks @ shocks) + np.finfo(float).tiny
        return len(shocks) * np.log(variance) + self.price * process.size

    def best_of(self, orders: Sequence[tuple[int, int]]) -> Process:
        affordable = [(p, q) for p, q in orders if ROWS_PER_TERM * (p + q) <= self.known.sum()]
        if not (affordable and self.errors.any()):
            return Process(np.empty(0), np.empty(0))
        promising = sorted(self.first_estimates(affordable), key=self.criterion)[:REFINED]
        return min(map(self.refined, promising), key=self.criterion)

    def first_estimates(self, orders: Sequence[tuple[int, int]]) -> list[Process]:
        """Regress on lagged errors, and on a long AR's lagged shocks (Hannan and Rissanen 1982)."""
        long_past = self.past[:, : self.known.sum() // ROWS_PER_TERM]
        shocks = self.errors - long_past @ self.regressed_on(long_past)
        padded = np.r_[np.zeros(MOST_MA_TERMS), shocks * self.known]
        lagged = np.stack([padded[MOST_MA_TERMS - j : -j] for j in range(1, MOST_MA_TERMS + 1)], 1)
        designs = ((np.c_[self.past[:, :p], lagged[:, :q]], p) for p, q in orders)
        return [Process.of(self.regressed_on(design), p) for design, p in designs]

    def regressed_on(self, design: Array) -> Array:
        return solved(design[self.known], self.errors[self.known])

    def refined(self, start: Process) -> Process:
        """Minimise the conditional sum of squares, which without MA terms is done already."""
        if not len(start.ma):
            return start
        order = len(start.ar)
        best = least_squares(
            lambda coefficients: self.shocks(Process.of(coefficients, order)),
            np.r_[start.ar, start.ma],
            method="lm",
            ftol=1e-5,
        )
        return Process.of(best.x, order)


def solved(design: Array, target: Array) -> Array:
    return np.linalg.lstsq(design.T @ design, design.T @ target)[0]


def by_step(process: Process, past: Array, errors: Array) -> Array:
    """Return (horizon, lags). A later step's error is regressed on the process's predictions.

    It is not the process's own error of that step, since the backbone forecasts it afresh.
    """
    alpha = np.zeros((errors.shape[1], past.shape[1]))
    if not process.size:
        return alpha
    predictors = process.predictors(past.shape[1])
    predictions = past @ predictors.T
    alpha[0] = predictors[0]
    for step in range(1, len(alpha)):
        known = ~np.isnan(errors[:, step])
        if known.sum() >= ROWS_PER_TERM * len(predictors):
            alpha[step] = solved(predictions[known], errors[known, step]) @ predictors
    return alpha
