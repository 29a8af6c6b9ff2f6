"""Correct another tool's forecasts from the errors that were known at each one's cutoff."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tsl.autoregression.fit import Sums, lagged, solve
from tsl.autoregression.significance import long_run_variance
from tsl.settings import HeadOptions


@dataclass(frozen=True)
class Record:
    """A series' actuals on its clock, and forecasts of them in the order of target, then origin."""

    y: np.ndarray
    target: np.ndarray  # the row that each forecast is for
    origin: np.ndarray  # how many rows were known when it was made
    forecast: np.ndarray

    @cached_property
    def errors(self) -> np.ndarray:
        return self.y[self.target] - self.forecast

    @cached_property
    def lead(self) -> np.ndarray:
        return self.target - self.origin + 1

    @cached_property
    def nearest(self) -> np.ndarray:
        """Mark the last forecast that was made of each row."""
        given = np.flatnonzero(~np.isnan(self.forecast))
        marks = np.zeros(len(self.target), bool)
        marks[given[np.diff(self.target[given], append=-1) != 0]] = True
        return marks

    @cached_property
    def middle(self) -> int:
        scored = np.unique(self.target[~np.isnan(self.errors)])
        return int(scored[len(scored) // 2]) if len(scored) else 0

    @cached_property
    def learning(self) -> np.ndarray:
        return ~np.isnan(self.errors) & (self.target < self.middle)

    @cached_property
    def judged(self) -> np.ndarray:
        """Mark the forecasts that were made once all rows of the first half were known."""
        return ~np.isnan(self.errors) & (self.origin >= self.middle)

    @cached_property
    def open(self) -> np.ndarray:
        """Mark the forecasts of rows after the last actual."""
        last = np.flatnonzero(~np.isnan(self.y)).max(initial=-1)
        return ~np.isnan(self.forecast) & (self.target > last)

    def by_time(self, values: np.ndarray) -> np.ndarray:
        spread = np.full(len(self.y), np.nan)
        spread[self.target[self.nearest]] = values[self.nearest]
        return spread


@dataclass(frozen=True)
class Correction:
    order: int
    bias: np.ndarray  # (series, leads)
    alpha: np.ndarray  # (series, leads, highest order)

    def shifts(self, records: Sequence[Record]) -> list[np.ndarray]:
        """Return what to add to each forecast."""
        result = []
        for record, bias, alpha in zip(records, self.bias, self.alpha, strict=True):
            lags = known_errors(record, bias, alpha.shape[1])
            result.append(bias[record.lead - 1] + (lags * alpha[record.lead - 1]).sum(axis=1))
        return result

    def refitted(self, records: Sequence[Record]) -> "Correction":
        return fit_correction(records, (self.order,), [~np.isnan(r.errors) for r in records])


def known_errors(record: Record, bias: np.ndarray, order: int) -> np.ndarray:
    return lagged(record.by_time(record.errors - bias[record.lead - 1]), order)[record.origin]


def shrunk_mean(errors: np.ndarray, lead: int) -> float:
    """Return the mean, shrunk to nothing when it is within two standard errors of that."""
    if len(errors) < 5 or errors.mean() == 0:
        return 0.0
    centred = errors - errors.mean()
    rho = np.clip(centred[1:] @ centred[:-1] / (centred @ centred + 1e-300), 0, 0.97)
    variance = max(long_run_variance(errors, lead - 1), errors.var() * (1 + rho) / (1 - rho)) / len(
        errors
    )
    return float(errors.mean() * max(0, 1 - 4 * variance / errors.mean() ** 2))


def fit_correction(
    records: Sequence[Record], orders: Sequence[int], used: Sequence[np.ndarray] | None = None
) -> Correction:
    """Remove the bias, then choose the order by Hannan and Quinn's criterion."""
    used = [record.learning for record in records] if used is None else used
    leads, highest = max(int(record.lead.max()) for record in records), max(orders)
    bias, sums = np.zeros((len(records), leads)), Sums.zeros(len(records), leads, highest)
    for index, (record, rows) in enumerate(zip(records, used, strict=True)):
        by_lead = {
            lead: np.flatnonzero(rows & (record.lead == lead))
            for lead in np.unique(record.lead[rows])
        }
        for lead, which in by_lead.items():
            bias[index, lead - 1] = shrunk_mean(record.errors[which], lead)
        errors = record.errors - bias[index, record.lead - 1]
        unit = (np.sqrt(np.mean(errors[rows] ** 2)) if rows.any() else 0) or 1
        lags = known_errors(record, bias[index], highest) / unit
        for lead, which in by_lead.items():
            step = sums.map(lambda part, at=slice(lead - 1, lead): part[:, at])  # type: ignore[misc]
            step.add(
                np.array([index]),
                lags[None, which],
                errors[None, which, None] / unit,
                np.ones((1, len(which), 1)),
            )

    # Judged at the shortest lead, whose errors do not overlap, with one alpha for all series.
    first = int(np.argmax(sums.count.sum(axis=0) > 0))
    shortest, pooled = (
        sums.map(lambda part: part[:, first : first + 1]),
        HeadOptions(shared_alpha=True),
    )
    count = shortest.count.sum()

    def criterion(order: int) -> float:
        loss = shortest.loss(solve(shortest, order, pooled))
        return count * np.log(loss + 1e-12) + 2 * order * np.log(np.log(max(count, 16)))

    order = min((p for p in orders if 4 * p <= count or len(orders) == 1), key=criterion)
    alpha = solve(sums, order, HeadOptions())
    for lead in np.flatnonzero(sums.count.sum(axis=0) == 0):
        if lead > first:  # never seen with an actual: carry the one-step model forward
            bias[:, lead], before = bias[:, lead - 1], alpha[:, lead - 1]
            if first == 0:
                alpha[:, lead] = before[:, :1] * alpha[:, 0]
                alpha[:, lead, :-1] += before[:, 1:]
    return Correction(order, bias, alpha)
