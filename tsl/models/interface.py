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
    """A fitted model is a causal filter, and a frozen dataclass that can be stored.

    It may also have `adopt(series)`, which returns it ready for series that it has never seen.
    """

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        """Return, for each series of n rows, its paths (n + 1, horizon) and the state after it.

        Path j forecasts rows j, j + 1, ... from the rows before j. A state of None starts a
        series; otherwise the rows continue from that state, whose size does not grow.
        """

    def describe(self) -> str: ...


@dataclass(frozen=True)
class Job:
    """What a model is fitted from. The panel holds no test rows.

    A model is fitted with rows held out for validation, and then catches up: it is fitted again
    with all rows for training, and itself as `previous`.
    """

    panel: Panel
    settings: Settings
    folder: Path | None = None  # for checkpoints and TensorBoard events
    resume: bool = False
    backbone: Any = None  # the user's own module
    previous: Any = None  # an earlier fit of this model, to start from
    tested: Sequence[Series] = ()  # as `previous` knew them, with its test rows for validation
    spans: float = 3.5  # horizons or seasons in a window

    @property
    def catching_up(self) -> bool:
        return self.previous is not None and all(s.train_end == len(s) for s in self.panel.series)

    def member(self, previous: Any = None, **changes: Any) -> "Job":
        """Return the job of a member of a combination, whose head belongs to the whole."""
        settings = replace(self.settings, order=0, weighting="uniform", **changes)
        return Job(self.panel, settings, previous=previous)

    def on(self, series: Sequence[Series], previous: Any) -> "Job":
        return replace(self, panel=replace(self.panel, series=tuple(series)), previous=previous)


def fit_model(job: Job) -> Model:
    module, function = CATALOGUE[job.settings.model].fit.split(":")
    return getattr(import_module(module), function)(job)


def adopted(model: Any, series: Sequence[Series]) -> Any:
    """Return the model ready for new series; raise NotImplementedError if it cannot be."""
    if not hasattr(model, "adopt"):
        raise NotImplementedError
    return model.adopt(series)


def from_start(model: Model, series: Sequence[Series]) -> list[Run]:
    """Run whole series. Nothing precedes the first row, so it has no forecast."""
    runs = model.run(series, [None] * len(series))
    for index, one in enumerate(series):
        paths = np.array(runs[index][0], float)
        paths[: max(1, one.wanted_from)] = np.nan
        runs[index] = paths, runs[index][1]
    return runs
