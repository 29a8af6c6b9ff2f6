"""The fitted error head, and fitting one to the errors of any finished model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import thinned
from tsl.autoregression.fit import Sums, choose_order, lagged, solve
from tsl.autoregression.weighting import Recency, recency_candidates, step_weights
from tsl.settings import HIGHEST_ORDER, HeadOptions

TUNING_SERIES = 10  # that choose the weighting, which is slow to try
EVIDENCE = 8  # a gain of 8 / n on n rows is about 1.4 standard errors


@dataclass(frozen=True)
class ErrorHead:
    """Corrects step h by alpha[h] . (the latest one-step errors, newest first)."""

    order: int
    alpha: dict[str, np.ndarray]  # (horizon, order) for each series
    recency: Recency | None = None  # set when discrepancy weights won on validation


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
    for index, series in enumerate(errors):
        values = series.training
        weights = ~np.isnan(values) * step_weights(values[:, 0], recency)[:, None]
        lags = lagged(values[:, 0], order)[:-1]
        sums.add(np.array([index]), lags[None], values[None], weights[None])
    return sums


def validation_sums(errors: Sequence[Errors], order: int) -> Sums:
    sums = Sums.zeros(len(errors), errors[0].values.shape[1], order)
    for index, series in enumerate(errors):
        values = series.values[None, series.train_end :]
        lags = lagged(series.values[:, 0], order)[series.train_end : -1]
        sums.add(np.array([index]), lags[None], values, ~np.isnan(values))
    return sums


def choose_recency(errors: Sequence[Errors], options: HeadOptions) -> Recency | None:
    """Return the window and stiffness that do best on validation, or None if uniform weights do."""
    highest = max(options.orders)
    if options.weighting == "uniform" or highest == 0:
        return None
    sample = [Errors(e.id, e.values[:, :1], e.train_end) for e in thinned(errors, TUNING_SERIES)]
    validation = validation_sums(sample, highest)

    def loss(recency: Recency | None) -> float:
        sums = training_sums(sample, highest, recency)
        return validation.loss(choose_order(sums, validation, options.orders, options)[1])

    rows = int(np.median([series.train_end for series in sample]))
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
    orders = set(options.orders)
    rows = sum(len(series.values) - series.train_end for series in errors)
    if options.order == "auto":
        orders |= {period for period in seasons if period <= min(HIGHEST_ORDER, rows / 10)}
    recency = choose_recency(errors, options)
    training = training_sums(errors, max(orders), recency)
    validation = validation_sums(errors, max(orders))
    order, alpha = choose_order(training, validation, sorted(orders), options, EVIDENCE)
    return head_of([series.id for series in errors], alpha, order, recency)


def refit_head(head: ErrorHead, errors: Sequence[Errors], options: HeadOptions) -> ErrorHead:
    """Solve again on newer errors, with the choices already made."""
    alpha = solve(training_sums(errors, head.order, head.recency), head.order, options)
    return head_of([series.id for series in errors], alpha, head.order, head.recency)
