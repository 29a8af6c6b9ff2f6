"""ETS: AICc chooses the trend, the season and the kind of error (Hyndman et al. 2008).

The smoothing parameters come from a search that narrows around its best point, the same for every
series, so that all series are searched in one pass.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.numerics.stacked import Ragged
from tsl.models.classical.components import Components, Line, adjusted, seasonal_terms
from tsl.models.classical.smoothers import SmootherEstimator, SmootherState
from tsl.models.classical.state_space import Form, Forms, alike, padded
from tsl.settings import Settings

# The search runs in the unit cube of five coordinates; `forms_at` says what each means.
FIRST_POINTS = np.array(
    list(product((0.15, 0.45, 0.7, 0.97), (0, 0.4), (0, 0.5), (0.6, 1), (1,)))
).T
MOVES = np.c_[np.zeros(5), np.eye(5), -np.eye(5)] * np.c_[[1, 1, 1, 1.5, 3]]
NARROWING = (0.15, 0.15, 0.08, 0.04)
SEASONAL_CYCLES = 8  # that give the first season
EARLY_ROWS = 10  # that give the first level and slope
MOST_DAMPING = 0.2


@dataclass(frozen=True)
class Kind:
    period: int  # 1 for no season
    multiplies: bool
    trend: bool

    @property
    def parameters(self) -> int:
        seasonal = self.period if self.period > 1 else 0
        return seasonal + (5 if self.trend else 3)


@dataclass(frozen=True)
class Starts:
    """What the first components of several series are chosen between. Each is (series,)."""

    first_value: Array
    early_level: Array
    early_slope: Array
    overall_slope: Array
    season: Array  # (period, series)

    @classmethod
    def of(cls, histories: list[Array], period: int, multiplies: bool) -> "Starts":
        seasons = [
            seasonal_terms(y[: SEASONAL_CYCLES * period], period, multiplies)
            if period > 1
            else np.zeros(1)
            for y in histories
        ]
        plain = [adjusted(*pair, multiplies) for pair in zip(histories, seasons, strict=True)]
        early = [Line.through(y[:EARLY_ROWS]) for y in plain]
        end_to_end = np.array([(y[-1] - y[0]) / max(len(y) - 1, 1) for y in plain])
        fitted = np.array([Line.through(y).slope for y in plain])
        return cls(
            first_value=np.array([y[0] for y in plain]),
            early_level=np.array([line.start for line in early]),
            early_slope=np.array([line.slope for line in early]),
            overall_slope=(end_to_end + fitted) / 2,
            season=np.stack(seasons, axis=1),
        )


def forms_at(points: Array, starts: Starts, kind: Kind) -> Forms:
    """Turn points (5, tries, series) into forms. The powers put more points at small values."""
    speed, trend_share, season_share, persistence, towards_overall = points
    alpha = np.maximum(speed**1.5, 1e-3)
    slope = np.zeros_like(alpha)
    if kind.trend:
        slope = starts.early_slope + towards_overall * (starts.overall_slope - starts.early_slope)
    # Fast smoothing starts from the first value, slow smoothing from the early line.
    towards_first = np.sqrt(alpha) * (starts.first_value - slope - starts.early_level)
    return Forms(
        alpha=alpha,
        beta=alpha * trend_share**2,
        gamma=(1 - alpha) * season_share**2,
        damping=1 - MOST_DAMPING * (1 - persistence) ** 2,
        multiplies=kind.multiplies,
        level=starts.early_level + towards_first,
        slope=slope,
        season=starts.season,
    )


def deviance(y: Array, forms: Forms) -> Array:
    """Return -2 log likelihood under additive or relative errors, whichever fits better."""
    seen = ~np.isnan(y)
    squares, relative_squares, log_sizes = np.zeros((3, *forms.alpha.shape))
    for row, step in enumerate(forms.steps(y)):
        squares += step.error**2
        relative_squares += (step.error / step.forecast) ** 2
        log_sizes += np.log(np.abs(step.forecast)) * seen[row]
    count = seen.sum(axis=0)
    additive = count * np.log(squares + 1e-12)
    relative = count * np.log(relative_squares + 1e-30) + 2 * log_sizes
    relative = np.where(np.nanmin(y, axis=0) > 0, relative, np.inf)
    return np.nan_to_num(np.fmin(additive, relative), nan=np.inf, posinf=np.inf)


class Scored(NamedTuple):
    form: Form
    aicc: float


def search(y: Array, starts: Starts, kind: Kind) -> Iterator[Scored]:
    """Yield the best form of this kind for each series of y (rows, series)."""
    free = np.c_[[True, kind.trend, kind.period > 1, kind.trend, kind.trend]]
    points = np.unique(FIRST_POINTS * free, axis=1)[..., None] * np.ones(y.shape[1])
    moves = np.unique(MOVES * free, axis=1)[..., None]
    every_series = np.arange(y.shape[1])
    for width in (*NARROWING, 0):
        forms = forms_at(points, starts, kind)
        deviances = deviance(y, forms)
        best = deviances.round(6).argmin(axis=0)  # so that rounding errors break no tie
        points = (points[:, best, every_series][:, None] + width * moves).clip(0, 1)
    rows = np.count_nonzero(~np.isnan(y), axis=0)
    penalties = 2 * kind.parameters * rows / np.maximum(rows - kind.parameters - 1, 1)
    for at in zip(best, every_series, strict=True):
        start = Components(forms.level[at], forms.slope[at], starts.season[:, at[1]].copy())
        rates = (float(rate[at]) for rate in (forms.alpha, forms.beta, forms.gamma, forms.damping))
        alpha, beta, gamma, damping = rates
        form = Form(alpha, beta, gamma, damping, kind.multiplies, start)
        yield Scored(form, deviances[at] + penalties[at[1]])


def tried_forms(
    histories: list[Array], period: int, multiplies: bool
) -> Iterator[tuple[int, Scored]]:
    """Yield the forms with this season, each with the index of its series."""
    suited = [
        index
        for index, y in enumerate(histories)
        if len(y) >= 2 * period and (y.min() > 0 or not multiplies)
    ]
    for places in alike([len(histories[index]) for index in suited]):
        group = [suited[place] for place in places]
        together = [histories[index] for index in group]
        starts = Starts.of(together, period, multiplies)
        for trend in (False, True):
            kind = Kind(period, multiplies, trend)
            yield from zip(group, search(padded(together), starts, kind), strict=True)


def estimate(panel: Ragged[Array], period: int) -> SmootherState:
    histories = panel.spans.split(panel.values)
    naive = (Form(1.0, 0.0, 0.0, 1.0, False, Components(y[0], 0.0, np.zeros(1))) for y in histories)
    best = [Scored(form, np.inf) for form in naive]
    seasons = [(1, False), (period, False), (period, True)] if period > 1 else [(1, False)]
    for length, multiplies in seasons:
        for index, tried in tried_forms(histories, length, multiplies):
            if tried.aicc < best[index].aicc - 1e-6:
                best[index] = tried
    return SmootherState.of([form for form, _ in best], period)


def estimator(settings: Settings) -> SmootherEstimator:
    return SmootherEstimator("ets")
