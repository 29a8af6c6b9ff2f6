"""The models that `auto` tries: what each needs, what it costs, and what is expected of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import timedelta
from zlib import crc32

import numpy as np

from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.catalogue import CATALOGUE
from tsl.compute.ranks import alone
from tsl.models.effects import BesideEffects
from tsl.models.ensemble.model import for_member
from tsl.models.interface import Estimator
from tsl.models.logarithms import OnLogarithms, all_positive
from tsl.models.registry import estimator_for, shortfall
from tsl.settings import Settings

MANY_SERIES = (60, 170)  # between these, the priors go from the first to the second
SHORT_SERIES = 400  # rows
SHORTEST_TRAINING = 0.2  # seconds
# The estimated seconds that a candidate may cost for each unit of its prior weight.
ALLOWANCE = {"fast": 0.3, "good": 8.0, "best": 8.0}
# Of the trees. Twice as much would make `fast` 1.5% better, and slower than mlforecast.
EFFORT = {"fast": 0.15, "good": 1.0, "best": 1.0}


@dataclass(frozen=True)
class Size:
    """What a candidate's cost depends on."""

    series: int
    rows: int  # for training, in all
    horizon: int
    designs: int  # that a regression solves: one for each step if there are future covariates
    rare_demand: bool

    @classmethod
    def of(cls, panel: Panel, split: Split) -> "Size":
        mostly_zero = panel.series.spans.means(1.0 * (panel.series.y == 0)) > 0.45
        return cls(
            series=len(panel.series),
            rows=int(split.validation_starts(panel.series).sum()),
            horizon=panel.horizon,
            designs=panel.horizon if panel.series.future_columns else 1,
            rare_demand=bool(np.mean(mostly_zero) > 0.25),
        )


def negligible(size: Size) -> float:
    return 0.0


@dataclass(frozen=True)
class Candidate:
    name: str
    model: str
    # Its weight against the others before any held-out error is seen: with few series, and with
    # many. A window network learns from many series what the table's features only approximate.
    priors: tuple[float, float]
    # On one core, roughly. An estimate, so that the choice does not hang on the machine.
    seconds: Callable[[Size], float] = negligible
    least_rows: int = 0
    logs: bool = False
    basis: str | None = None
    # A model that is built for the next step has 1 + near / horizon times its prior.
    near: float = 0.0
    arguments: dict[str, float] = field(default_factory=dict)  # of its estimator

    def prior(self, size: Size) -> float:
        return float(np.interp(size.series, MANY_SERIES, self.priors)) * (
            1 + self.near / size.horizon
        )

    def suits(self, panel: Panel, split: Split, size: Size, preset: str) -> bool:
        affordable = self.seconds(size) <= ALLOWANCE[preset] * self.priors[0]
        supports = CATALOGUE[self.model].supports
        possible = size.rows >= self.least_rows and not shortfall(supports, panel, split)
        return affordable and possible and (not self.logs or bool(all_positive(panel.series).all()))

    def estimator(self, settings: Settings, size: Size, seconds: float) -> Estimator:
        supports = CATALOGUE[self.model].supports
        settings = replace(
            for_member(settings, self.model),
            model_args={},
            seed=crc32(self.name.encode(), settings.seed),  # so that the list may change
            trainer={"max_time": timedelta(seconds=max(SHORTEST_TRAINING, seconds))}
            | alone(settings.trainer),
        )
        if self.basis:
            settings = replace(settings, basis=self.basis)
        if settings.loss == "auto" and size.rare_demand:  # whose median is zero
            settings = replace(settings, loss="squared")
        member = estimator_for(settings, **self.arguments)
        if not supports.future:
            member = BesideEffects(member)
        return OnLogarithms(member) if self.logs else member


def smoothing_seconds(size: Size) -> float:
    return 1e-5 * min(size.rows, 1_500 * size.series)


def search_seconds(size: Size) -> float:
    """For ETS, whose search goes row by row. It is cheap enough for `good` at any size."""
    return min(0.1 + 6e-4 * size.rows / size.series + 1e-3 * size.series, 4.0)


def window_seconds(size: Size) -> float:
    return 4 + 2e-5 * min(size.rows, 150_000) * size.designs**0.5


def short_seconds(size: Size) -> float:
    """Shorter windows are worth their time only where there are many short series."""
    suited = size.series > MANY_SERIES[0] and size.rows < SHORT_SERIES * size.series
    return window_seconds(size) if suited else np.inf


def sequence_seconds(size: Size) -> float:
    return 4 + 0.05 * size.series + 1e-4 * size.rows * size.horizon**0.5


def arima_seconds(size: Size) -> float:
    return 1 + 0.15 * size.series + 1e-4 * size.rows


def regression_seconds(size: Size) -> float:
    return size.designs * (0.005 * size.series + 2e-5 * size.rows)


def candidates(preset: str) -> list[Candidate]:
    """The most useful for their cost come first, since the budget may end the list early."""
    listed = [name for name, entry in CATALOGUE.items() if entry.candidate]
    return [
        # It follows the latest level. That is worth more after a change than held-out rows show.
        Candidate("Theta", "theta", (1.5, 1.5)),
        Candidate("trees", "trees", (3, 2), least_rows=100, arguments={"effort": EFFORT[preset]}),
        *(Candidate(name, name, (0.6, 1.8), search_seconds) for name in listed),
        Candidate("quantile network", "quantile-net", (2.5, 0.8), lambda size: 8, least_rows=100),
        Candidate("linear", "linear", (0.6, 0.3), lambda size: 1e-5 * min(size.rows, 80_000)),
        Candidate("Theta on logs", "theta", (0.5, 0.8), smoothing_seconds, logs=True),
        Candidate("Croston", "croston", (1, 1), lambda size: 0 if size.rare_demand else np.inf),
        Candidate("N-BEATS", "nbeats", (1.2, 2.5), window_seconds, least_rows=1_000),
        Candidate(
            "short N-BEATS", "nbeats", (1, 2.5), short_seconds, 1_000, arguments={"spans": 2.5}
        ),
        Candidate(
            "very short N-BEATS", "nbeats", (1, 2.5), short_seconds, 1_000, arguments={"spans": 1.5}
        ),
        Candidate(
            "regression", "regression", (0.6, 0.3), regression_seconds, least_rows=20, near=2
        ),
        Candidate(
            "Gaussian regression",
            "regression",
            (0.2, 0.1),
            regression_seconds,
            least_rows=300,
            basis="gaussian",
            near=15,
        ),
        Candidate("ARIMA", "arima", (0.6, 0.6), arima_seconds),
        Candidate("ARIMA on logs", "arima", (0.4, 0.4), arima_seconds, logs=True),
        Candidate("LSTM", "lstm", (1, 1), sequence_seconds, least_rows=300, near=5),
    ]
