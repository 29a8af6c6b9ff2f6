"""Holt-Winters smoothing: a level, a damped trend and an additive or multiplicative season."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from datamodules.errors import InputError, log
from datamodules.series.series import Series
from tsl.models.classical.components import Components, Course
from tsl.models.classical.estimation import FAILURES, latest_values, quietly
from tsl.models.interface import Estimator
from tsl.models.per_series import EachSeries, Filtered, SeriesModel
from tsl.settings import Settings

LONGEST_ESTIMATED_SEASON = 12  # longer ones start from a decomposition, not from the optimiser


@dataclass(frozen=True)
class HoltWinters(SeriesModel[Components]):
    seasonal: str  # "none", "additive" or "multiplicative"
    trend: bool
    alpha: float
    beta: float
    gamma: float
    damping: float
    start: Components
    aicc: float

    @property
    def period(self) -> int:
        return len(self.start.season)

    def filter(self, series: Series, state: Components | None) -> Filtered[Components]:
        """statsmodels' recursion, which we repeat because it must resume and skip missing rows."""
        state = state or self.start
        multiplies = self.seasonal == "multiplicative"
        levels = [state.level]
        slopes = [state.slope]
        terms = state.season.tolist()
        for row, y in enumerate(series.y.tolist()):
            term = terms[row]
            slope = self.damping * slopes[-1]
            level = expected = levels[-1] + slope
            unusable = math.isnan(y) or (multiplies and min(y, expected, term) <= 0)
            if not unusable:
                level += self.alpha * ((y / term if multiplies else y - term) - expected)
                slope += self.beta * (level - expected)
                term += self.gamma * ((y / expected if multiplies else y - expected) - term)
            levels.append(level)
            slopes.append(slope)
            terms.append(term)
        course = Course(np.array(levels), np.array(slopes), np.array(terms))
        points = course.points(np.arange(len(series) + 1), series.horizon, self.damping, multiplies)
        return Filtered(points, course.last())

    def refit(self, series: Series) -> "HoltWinters":
        return estimate(series, self.period, self.seasonal, self.trend) or self

    def describe(self) -> str:
        trend = "damped trend" if self.trend else "no trend"
        if self.seasonal == "none":
            return f"Holt-Winters ({trend}, no season)"
        return f"Holt-Winters ({trend}, {self.seasonal} season of {self.period})"


def estimate(series: Series, period: int, seasonal: str, trend: bool) -> HoltWinters | None:
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    y = latest_values(series.y, period)
    unit = series.usual_move()
    has_season = seasonal != "none"
    centre = 0.0 if seasonal == "multiplicative" else y[0]
    long_season = has_season and period > LONGEST_ESTIMATED_SEASON
    try:
        with quietly():
            fitted = ExponentialSmoothing(
                (y - centre) / unit,
                trend="add" if trend else None,
                damped_trend=trend,
                seasonal=seasonal if has_season else None,
                seasonal_periods=period if has_season else None,
                initialization_method="heuristic" if long_season else "estimated",
            ).fit(use_brute=False)
    except FAILURES:
        return None
    if not np.isfinite(fitted.sse):
        return None
    values = {
        key: np.nan_to_num(value) for key, value in fitted.params.items() if value is not None
    }
    # The filter starts on the series' first row, which may lie before those estimated on.
    skipped = len(series) - len(y)
    season = np.roll(values["initial_seasons"], skipped) if has_season else np.zeros(1)
    if seasonal == "additive":
        season = season * unit
    level = (
        np.nanmean(series.y[: len(season)]) if skipped else centre + unit * values["initial_level"]
    )
    return HoltWinters(
        seasonal,
        trend,
        alpha=float(values["smoothing_level"]),
        beta=float(values["smoothing_trend"]),
        gamma=float(values["smoothing_seasonal"]),
        damping=float(values["damping_trend"]) if trend else 1.0,
        start=Components(float(level), float(unit * values["initial_trend"]), season),
        aicc=float(fitted.aicc),
    )


def kinds_of_season(series: Series, period: int, asked: str) -> list[str]:
    positive = np.nanmin(series.y) > 0
    if asked == "multiplicative" and not positive:
        raise InputError(
            f'"{series.id}" has values of zero or less, which a multiplicative season cannot '
            "have; use --seasonal additive."
        )
    if asked != "none" and not 2 <= period <= len(series) // 2:
        if period > 1 or asked != "auto":
            log.warning(
                "No season comes round twice in the training rows, so Holt-Winters has "
                "none; see --season."
            )
        return ["none"]
    if asked != "auto":
        return [asked]
    return ["additive", "multiplicative"] if positive else ["additive"]


def best_holt_winters(series: Series, period: int, seasonal: str) -> HoltWinters:
    """Choose the trend, and the season's kind unless it is given, by AICc."""
    kinds = kinds_of_season(series, period, seasonal)
    fits = [estimate(series, period, kind, trend) for kind in kinds for trend in (False, True)]
    converged = [fit for fit in fits if fit]
    if not converged:
        raise InputError(f'Holt-Winters did not converge on "{series.id}"; try --model ses.')
    return min(converged, key=lambda fit: fit.aicc)


def estimator(settings: Settings) -> Estimator:
    return EachSeries("holt-winters", partial(best_holt_winters, seasonal=settings.seasonal))
