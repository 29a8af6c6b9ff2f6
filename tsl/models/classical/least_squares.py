"""Least squares with its information and covariance matrices, and ridge by blocked folds."""

from dataclasses import dataclass

import numpy as np

from datamodules.errors import log
from datamodules.numerics.arrays import Array
from datamodules.numerics.ridge import ridge_path
from datamodules.series.panel import Panel
from datamodules.series.split import Split

PENALTIES = np.r_[10.0 ** np.arange(-5, 2.1, 0.5), 1e9]  # per row, for columns of about unit size
FOLDS = 5
FILLING_PASSES = 4
SAMPLED_SERIES = 20


@dataclass(frozen=True)
class LeastSquares:
    coefficients: Array  # (basis functions, outputs)
    information: Array  # Phi'Phi, plus the penalty
    variance: Array  # of each output's residuals

    @property
    def covariance(self) -> Array:
        """Return the inverse of the information matrix; times `variance`, the coefficients'."""
        return np.linalg.pinv(self.information, hermitian=True)


def least_squares(design: Array, targets: Array, penalty: float = 0.0) -> LeastSquares:
    """Return the shortest solution, so that collinear columns share their effect.

    A missing target is stood in for by its own fitted value, which in the limit leaves it out.
    """
    rows, width = design.shape
    gram = design.T @ design
    information = gram + penalty * rows * np.eye(width)
    inverse = np.linalg.pinv(information, rtol=1e-12, hermitian=True)
    missing = np.isnan(targets)
    coefficients = np.zeros((width, targets.shape[1]))
    for _ in range(FILLING_PASSES if missing.any() else 1):
        coefficients = inverse @ (design.T @ np.where(missing, design @ coefficients, targets))
    used = np.sum(inverse * gram)  # degrees of freedom; the rank, when there is no penalty
    variance = np.nansum((targets - design @ coefficients) ** 2, axis=0) / max(rows - used, 1)
    return LeastSquares(coefficients, information, variance)


def fold_losses(design: Array, targets: Array) -> Array:
    """Return each penalty's squared error on contiguous folds, less a constant."""
    targets = np.nan_to_num(targets)
    folds = np.array_split(np.arange(len(design)), FOLDS)
    grams = [design[fold].T @ design[fold] for fold in folds]
    crosses = [design[fold].T @ targets[fold] for fold in folds]
    losses = np.zeros(len(PENALTIES))
    for gram, cross in zip(grams, crosses, strict=True):
        weights = ridge_path(sum(grams) - gram, sum(crosses) - cross, PENALTIES * len(design))
        losses += (weights * (gram @ weights - 2 * cross)).sum(axis=(1, 2))
    return losses


def note_collinear(panel: Panel, split: Split) -> None:
    """Say so if the numeric covariates are collinear. Indicators of categories always are."""
    sample = panel.series[:SAMPLED_SERIES]
    columns = sample[0].past_columns + sample[0].future_columns
    numeric = [column.kind == "number" for column in columns]
    if not any(numeric):
        return
    rows = np.concatenate([split.training(series).covariates()[:, numeric] for series in sample])
    if np.linalg.matrix_rank(rows - rows.mean(axis=0)) < sum(numeric):
        log.warning("Some covariates are collinear or constant; they share their effect.")
