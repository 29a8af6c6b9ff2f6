"""A line through the levels, which trees and the network only have to correct.

Trees cannot extend a trend, and either learner needs many rows to find what a line finds in few.
"""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, zero_filled
from datamodules.numerics.ridge import ridge
from tsl.compute.threads import in_threads
from tsl.models.tabular.features import Table

GROUPS_PER_DOUBLING = 2  # of the step; steps in a group share a line
PASSES = 5  # of reweighting, which turn least squares into least absolute deviations
# The levels are many and alike, so a heavy ridge pays: this much per row, and so many more rows.
RIDGE = 0.15
RIDGE_ROWS = 300.0
NOISY = 0.75  # a line that leaves less of the targets' size than this needs less of a ridge
SMALLEST_RESIDUAL = 0.2  # of the usual one, in the weights


def group_of(steps: IntArray) -> IntArray:
    return (GROUPS_PER_DOUBLING * np.log2(steps + 1)).astype(int)


def regressors(table: Table) -> Array:
    return np.c_[zero_filled(table.levels), np.ones(len(table.steps), np.float32)]


def median_line(inputs: Array, target: Array, weights: Array, copies: float) -> Array:
    """`copies` is how many rows share each target, and so count as one."""
    size = np.abs(target).mean() + 1e-9
    row_weights = weights / np.maximum(np.abs(target) / size, 1)
    left = NOISY
    for _ in range(PASSES):
        weighted = inputs * (row_weights / row_weights.mean())[:, None]
        penalty = (RIDGE * len(inputs) + RIDGE_ROWS * copies) * min(left / NOISY, 1) ** 3 + 1e-3
        coefficients = ridge(weighted.T @ inputs, weighted.T @ target, penalty)
        residuals = np.abs(target - inputs @ coefficients)
        left = residuals.mean() / size
        row_weights = weights / np.maximum(residuals, SMALLEST_RESIDUAL * residuals.mean() + 1e-9)
    return coefficients


@dataclass(frozen=True)
class Baseline:
    coefficients: Array  # (groups, levels + 1)
    errors: Array  # (groups,): the mean absolute error of each line

    @classmethod
    def fit(cls, table: Table, weights: Array, horizon: int, copies: float) -> "Baseline":
        inputs = regressors(table)
        groups = group_of(table.steps)
        count = group_of(np.array([horizon - 1]))[0] + 1
        coefficients = np.zeros((count, inputs.shape[1]))
        errors = np.ones(count)

        def fit_group(group: int) -> None:
            rows = groups == group
            x = inputs[rows].astype(float)
            target = table.target[rows]
            group_copies = max(1, copies * rows.mean())
            coefficients[group] = median_line(x, target, weights[rows], group_copies)
            errors[group] = np.abs(target - x @ coefficients[group]).mean() + 1e-3

        present = np.unique(groups).tolist()
        in_threads(fit_group, present[::-1])  # the largest first
        for group in range(1, count):
            if group not in present:  # no series is long enough for these steps
                coefficients[group] = coefficients[group - 1]
                errors[group] = errors[group - 1]
        return cls(coefficients, errors)

    def line(self, table: Table) -> Array:
        return np.einsum("ij,ij->i", regressors(table), self.coefficients[group_of(table.steps)])

    def error(self, table: Table) -> Array:
        return self.errors[group_of(table.steps)]
