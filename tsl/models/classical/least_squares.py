"""Least squares with its information and covariance matrices, and ridge by blocked folds."""

from dataclasses import dataclass

import numpy as np

from datamodules.errors import log
from tsl.models.interface import Job

PENALTIES = np.r_[10.0 ** np.arange(-5, 2.1, 0.5), 1e9]  # per row, for columns of about unit size
FOLDS = 5


@dataclass(frozen=True)
class LeastSquares:
    coefficients: np.ndarray  # (basis functions, outputs)
    information: np.ndarray  # Phi'Phi, plus the penalty
    variance: np.ndarray  # of each output's residuals

    @property
    def covariance(self) -> np.ndarray:
        """Return the inverse of the information matrix; times `variance`, the coefficients'."""
        return np.linalg.pinv(self.information, hermitian=True)


def least_squares(design: np.ndarray, targets: np.ndarray, penalty: float = 0.0) -> LeastSquares:
    """Return the shortest solution, so that collinear columns share their effect.

    A missing target is stood in for by its own fitted value, which in the limit leaves it out.
    """
    rows, width = design.shape
    gram = design.T @ design
    information = gram + penalty * rows * np.eye(width)
    inverse, missing = np.linalg.pinv(information, rtol=1e-12, hermitian=True), np.isnan(targets)
    coefficients = np.zeros((width, targets.shape[1]))
    for _ in range(4 if missing.any() else 1):
        coefficients = inverse @ (design.T @ np.where(missing, design @ coefficients, targets))
    used = np.sum(inverse * gram)  # degrees of freedom; the rank, when there is no penalty
    variance = np.nansum((targets - design @ coefficients) ** 2, axis=0) / max(rows - used, 1)
    return LeastSquares(coefficients, information, variance)


def fold_losses(design: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return each penalty's squared error on contiguous folds, whose errors are independent."""
    targets = np.nan_to_num(targets)
    folds = np.array_split(np.arange(len(design)), FOLDS)
    grams = [design[fold].T @ design[fold] for fold in folds]
    crosses = [design[fold].T @ targets[fold] for fold in folds]
    losses = np.zeros(len(PENALTIES))
    for gram, cross in zip(grams, crosses, strict=True):
        values, basis = np.linalg.eigh(sum(grams) - gram)
        pull, held_gram, held_cross = (
            basis.T @ (sum(crosses) - cross),
            basis.T @ gram @ basis,
            basis.T @ cross,
        )
        weights = pull / (values + PENALTIES[:, None] * len(design))[..., None]
        losses += (weights * (held_gram @ weights - 2 * held_cross)).sum(axis=(1, 2))
    return losses


def note_collinear(job: Job) -> None:
    """Say so if the numeric covariates are collinear. Indicators of categories always are."""
    schema, series = job.panel.schema, job.panel.series[:20]
    numeric = [
        column == 0 and encoding.mean is not None
        for encoding in schema.past + schema.future
        for column in range(encoding.width)
    ]
    rows = np.concatenate([np.c_[s.past[: s.train_end], s.future[: s.train_end]] for s in series])
    if any(numeric) and np.linalg.matrix_rank(
        rows[:, numeric] - rows[:, numeric].mean(axis=0)
    ) < sum(numeric):
        log.warning("Some covariates are collinear or constant; they share their effect.")
