"""A run's losses at each origin of its backtest, which a study keeps to test runs on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.options import DataOptions
from datamodules.writing import atomically
from tsl.evaluation.horizon import STANDARD_SCORES
from tsl.format import FORMAT_VERSION
from tsl.reporting.results import Results
from tsl.settings import Settings


@dataclass(frozen=True)
class Losses:
    """Sums over the series and the steps, with a row for each cutoff.

    The standard scores are the long-horizon literature's: each series is divided by the deviation
    of its training rows, and only forecasts whose whole horizon was observed count.
    """

    sums: pd.DataFrame

    @classmethod
    def of(cls, results: Results, settings: Settings) -> "Losses":
        rows = results.predictions
        series, ids = pd.factorize(rows.unique_id)
        times, cutoffs = pd.factorize(rows.cutoff, sort=True)
        errors = (rows.y - rows.forecast).to_numpy()
        deviations = {one.id: training_deviation(one.y, settings) for one in results.outcomes}
        standard = errors / np.array([deviations.get(str(name), np.nan) for name in ids])[series]
        forecasts = series * len(cutoffs) + times
        steps = pd.Series(forecasts).groupby(forecasts).transform("size").to_numpy()
        whole = (steps == settings.horizon) & ~np.isnan(standard)
        standard = np.where(whole, standard, 0)
        parts = {
            "mse_count": np.ones(len(rows)),
            "mse": errors**2,
            "standard_mse_count": whole,
            "standard_mse": standard**2,
            "standard_mae": np.abs(standard),
        }
        sums = {name: np.bincount(times, part, len(cutoffs)) for name, part in parts.items()}
        return cls(pd.DataFrame(sums, index=pd.Index(cutoffs, name="cutoff")))

    def standard_scores(self) -> dict[str, float | None]:
        total = self.sums.sum()
        count = total.standard_mse_count
        return {name: total[name] / count if count else None for name in STANDARD_SCORES}

    def write(self, path: Path) -> None:
        with atomically(path) as draft:
            self.sums.assign(format_version=FORMAT_VERSION).to_parquet(draft)

    @classmethod
    def read(cls, path: Path) -> "Losses | None":
        """Return None if they are gone. The run is then tested over its seeds alone."""
        try:
            return cls(pd.read_parquet(path))
        except (OSError, ValueError):
            return None


def training_deviation(y: np.ndarray, settings: Settings) -> float:
    """A stale run is measured in a fresh one's units."""
    training_rows, _ = DataOptions.split_points(settings, len(y))
    return float(np.nanstd(y[:training_rows])) or np.nan
