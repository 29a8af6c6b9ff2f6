"""Holt-Winters smoothing: a level, a damped trend and an additive or multiplicative season."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datamodules.errors import InputError, log
from datamodules.series.series import Series
from tsl.models.classical.estimation import FAILURES, latest_training, quietly
from tsl.models.interface import Job, Run
from tsl.models.per_series import PerSeries, fit_each

LONGEST_ESTIMATED_SEASON = 12  # longer ones start from a decomposition, not from the optimiser


@dataclass(frozen=True)
class HoltWinters:
    seasonal: str  # "none", "additive" or "multiplicative"
    trend: bool
    alpha: float
    beta: float
    gamma: float
    damping: float
    initial: np.ndarray  # level, slope, then the season's terms from the next row on
    aicc: float

    @property
    def period(self) -> int:
        return len(self.initial) - 2

    def run(self, series: Series, state: Any) -> Run:
        """statsmodels' recursion, which we repeat because it must resume and skip missing rows."""
        level, slope, *season = (self.initial if state is None else state).tolist()
        levels, slopes, product = [level], [slope], self.seasonal == "multiplicative"
        for row, y in enumerate(series.y.tolist()):
            term, slope = season[row], self.damping * slope
            level = expected = level + slope
            if y == y and not (product and min(y, expected, term) <= 0):
                level += self.alpha * ((y / term if product else y - term) - expected)
                slope += self.beta * (level - expected)
                term += self.gamma * ((y / expected if product else y - expected) - term)
            levels.append(level)
            slopes.append(slope)
            season.append(term)
        steps = np.arange(series.horizon)
        base = np.c_[levels] + np.c_[slopes] * np.cumsum(self.damping ** (steps + 1))
        terms = np.array(season)[np.arange(len(levels))[:, None] + steps % self.period]
        return base * terms if product else base + terms, np.r_[
            level, slope, season[-self.period :]
        ]

    def refit(self, series: Series) -> "HoltWinters":
        return estimate(series, self.period, self.seasonal, self.trend) or self

    def describe(self) -> str:
        season = (
            "no season" if self.seasonal == "none" else f"{self.seasonal} season of {self.period}"
        )
        return f"Holt-Winters ({'damped' if self.trend else 'no'} trend, {season})"


def estimate(series: Series, period: int, seasonal: str, trend: bool) -> HoltWinters | None:
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    y, unit = latest_training(series, period), series.step_size()
    plain, product = seasonal == "none", seasonal == "multiplicative"
    centre = 0.0 if product else y[0]
    try:
        with quietly():
            fitted = ExponentialSmoothing(
                (y - centre) / unit,
                trend="add" if trend else None,
                damped_trend=trend,
                seasonal=None if plain else seasonal,
                seasonal_periods=None if plain else period,
                initialization_method="estimated"
                if plain or period <= LONGEST_ESTIMATED_SEASON
                else "heuristic",
            ).fit(use_brute=False)
    except FAILURES:
        return None
    if not np.isfinite(fitted.sse):
        return None
    found = {
        name: np.nan_to_num(value) for name, value in fitted.params.items() if value is not None
    }
    skipped = series.train_end - len(y)
    terms = (
        np.zeros(1)
        if plain
        else np.roll(found["initial_seasons"], skipped) * (1 if product else unit)
    )
    level = centre + unit * found["initial_level"]
    if skipped:  # the parameters come from later rows than the ones that the filter starts on
        level = float(np.nanmean(series.y[: len(terms)]))
    alpha, beta, gamma = (
        float(found[f"smoothing_{part}"]) for part in ("level", "trend", "seasonal")
    )
    damping = float(found["damping_trend"]) if trend else 1.0
    initial = np.r_[level, unit * found["initial_trend"], terms]
    return HoltWinters(seasonal, trend, alpha, beta, gamma, damping, initial, float(fitted.aicc))


def fit_series(series: Series, period: int, seasonal: str) -> HoltWinters:
    """Choose the trend, and the season's kind unless it is given, by AICc."""
    positive = np.nanmin(series.training) > 0
    if seasonal == "multiplicative" and not positive:
        raise InputError(
            f'"{series.id}" has values of zero or less, which a multiplicative season cannot '
            "have; use --seasonal additive."
        )
    kinds = [seasonal] if seasonal != "auto" else ["additive", "multiplicative"][: 1 + positive]
    if seasonal != "none" and not 2 <= period <= series.train_end // 2:
        if period > 1 or seasonal != "auto":
            log.warning(
                "No season comes round twice in the training rows, so Holt-Winters has "
                "none; see --season."
            )
        kinds = ["none"]
    fits = [estimate(series, period, kind, trend) for kind in kinds for trend in (False, True)]
    if not (found := [fit for fit in fits if fit]):
        raise InputError(f'Holt-Winters did not converge on "{series.id}"; try --model ses.')
    return min(found, key=lambda fit: fit.aicc)


def fit_holt_winters(job: Job) -> PerSeries:
    period = min(job.panel.seasons, default=1)
    return fit_each(job, lambda series: fit_series(series, period, job.settings.seasonal))
