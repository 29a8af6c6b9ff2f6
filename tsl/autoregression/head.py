"""The fitted error head, and fitting one to the errors of any finished model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsl.autoregression.fit import Sums, choose_order, lagged, solve
from tsl.autoregression.weighting import Recency, recency_candidates, step_weights
from tsl.settings import HIGHEST_ORDER, HeadOptions

EVIDENCE = 8  # a gain of 8 / n on n rows is about 1.4 standard errors


@dataclass(frozen=True)
class ErrorHead:
    """Corrects step h by alpha[h] . (the latest one-step errors, newest first)."""

    order: int
    alpha: dict[str, np.ndarray]  # (horizon, order) for each series
    recency: Recency | None = None  # set when discrepancy weights won on validation

    def correct(
        self, name: str, paths: np.ndarray, y: np.ndarray, recent: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the corrected paths (n + 1, horizon), and the errors to carry forward."""
        errors = np.r_[np.full(self.order, np.nan) if recent is None else recent, y - paths[:-1, 0]]
        if name in self.alpha and self.order:
            paths = paths + lagged(errors, self.order)[self.order :] @ self.alpha[name].T
        return paths, errors[len(errors) - self.order :].copy()


@dataclass(frozen=True)
class Errors:
    """A series' errors (rows, horizon), in comparable units; the rows after training validate."""

    id: str
    values: np.ndarray
    train_end: int

    @property
    def training(self) -> np.ndarray:
        """Return the training rows, without the steps that reach into validation."""
        rows, steps = np.ogrid[: self.train_end, : self.values.shape[1]]
        return np.where(rows + steps < self.train_end, self.values[: self.train_end], np.nan)


def training_sums(errors: Sequence[Errors], order: int, recency: Recency | None = None) -> Sums:
    sums = Sums.zeros(len(errors), errors[0].values.shape[1], order)
    for index, one in enumerate(errors):
        values = one.training
        weights = ~np.isnan(values) * step_weights(values[:, 0], recency)[:, None]
        sums.add(
            np.array([index]), lagged(values[:, 0], order)[None, :-1], values[None], weights[None]
        )
    return sums


def validation_sums(errors: Sequence[Errors], order: int) -> Sums:
    sums = Sums.zeros(len(errors), errors[0].values.shape[1], order)
    for index, one in enumerate(errors):
        values, lags = one.values[None, one.train_end :], lagged(one.values[:, 0], order)
        sums.add(np.array([index]), lags[None, one.train_end : -1], values, ~np.isnan(values))
    return sums


def choose_recency(errors: Sequence[Errors], options: HeadOptions) -> Recency | None:
    """Return the window and stiffness that do best on validation, or None if uniform weights do."""
    highest = max(options.orders)
    if options.weighting == "uniform" or highest == 0:
        return None
    sample = [
        Errors(e.id, e.values[:, :1], e.train_end) for e in errors[:: max(1, len(errors) // 10)]
    ]
    validation = validation_sums(sample, highest)

    def loss(recency: Recency | None) -> float:
        sums = training_sums(sample, highest, recency)
        return validation.loss(choose_order(sums, validation, options.orders, options)[1])

    rows = int(np.median([one.train_end for one in sample]))
    order = min(highest, 2) if options.order == "auto" else highest
    return min([None, *recency_candidates(rows, order, options.weighting_method)], key=loss)


def head_of(
    names: Sequence[str], alpha: np.ndarray, order: int, recency: Recency | None
) -> ErrorHead:
    return ErrorHead(
        order, dict(zip(names, alpha[..., :order].astype(float), strict=True)), recency
    )


def fit_head(
    errors: Sequence[Errors], options: HeadOptions, seasons: Sequence[int] = ()
) -> ErrorHead:
    """Solve on the training rows; choose the order and the weighting on validation.

    An order that reaches back a whole season is tried too, where there are rows enough to judge it.
    """
    orders, rows = set(options.orders), sum(len(one.values) - one.train_end for one in errors)
    if options.order == "auto":
        orders |= {period for period in seasons if period <= min(HIGHEST_ORDER, rows / 10)}
    recency, highest = choose_recency(errors, options), max(orders)
    sums = training_sums(errors, highest, recency), validation_sums(errors, highest)
    order, alpha = choose_order(*sums, sorted(orders), options, EVIDENCE)
    return head_of([one.id for one in errors], alpha, order, recency)


def refit_head(head: ErrorHead, errors: Sequence[Errors], options: HeadOptions) -> ErrorHead:
    """Solve again on newer errors, with the choices already made."""
    alpha = solve(training_sums(errors, head.order, head.recency), head.order, options)
    return head_of([one.id for one in errors], alpha, head.order, head.recency)
