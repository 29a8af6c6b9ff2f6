"""The models that `auto` tries, and the data that each suits."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from zlib import crc32

import numpy as np

from datamodules.series.panel import Panel
from datamodules.series.seasons import WINDOW_SPANS
from datamodules.series.split import Split
from tsl.catalogue import CATALOGUE
from tsl.compute.ranks import alone
from tsl.models.effects import BesideEffects
from tsl.models.ensemble.model import for_member
from tsl.models.interface import Estimator, ModelState
from tsl.models.logarithms import OnLogarithms, all_positive
from tsl.models.registry import estimator_for
from tsl.settings import Settings

FEW_SERIES = 30
FEWEST_ROWS = 20  # in each series, for a model with many parameters of its own
LONG_SERIES = 120
ROWS_FOR_A_NETWORK = 1_000
SHORTEST_TRAINING = 0.2  # seconds


@dataclass(frozen=True)
class Traits:
    """What kind of panel it is."""

    few: bool  # few enough series to give each a model of its own
    long: bool
    very_long: bool
    large: bool  # rows enough for a window network
    positive: bool
    intermittent: bool
    covariates: bool
    past_covariates: bool

    @property
    def wide(self) -> bool:
        return self.large and not self.long

    @classmethod
    def of(cls, panel: Panel, split: Split) -> "Traits":
        rows = [split.training_rows(series) for series in panel.series]
        mostly_zero = [np.mean(series.y == 0) > 0.3 for series in panel.series]
        return cls(
            few=len(rows) <= FEW_SERIES and min(rows) >= FEWEST_ROWS,
            long=bool(np.median(rows) >= LONG_SERIES) and len(rows) <= 2 * FEW_SERIES,
            very_long=min(rows) > 3 * LONG_SERIES,
            large=sum(rows) >= ROWS_FOR_A_NETWORK,
            positive=all_positive(panel.series),
            intermittent=bool(np.mean(mostly_zero) > 0.25),
            covariates=bool(panel.schema.layout.covariates) and min(rows) >= FEWEST_ROWS,
            past_covariates=bool(panel.schema.past),
        )


@dataclass(frozen=True)
class Candidate:
    name: str
    model: str
    suits: Callable[[Traits], bool] = lambda data: True
    logs: bool = False
    spans: float = WINDOW_SPANS
    changes: dict[str, bool | str] = field(default_factory=dict)  # of the settings

    def estimator(self, settings: Settings, data: Traits, seconds: float) -> Estimator[ModelState]:
        settings = replace(for_member(settings, self.model), **self.changes)  # type: ignore[arg-type]
        supports = CATALOGUE[self.model].supports
        if supports.network:
            member = estimator_for(self.for_network(settings, data, seconds), spans=self.spans)
        else:
            member = estimator_for(settings)
        if not supports.future:
            member = BesideEffects(member)
        return OnLogarithms(member) if self.logs else member

    def for_network(self, settings: Settings, data: Traits, seconds: float) -> Settings:
        time_limit = {"max_time": timedelta(seconds=max(SHORTEST_TRAINING, seconds))}
        # The median of mostly-zero demand is zero.
        loss = "squared" if settings.loss == "auto" and data.intermittent else settings.loss
        return replace(
            settings,
            seed=crc32(self.name.encode(), settings.seed),  # so that the list may change
            trainer=time_limit | alone(settings.trainer),
            loss=loss,
        )


def candidates() -> list[Candidate]:
    """The most useful for their cost come first, since the budget may end the list early."""
    always = [
        Candidate(name, name) for name, entry in reversed(CATALOGUE.items()) if entry.candidate
    ]
    return [
        *always,
        Candidate("linear", "linear", lambda data: not data.wide or data.very_long),
        Candidate("Croston", "croston", lambda data: data.intermittent),
        Candidate("N-BEATS", "nbeats", lambda data: data.large),
        Candidate(
            "regression", "regression", lambda data: data.few or data.long or data.covariates
        ),
        Candidate("regression on logs", "regression", lambda data: data.few, logs=True),
        Candidate("short N-BEATS", "nbeats", lambda data: data.wide, spans=2.5),
        Candidate("very short N-BEATS", "nbeats", lambda data: data.wide, spans=1.5),
        Candidate("LSTM", "lstm", lambda data: data.long or (data.few and data.covariates)),
        Candidate("ARIMA", "arima", lambda data: data.few),
        Candidate("ARIMA on logs", "arima", lambda data: data.few, logs=True),
        Candidate(
            "LSTM with a linear path",
            "lstm",
            lambda data: data.few and data.long,
            changes={"linear_path": True, "transform": "diff"},
        ),
        Candidate(
            "Gaussian regression",
            "regression",
            lambda data: data.few and data.long,
            changes={"basis": "gaussian"},
        ),
        Candidate("VARX", "varx", lambda data: data.few and data.past_covariates),
        Candidate("Theta on logs", "theta", lambda data: data.wide, logs=True),
    ]
