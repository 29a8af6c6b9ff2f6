"""Scale-free scores over the horizon, beside seasonal Naive's (Hyndman and Koehler 2006)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from datamodules.series.series import Series, filled_by_season, mean_change

NAMES = ("mase", "rmsse", "interval_score", "coverage")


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


def against_seasonal_naive(
    series: Sequence[Series],
    forecasts: Sequence[tuple[np.ndarray, np.ndarray]],
    period: int,
    levels: Sequence[float],
) -> HorizonScores:
    """Average each score over the series. Seasonal Naive has its usual normal intervals."""
    level = 90 if 90 in levels else levels[0]
    table = np.full((len(series), 2, len(NAMES)), np.nan)
    for row, one, (paths, bounds) in zip(table, series, forecasts, strict=True):
        start, steps = one.validation_end, np.arange(one.horizon)
        lag = period if start > period else 1
        y, scales = one.targets()[start:-1], [mean_change(one.y[:start], lag, k) for k in (1, 2)]
        if len(y) and scales[1] > 0:
            naive = filled_by_season(one.y, lag)[
                np.arange(start, len(one))[:, None] - lag + steps % lag
            ]
            width = ndtri(0.5 + level / 200) * np.sqrt(scales[1] * (steps // lag + 1))
            row[0] = scaled_scores(y, paths[:-1], bounds[..., levels.index(level)], level, scales)
            row[1] = scaled_scores(y, naive, (naive - width, naive + width), level, scales)
    scored = table[~np.isnan(table[:, 0, 0])]
    means = scored.mean(axis=0).tolist() if len(scored) else [[None] * len(NAMES)] * 2
    test, naive = (dict(zip(NAMES, values, strict=True)) for values in means)
    about = {"steps": series[0].horizon, "season": period, "level": level, "series": len(scored)}
    return HorizonScores(table[..., 0], about | {"test": test, "seasonal_naive": naive})
