"""Weights for a sum of models, from the products of their held-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from datamodules.numerics.arrays import Array, BoolArray, mean_change
from datamodules.numerics.ridge import ridge
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.interface import Model, ModelState, held_out_errors

RIDGE_ROWS = 3.0  # pulls a stack's weights towards equal, as much as this many rows would
STIFFNESS = 8.0  # the log-likelihood that a move from equal weights to one member costs
MOST_EVIDENCE = 50.0  # that further series can add, since they share their shocks
SMALLEST_WEIGHT = 0.02
HOPELESS = 10  # a member with this many times the best one's error is out, however few the rows
LARGEST_ERROR = 1e6  # stands for a forecast that is not a number
# The h steps of a forecast count as about one error, and forecasts from h ** 0.75 origins in a row
# as about one forecast, since they overlap.
OVERLAP_POWER = 1.75


def combination_weights(errors: Array) -> Array:
    """Return the least-squares weights that sum to 1, from errors (rows, members).

    The constraint lets one set of weights serve series of any level.
    """
    errors = errors[~np.isnan(errors).any(axis=1)]
    products = errors.T @ errors
    pull = RIDGE_ROWS * products.diagonal().min() / max(len(errors), 1)
    weights = ridge(products, np.ones(len(products)), pull + 1e-12 * products.trace() + 1e-100)
    return weights / weights.sum()


def scaled_errors(
    model: Model[ModelState], panel: Sequence[Series], split: Split, period: int
) -> list[Array]:
    """Return each series' errors at all held-out origins and steps, in its seasonal changes."""
    scaled: list[Array] = []
    for series, errors in zip(panel, held_out_errors(model, panel, split), strict=True):
        unit = mean_change(series.y, period, 2) ** 0.5 or split.usual_move(series)
        observed = ~np.isnan(series.targets()[split.training_rows(series) : -1])
        finite = np.nan_to_num(errors[observed] / unit, nan=LARGEST_ERROR)
        scaled.append(finite.clip(-LARGEST_ERROR, LARGEST_ERROR).astype(np.float32))
    return scaled


@dataclass(frozen=True)
class Evidence:
    products: Array  # (series, members, members): mean products of the members' errors
    counts: Array  # (series,): about how many independent forecasts those are

    @classmethod
    def of(cls, errors: Sequence[list[Array]], horizon: int) -> "Evidence":
        """`errors` has a list for each member, as `scaled_errors` gives it."""
        products = []
        counts = []
        for by_member in zip(*errors, strict=True):
            table = np.stack(by_member).astype(float)
            products.append(table @ table.T / max(table.shape[1], 1))
            counts.append(table.shape[1] / horizon**OVERLAP_POWER)
        return cls(np.array(products), np.array(counts))

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(np.r_[self.products, other.products], np.r_[self.counts, other.counts])

    def among(self, kept: BoolArray) -> "Evidence":
        return Evidence(self.products[:, kept][:, :, kept], self.counts)

    def error(self, weights: Array) -> float:
        """Return the root mean squared scaled error, averaged over series."""
        by_series = np.sqrt(np.abs(self.products @ weights @ weights) + 1e-18)
        return float(self.counts @ by_series / (self.counts.sum() + 1e-18)) + 1e-9

    def errors_alone(self) -> Array:
        return np.array([self.error(alone) for alone in np.eye(self.products.shape[1])])

    def weights(self) -> Array:
        """Minimise n log(error) + STIFFNESS |w - equal|^2 on the simplex."""
        alone = self.errors_alone()
        count = 1 / (1 / (self.counts.sum() + 1e-9) + 1 / (MOST_EVIDENCE + self.counts.max()))

        def cost(weights: Array) -> float:
            distance = np.sum((weights - 1 / len(weights)) ** 2)
            return np.log(self.error(weights)) + STIFFNESS / count * distance

        start = (alone.min() / alone) ** 4
        best = minimize(
            cost,
            start / start.sum(),
            method="SLSQP",
            bounds=[(0, 1 if error < HOPELESS * alone.min() else 0) for error in alone],
            constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
            tol=1e-10,
        ).x
        best = np.where(best < SMALLEST_WEIGHT, 0, best).round(4)
        return best / best.sum()
