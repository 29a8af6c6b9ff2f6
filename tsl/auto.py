"""`--model auto`: fit a handful of different models, and average those that validation likes."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from datamodules.errors import InputError, log
from tsl.classical.stack import Stack, validation_errors
from tsl.classical.wrappers import Logged, in_logs
from tsl.model import Job, Model
from tsl.registry import fit_model
from tsl.runs.notes import collected_notes

FEWEST_NETWORK_ROWS = 250  # in training, over all series
TRIAL_SERIES = 3
RESAMPLES = 50
SMALLEST_WEIGHT = 0.03


@dataclass(frozen=True)
class Candidate:
    model: str
    logs: bool = False
    changes: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return " ".join(
            ["log"] * self.logs
            + [
                self.model,
                *(
                    f"{k}={v}"
                    for k, v in self.changes.items()
                    if k in ("transform", "seed", "basis")
                ),
            ]
        )

    def fit(self, job: Job) -> Model:
        job = job.member(model=self.model, **self.changes)
        if not self.logs:
            return fit_model(job)
        return Logged(
            fit_model(replace(job, panel=replace(job.panel, series=in_logs(job.panel.series))))
        )
