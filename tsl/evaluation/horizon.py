"""Scale-free scores over the horizon, beside seasonal Naive's (Hyndman and Koehler 2006)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import Array, IntArray, any_in_row, filled_by_season
from datamodules.numerics.by_series import mean_changes
from datamodules.series.rows import Origins, Rows

BLOCK = 1_000_000  # forecasts that are scored at once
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
# And those that a study adds.
STANDARD_SCORES = {"standard_mse": "standardised MSE", "standard_mae": "standardised MAE"}


@dataclass(frozen=True)
class HorizonScores:
    by_series: np.ndarray  # (series, 2): the MASE of the model and of seasonal Naive
    summary: dict[str, Any]


class Sums(NamedTuple):
    """Over the known targets of each origin."""

    errors: Array
    absolute: Array
    squares: Array
    interval: Array
    inside: Array

    @classmethod
    def of(cls, y: Array, point: Array, low: Array, high: Array, level: float) -> "Sums":
        known = ~np.isnan(y)
        outside = np.maximum(low - y, 0) + np.maximum(y - high, 0)
        interval = high - low + 200 / (100 - level) * outside
        errors = point - y
        parts = (errors, np.abs(errors), errors**2, interval, outside == 0)
        return cls(*(np.sum(part, axis=1, where=known, dtype=float) for part in parts))


class SeasonalNaive:
    """The value a season back, with its usual normal intervals."""

    def __init__(self, panel: Rows, start: IntArray, period: int, level: float) -> None:
        self.panel = panel
        self.lags = np.where(start > period, period, 1)
        history = panel.values.between(0, start)
        self.absolute_scale = mean_changes(history, self.lags)
        self.squared_scale = mean_changes(history, self.lags, power=2)
        self.normal_score = ndtri(0.5 + level / 200)
        filled = panel.values.with_values(panel.y.copy())
        for number in np.flatnonzero(panel.spans.any(np.isnan(panel.y)) & (start < panel.lengths)):
            filled.at(number)[:] = filled_by_season(filled.at(number), int(self.lags[number]))
        self.filled = filled.values

    def forecasts(self, series: IntArray, origins: IntArray) -> Array:
        """Return (3, origins, horizon): the points and both bounds."""
        lags = self.lags[series, None]
        seasons, steps = np.divmod(np.arange(self.panel.horizon), lags)
        point = self.filled[(self.panel.spans.starts[series] + origins)[:, None] - lags + steps]
        width = self.normal_score * np.sqrt(self.squared_scale[series, None] * (seasons + 1))
        return np.array([point, point - width, point + width])


def against_seasonal_naive(
    panel: Rows, start: IntArray, origins: Origins, forecasts: Array, period: int, level: float
) -> HorizonScores:
    """Average each score over the series. `forecasts` has the points, then both bounds."""
    naive = SeasonalNaive(panel, start, period, level)
    series = origins.spans.owner
    y = panel.targets(origins)
    y[np.isnan(forecasts[0]) | (naive.squared_scale[series, None] == 0)] = np.nan
    known = ~np.isnan(y)
    by_origin = np.empty((len(y), 2, len(Sums._fields)))
    by_step = np.zeros((2, panel.horizon))
    for block in np.array_split(np.arange(len(y)), 1 + y.size // BLOCK):
        both = forecasts[:, block], naive.forecasts(series[block], origins.values[block])
        for which, (point, low, high) in enumerate(both):
            by_origin[block, which] = np.transpose(Sums.of(y[block], point, low, high, level))
            scaled = np.abs(y[block] - point) / naive.absolute_scale[series[block], None]
            by_step[which] += np.nansum(scaled, axis=0)

    counts = origins.spans.counts(known.sum(axis=1))
    sums = Sums(*origins.spans.sums(by_origin).T)  # each is (2, series)
    with np.errstate(invalid="ignore", divide="ignore"):
        mase = sums.absolute / counts / naive.absolute_scale
        rmsse = np.sqrt(sums.squares / counts / naive.squared_scale)
        interval = sums.interval / counts / naive.absolute_scale
        table = np.array([mase, rmsse, interval, sums.inside / counts])[..., counts > 0]
    size = float(np.nansum(np.abs(y)))
    ours, rivals = (summary_of(table[:, k], sums, k, size) for k in (0, 1))
    about = {"steps": panel.horizon, "season": period, "level": level, "series": table.shape[-1]}
    scores = {
        "test": ours,
        "seasonal_naive": rivals,
        "by_step": by_steps(by_step, known.sum(axis=0)),
    }
    most_origins = int(origins.spans.counts(any_in_row(known)).max())
    return HorizonScores(mase.T, about | scores | {"origins": most_origins})


def summary_of(table: Array, sums: Sums, which: int, size: float) -> dict[str, float | None]:
    means = table.mean(axis=1).tolist() if table.size else [None] * len(NAMES)
    wape, bias = (
        part[which].sum() / size if size else None for part in (sums.absolute, sums.errors)
    )
    return dict(zip(NAMES, means, strict=True)) | {"wape": wape, "bias": bias}


def by_steps(scaled: Array, counts: IntArray) -> dict[str, list[float]]:
    scored = counts > 0
    ours, rivals = (scaled[:, scored] / counts[scored]).tolist()
    return {"step": (np.flatnonzero(scored) + 1).tolist(), "test": ours, "seasonal_naive": rivals}
