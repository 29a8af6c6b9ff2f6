"""The one interface of every model, neural or classical."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from datamodules.series.panel import Panel
from datamodules.series.series import Series
from tsl.catalogue import CATALOGUE
from tsl.settings import Settings

Run = tuple[np.ndarray, Any]


class Model(Protocol):
    """A fitted model is a causal filter, and a frozen dataclass that can be stored."""

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        """Return, for each series of n rows, its paths (n + 1, horizon) and the state after it.

        Path j forecasts rows j, j + 1, ... from the rows before j. A state of None starts a
        series; otherwise the rows continue from that state, whose size does not grow.
        """

    def refit(self, series: Sequence[Series]) -> "Model":
        """Return the model estimated on these training rows, or itself if that is not cheap."""

    def describe(self) -> str: ...


@dataclass(frozen=True)
class Job:
    """What a model is fitted from. The panel stops before the test split."""

    panel: Panel
    settings: Settings
    folder: Path | None = None  # for checkpoints and TensorBoard events
    backbone: Any = None  # the user's own module
    previous: Model | None = None  # to start from

    def member(self, **changes: Any) -> "Job":
        """Return the job of a member of a combination, whose head belongs to the whole."""
        return Job(self.panel, replace(self.settings, order=0, weighting="uniform", **changes))


def from_start(model: Model, series: Sequence[Series]) -> list[Run]:
    """Run whole series. Nothing precedes the first row, so it has no forecast."""
    runs = [
        (np.array(paths, float), state) for paths, state in model.run(series, [None] * len(series))
    ]
    for paths, _ in runs:
        paths[0] = np.nan
    return runs


def fit_model(job: Job) -> Model:
    entry = CATALOGUE[job.settings.model]
    return getattr(import_module(entry.module), entry.fit)(job)
