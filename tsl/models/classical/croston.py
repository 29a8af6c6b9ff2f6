"""The rate of intermittent demand, by SBA (Syntetos and Boylan 2005) or TSB.

TSB (Teunter, Syntetos and Babai 2011) lets the rate fade when demand stops.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datamodules.batches.normalisation import smoothed
from datamodules.series.series import Series
from tsl.models.interface import Job, Run
from tsl.models.per_series import PerSeries, fit_each, flat

FACTORS = (0.02, 0.05, 0.1, 0.2)


def smoothed_at(values: np.ndarray, where: np.ndarray, factor: float, level: float) -> np.ndarray:
    """Return the level at each position, which moves only on the rows marked in `where`."""
    return np.r_[level, smoothed(values, factor, level)][np.r_[0, where.cumsum()]]


@dataclass(frozen=True)
class Croston:
    variant: str
    factor: float
    size: float  # of a demand, at the start
    chance: float

    def run(self, series: Series, state: Any) -> Run:
        start = self.chance if self.variant == "TSB" else 1 / self.chance
        size, often, waited = (self.size, start, 0) if state is None else state
        seen = ~np.isnan(series.y)
        demand = seen & (series.y != 0)
        sizes = smoothed_at(series.y[demand], demand, self.factor, size)
        if self.variant == "TSB":
            oftens = smoothed_at(1.0 * demand[seen], seen, self.factor, often)
            rates = sizes * oftens
        else:
            marks = np.r_[-waited, seen.cumsum()[demand]]
            oftens = smoothed_at(np.diff(marks), demand, self.factor, often)
            rates, waited = (1 - self.factor / 2) * sizes / oftens, int(seen.sum() - marks[-1])
        return flat(rates, series.horizon), (float(sizes[-1]), float(oftens[-1]), waited)

    def refit(self, series: Series) -> "Croston":
        return estimate(series)

    def describe(self) -> str:
        return f"Croston ({self.variant}) with factor {self.factor:g}"


def estimate(series: Series) -> Croston:
    series = series.trained_to(series.train_end)
    y = series.y[~np.isnan(series.y)]
    # The start comes from the earlier rows: the whole mean would flatter slow smoothing.
    early = y[: max(len(y) // 4, int(np.argmax(y != 0)) + 1)]
    start = float(early[early != 0].mean()), float(np.mean(early != 0))
    forms = [Croston(variant, factor, *start) for variant in ("SBA", "TSB") for factor in FACTORS]
    return min(
        forms, key=lambda form: np.nansum((series.y - form.run(series, None)[0][:-1, 0]) ** 2)
    )


def fit_croston(job: Job) -> PerSeries:
    return fit_each(job, estimate)
