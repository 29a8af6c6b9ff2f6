"""Weights for an average of models: equal, until held-out errors clearly say otherwise."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from datamodules.series.series import Series, mean_change
from tsl.models.interface import Model, from_start

STIFFNESS = 8.0  # the log-likelihood that a move from equal weights to one member costs
MOST_EVIDENCE = 50.0  # that further series can add, since they share their shocks
SMALLEST_WEIGHT = 0.02


def held_out_errors(model: Model, series: Sequence[Series], period: int) -> list[np.ndarray]:
    """Return each series' errors at all held-out origins and steps, in its seasonal changes."""
    errors = []
    for one, (paths, _) in zip(series, from_start(model, series), strict=True):
        found, targets = paths[one.train_end : -1], one.targets()[one.train_end : -1]
        unit = mean_change(one.y, period, 2) ** 0.5 or one.step_size()
        scaled = np.nan_to_num((targets - found) / unit, nan=1e6).clip(-1e6, 1e6)
        errors.append(scaled[~np.isnan(targets)].astype(np.float32))
    return errors


@dataclass(frozen=True)
class Evidence:
    products: np.ndarray  # (series, members, members): mean products of the members' errors
    counts: np.ndarray  # (series,): about how many independent forecasts those are

    @classmethod
    def of(cls, errors: Sequence[list[np.ndarray]], horizon: int) -> "Evidence":
        tables = (np.stack(own).astype(float) for own in zip(*errors, strict=True))
        found = [
            (table @ table.T / max(table.shape[1], 1), table.shape[1] / horizon**1.75)
            for table in tables
        ]
        return cls(*map(np.array, zip(*found, strict=True)))

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(np.r_[self.products, other.products], np.r_[self.counts, other.counts])

    def among(self, kept: np.ndarray) -> "Evidence":
        return Evidence(self.products[:, kept][:, :, kept], self.counts)

    def error(self, weights: np.ndarray) -> float:
        """Return the root mean squared scaled error, averaged over series."""
        return (
            float(
                self.counts
                @ np.sqrt(np.abs(self.products @ weights @ weights) + 1e-18)
                / (self.counts.sum() + 1e-18)
            )
            + 1e-9
        )

    def weights(self) -> np.ndarray:
        """Minimise n log(error) + STIFFNESS |w - equal|^2 on the simplex."""
        members = self.products.shape[1]
        equal, count = (
            np.full(members, 1 / members),
            1 / (1 / (self.counts.sum() + 1e-9) + 1 / (MOST_EVIDENCE + self.counts.max())),
        )
        alone = np.array([self.error(one) for one in np.eye(members)])
        start = (alone.min() / alone) ** 4

        def cost(weights: np.ndarray) -> float:
            return np.log(self.error(weights)) + STIFFNESS / count * np.sum((weights - equal) ** 2)

        whole = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
        # A member that is far worse than the best is out, however few the rows.
        bounds = [(0, float(error < 10 * alone.min())) for error in alone]
        best = minimize(
            cost, start / start.sum(), method="SLSQP", bounds=bounds, constraints=whole, tol=1e-10
        ).x
        best = np.where(best < SMALLEST_WEIGHT, 0, best).round(4)
        return best / best.sum()
