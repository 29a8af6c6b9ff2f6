"""The rate of intermittent demand, by SBA (Syntetos and Boylan 2005) or TSB.

TSB (Teunter, Syntetos and Babai 2011) lets the rate fade when demand stops.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from datamodules.numerics.arrays import observed, running_level
from datamodules.series.series import Series
from tsl.models.interface import Estimator, ModelState
from tsl.models.per_series import EachSeries, Filtered, SeriesModel, flat
from tsl.settings import Settings

VARIANTS = ("SBA", "TSB")
FACTORS = (0.02, 0.05, 0.1, 0.2)


@dataclass(frozen=True)
class DemandState(ModelState):
    size: float  # of a demand
    frequency: float  # TSB: the chance of a demand. SBA: the rows from one to the next.
    waited: int  # observed rows since the last demand, for SBA


@dataclass(frozen=True)
class Croston(SeriesModel[DemandState]):
    variant: str
    factor: float
    size: float  # of a demand, at the start
    chance: float

    def start(self) -> DemandState:
        return DemandState(self.size, self.chance if self.variant == "TSB" else 1 / self.chance, 0)

    def filter(self, series: Series, state: DemandState | None) -> Filtered[DemandState]:
        state = state or self.start()
        seen = ~np.isnan(series.y)
        demand = seen & (series.y != 0)
        sizes = running_level(np.where(demand, series.y, np.nan), self.factor, state.size)
        if self.variant == "TSB":
            occurred = np.where(seen, demand, np.nan)
            frequencies = running_level(occurred, self.factor, state.frequency)
            rates = sizes * frequencies
            waited = 0
        else:
            demand_rows = np.r_[-state.waited, seen.cumsum()[demand]]
            intervals = np.full(len(series), np.nan)
            intervals[demand] = np.diff(demand_rows)
            frequencies = running_level(intervals, self.factor, state.frequency)
            rates = (1 - self.factor / 2) * sizes / frequencies
            waited = int(seen.sum() - demand_rows[-1])
        after = DemandState(float(sizes[-1]), float(frequencies[-1]), waited)
        return Filtered(flat(rates, series.horizon), after)

    def refit(self, series: Series) -> "Croston":
        return estimate(series)

    def describe(self) -> str:
        return f"Croston ({self.variant}) with factor {self.factor:g}"


def estimate(series: Series, period: int = 1) -> Croston:
    y = observed(series.y)
    # The start comes from the earlier rows: the whole mean would flatter slow smoothing.
    first_demand = int(np.argmax(y != 0))
    early = y[: max(len(y) // 4, first_demand + 1)]
    size = float(early[early != 0].mean())
    chance = float(np.mean(early != 0))

    def squared_error(model: Croston) -> float:
        return np.nansum((series.y - model.filter(series, None).points[:-1, 0]) ** 2)

    forms = (Croston(*choice, size, chance) for choice in product(VARIANTS, FACTORS))
    return min(forms, key=squared_error)


def estimator(settings: Settings) -> Estimator[ModelState]:
    return EachSeries("croston", estimate)
