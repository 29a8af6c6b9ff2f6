"""Scale-free scores over the horizon, beside seasonal Naive's (Hyndman and Koehler 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import filled_by_season, mean_change
from datamodules.series.series import Series
from datamodules.series.split import Split

NAMES = ("mase", "rmsse", "interval_score", "coverage")
# Each score's key in metrics.json, and its heading in tables.
HORIZON_SCORES = {
    "mase": "MASE",
    "rmsse": "RMSSE",
    "wape": "WAPE",
    "bias": "bias",
    "interval_score": "interval score",
    "coverage": "coverage",
}


@dataclass(frozen=True)
class HorizonScores:
    by_series: np.ndarray  # (series, 2): the MASE of the model and of seasonal Naive
    summary: dict[str, Any]


def scaled_scores(
    y: np.ndarray, forecast: np.ndarray, bounds: Any, level: float, scales: Sequence[float]
) -> list[float]:
    """`scales` are the history's mean absolute and mean squared seasonal change."""
    known = ~np.isnan(y)
    errors, (low, high), y = (y - forecast)[known], (side[known] for side in bounds), y[known]
    outside = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    interval = np.mean(high - low + 200 / (100 - level) * outside)
    return [
        np.abs(errors).mean() / scales[0],
        np.sqrt(np.mean(errors**2) / scales[1]),
        interval / scales[0],
        np.mean(outside == 0),
    ]


def seasonal_naive(series: Series, start: int, lag: int) -> np.ndarray:
    """Return (origins, horizon): the value a season back, from the origin `start` on."""
    steps = np.arange(series.horizon)
    rows = np.arange(start, len(series))[:, None] - lag + steps % lag
    return filled_by_season(series.y, lag)[rows]


class Pooled:
    """Sums over series, for the model and then for seasonal Naive."""

    def __init__(self, horizon: int) -> None:
        self.origins = 0  # of the series with the most
        self.size = 0.0
        self.errors = np.zeros(2)
        self.absolute = np.zeros(2)
        self.scaled = np.zeros((2, horizon))
        self.counts = np.zeros(horizon)

    def add(self, y: np.ndarray, forecasts: np.ndarray, scale: float) -> None:
        known = ~np.isnan(y)
        errors = np.where(known, forecasts - y, 0)
        self.origins = max(self.origins, int(known.any(axis=1).sum()))
        self.size += np.abs(y[known]).sum()
        self.errors += errors.sum(axis=(1, 2))
        self.absolute += np.abs(errors).sum(axis=(1, 2))
        self.scaled += np.abs(errors).sum(axis=1) / scale
        self.counts += known.sum(axis=0)

    def shares(self, which: int) -> dict[str, float | None]:
        if not self.size:
            return {"wape": None, "bias": None}
        return {"wape": self.absolute[which] / self.size, "bias": self.errors[which] / self.size}

    def mase_by_step(self) -> dict[str, list[float]]:
        scored = self.counts > 0
        ours, rivals = (self.scaled[:, scored] / self.counts[scored]).tolist()
        return {
            "step": (np.flatnonzero(scored) + 1).tolist(),
            "test": ours,
            "seasonal_naive": rivals,
        }


def against_seasonal_naive(
    panel: Sequence[Series],
    split: Split,
    forecasts: Sequence[tuple[np.ndarray, np.ndarray]],
    period: int,
    levels: Sequence[float],
) -> HorizonScores:
    """Average each score over the series. Seasonal Naive has its usual normal intervals."""
    level = 90 if 90 in levels else levels[0]
    table = np.full((len(panel), 2, len(NAMES)), np.nan)
    pooled = Pooled(panel[0].horizon)
    for row, series, (points, bounds) in zip(table, panel, forecasts, strict=True):
        start = split.test_start[series.id]
        lag = period if start > period else 1
        y = np.where(np.isnan(points[:-1]), np.nan, series.targets()[start:-1])
        scales = [mean_change(series.y[:start], lag, power) for power in (1, 2)]
        if not np.isnan(y).all() and scales[1] > 0:
            naive = seasonal_naive(series, start, lag)
            seasons_ahead = np.arange(series.horizon) // lag + 1
            width = ndtri(0.5 + level / 200) * np.sqrt(scales[1] * seasons_ahead)
            row[0] = scaled_scores(y, points[:-1], bounds[..., levels.index(level)], level, scales)
            row[1] = scaled_scores(y, naive, (naive - width, naive + width), level, scales)
            pooled.add(y, np.array([points[:-1], naive]), scales[0])
    scored = table[~np.isnan(table[:, 0, 0])]
    means = scored.mean(axis=0).tolist() if len(scored) else [[None] * len(NAMES)] * 2
    ours, rivals = (dict(zip(NAMES, means[k], strict=True)) | pooled.shares(k) for k in (0, 1))
    about = {"steps": panel[0].horizon, "season": period, "level": level, "series": len(scored)}
    scores = {"test": ours, "seasonal_naive": rivals, "by_step": pooled.mase_by_step()}
    return HorizonScores(table[..., 0], about | scores | {"origins": pooled.origins})
