"""The Theta method (Assimakopoulos and Nikolopoulos 2000).

With the season taken out, it is smoothing with half the trend as drift (Hyndman and Billah 2003).
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array
from datamodules.series.seasons import SIGNIFICANCE, p_value
from tsl.autoregression.whiteness import lag_products
from tsl.models.classical.components import Components, Line, adjusted, seasonal_terms
from tsl.models.classical.state_space import Form, Forms, SmootherEstimator, alike, padded
from tsl.settings import Settings

ALPHAS = np.r_[0.02, 0.05, 0.1:1.01:0.05]
TREND_SHARE = 0.5
FEW_SEASONS = 4
CRITICAL_VALUE = 1.645  # the method's own test of a season, at 90%


def has_season(y: Array, period: int) -> bool:
    """Test the autocorrelation at the period, with Bartlett's variance."""
    if not 1 < period <= len(y) / 2 or not np.ptp(y):
        return False
    for values in (y - y.mean(), np.diff(y) - np.diff(y).mean()):  # a trend can hide it in levels
        products = lag_products(values, period)
        acf = products[1:] / products[0]
        if acf[-1] > CRITICAL_VALUE * np.sqrt((1 + 2 * acf[:-1] @ acf[:-1]) / len(y)):
            return True
    # A smooth season inflates that variance, and so hides from the test in a short history.
    return len(y) < FEW_SEASONS * period and p_value(y, period) < SIGNIFICANCE


@dataclass(frozen=True)
class Decomposed:
    adjusted: Array  # the values without their season
    form: Form  # with no smoothing yet


def decomposed(y: Array, period: int) -> Decomposed:
    seasonal = has_season(y, period)
    multiplies = seasonal and bool(y.min() > 0)
    season = seasonal_terms(y, period, multiplies) if seasonal else np.zeros(1)
    plain = adjusted(y, season, multiplies)
    drift = TREND_SHARE * Line.through(plain).slope
    start = Components(plain[0] - drift, drift, season)
    return Decomposed(plain, Form(0.0, 0.0, 0.0, 1.0, multiplies, start))


def smoothed_forms(group: list[Decomposed]) -> list[Form]:
    """Try every alpha, each with its best first level.

    That level is linear in the errors, since its effect on them fades as (1 - alpha)^t.
    """
    y = padded([series.adjusted for series in group])
    starts = [series.form.start for series in group]
    tried = Forms(
        alpha=ALPHAS[:, None],
        beta=np.zeros(1),
        gamma=np.zeros(1),
        damping=np.ones(1),
        multiplies=False,
        level=np.array([start.level for start in starts]),
        slope=np.array([start.slope for start in starts]),
        season=np.zeros((1, 1)),
    )
    squares, cross, weight = np.zeros((3, len(ALPHAS), len(group)))
    fading = np.ones((len(ALPHAS), 1))
    for values, step in zip(y, tried.steps(y), strict=True):
        squares += step.error**2
        cross += step.error * fading
        weight += fading**2 * ~np.isnan(values)
        fading = fading * (1 - tried.alpha)
    forms = []
    for column, best in enumerate((squares - cross**2 / weight).argmin(axis=0)):
        level = starts[column].level + cross[best, column] / weight[best, column]
        start = replace(starts[column], level=level)
        forms.append(replace(group[column].form, alpha=float(ALPHAS[best]), start=start))
    return forms


def estimate(histories: list[Array], period: int) -> list[Form]:
    panel = [decomposed(y, period) for y in histories]
    forms: dict[int, Form] = {}
    for group in alike([len(y) for y in histories]):
        forms.update(zip(group, smoothed_forms([panel[index] for index in group]), strict=True))
    return [forms[index] for index in range(len(panel))]


def estimator(settings: Settings) -> SmootherEstimator:
    return SmootherEstimator("theta")
