"""`--model auto`: fit a handful of unlike models, and average those that validation supports."""

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from datamodules.errors import InputError
from datamodules.notes import collected_notes
from tsl.catalogue import CATALOGUE
from tsl.models.interface import Job, Model, fit_model
from tsl.models.stack import Stack, validation_errors
from tsl.models.wrappers import Logged, in_logs

SHRINKAGE_ROWS = 100  # on a validation split of this size, the evidence counts for about half
SMALLEST_WEIGHT = 0.02
TRIAL_SERIES = 3
FITS = 3  # a classical model is fitted again twice, as it catches up


@dataclass(frozen=True)
class Candidate:
    name: str
    model: str
    logs: bool = False
    changes: dict[str, Any] = field(default_factory=dict)
    fewest_rows: int = 0  # in training, over all series

    @property
    def neural(self) -> bool:
        return CATALOGUE[self.model].network

    def suits(self, job: Job) -> bool:
        series = job.panel.series
        if self.logs and min(np.nanmin(one.y) for one in series) <= 0:
            return False
        if self.model == "varx" and not series[0].past.shape[1]:
            return False
        return sum(one.train_end for one in series) >= self.fewest_rows

    def fit(self, job: Job, seconds: float) -> Model:
        changes = dict(self.changes)
        if self.neural:
            changes["seed"] = (job.settings.seed + 1000 * CANDIDATES.index(self)) % 2**32
            changes["trainer"] = {
                "max_time": {"seconds": max(1, int(seconds))}
            } | job.settings.trainer
        job = job.member(model=self.model, **changes)
        if not self.logs:
            return fit_model(job)
        return Logged(
            fit_model(replace(job, panel=replace(job.panel, series=in_logs(job.panel.series))))
        )

    def expected_seconds(self, job: Job) -> float:
        """Time a classical model on a few series. A network stops itself when time is up."""
        series = job.panel.series
        if self.neural or len(series) <= 5 * TRIAL_SERIES:
            return 0.0
        start = time.process_time()
        self.fit(replace(job, panel=replace(job.panel, series=series[:TRIAL_SERIES])), 0)
        return FITS * (time.process_time() - start) * len(series) / TRIAL_SERIES


# The most useful for their cost come first, since the budget may end the list early.
CANDIDATES = (
    Candidate("smoothing", "ses"),
    Candidate("regression", "regression"),
    Candidate("regression on logs", "regression", logs=True),
    Candidate("LSTM", "lstm"),
    Candidate("Holt-Winters", "holt-winters"),
    Candidate("ARIMA", "arima"),
    Candidate(
        "LSTM with a linear path", "lstm", changes={"linear_path": True, "transform": "diff"}
    ),
    Candidate("Gaussian regression", "regression", changes={"basis": "gaussian"}),
    Candidate("ARIMA on logs", "arima", logs=True),
    Candidate("VARX", "varx"),
    Candidate("LSTM on logs", "lstm", True, {"linear_path": True, "transform": "window"}, 1_000),
)


def averaging_weights(errors: np.ndarray) -> np.ndarray:
    """Return weights on the simplex that minimise the squared errors (rows, horizon, members).

    The members' errors are treated as less alike than they look, the more so the fewer the rows.
    That moves the weights towards the inverse of each member's MSE.
    """
    rows, horizon, members = errors.shape
    flat = np.nan_to_num(errors).reshape(-1, members)
    products = flat.T @ flat
    products = products / max(products.diagonal().min(), 1e-12 * products.diagonal().max(), 1e-200)
    shrinkage = SHRINKAGE_ROWS * np.sqrt(horizon) / rows  # the steps of one path overlap
    root = np.linalg.cholesky(products + np.diag(shrinkage * products.diagonal() + 1e-9)).T
    weights = nnls(root, np.linalg.solve(root.T, np.ones(members)))[0]
    weights[weights < SMALLEST_WEIGHT * weights.sum()] = 0
    return weights / weights.sum()


def fit_auto(job: Job) -> Stack:
    deadline = time.perf_counter() + job.settings.budget
    members: dict[str, Model] = {}
    errors, no_time = [], []
    for candidate in (candidate for candidate in CANDIDATES if candidate.suits(job)):
        try:
            with collected_notes(silent=True):  # a member's troubles show in its weight
                left = deadline - time.perf_counter()
                needed = candidate.expected_seconds(job) if members and left > 0 else 0.0
                if members and needed >= left:
                    no_time.append(candidate.name)
                    continue
                model = candidate.fit(job, left / 2)
        except InputError as error:
            if "--trainer" in str(error):
                raise
            continue
        deadline -= needed * (FITS - 1) / FITS  # its later fits are on the same budget
        found = validation_errors(model, job.panel.series)
        if np.nanmax(np.abs(found)) < 1e50:
            members[candidate.name] = model
            errors.append(found)
    weights = averaging_weights(np.stack(errors, axis=2))
    losses = np.array([np.nanmean(found**2) for found in errors])
    ratios = dict(zip(members, (losses + 1e-200) / (losses.min() + 1e-200), strict=True))
    reason = "\nThe weights come from validation, where the MSEs relative to the best were: "
    reason += ", ".join(
        f"{name} {ratios[name]:.3g}" for name in sorted(ratios, key=ratios.__getitem__)
    )
    reason += f". There was no time for {', '.join(no_time)}; see --budget" * bool(no_time)
    kept = {
        name: model
        for (name, model), weight in zip(members.items(), weights, strict=True)
        if weight
    }
    return Stack(kept, np.tile(weights[weights > 0], (job.settings.horizon, 1)), reason)
