"""The Theta method (Assimakopoulos and Nikolopoulos 2000).

With the season taken out, it is smoothing with half the trend as drift (Hyndman and Billah 2003).
"""

from dataclasses import replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft

from datamodules.numerics.arrays import Array, BoolArray, any_in_row
from datamodules.numerics.stacked import Ragged
from datamodules.series.seasons import SIGNIFICANCE, p_values
from tsl.models.classical.components import adjusted, seasonal_terms
from tsl.models.classical.smoothers import SmootherEstimator, SmootherState
from tsl.models.classical.state_space import alike, padded
from tsl.settings import Settings

ALPHAS = np.r_[0.02, 0.05, 0.1:1.01:0.05]
TREND_SHARE = 0.5
FEW_SEASONS = 4
CRITICAL_VALUE = 1.645  # the method's own test of a season, at 90%


def autocorrelations(y: Array, lags: int) -> Array:
    """Return (series, lags) of y (series, rows), from lag 1 on."""
    size = next_fast_len(y.shape[1] + lags, real=True)
    spectrum = rfft(y - y.mean(axis=1, keepdims=True), size)
    products = irfft(spectrum.real**2 + spectrum.imag**2, size)
    return products[:, 1 : lags + 1] / products[:, :1]


def have_season(y: Array, period: int) -> BoolArray:
    """Test the autocorrelation at the period, with Bartlett's variance; y is (series, rows)."""
    rows = y.shape[1]
    seasonal = np.zeros(len(y), bool)
    if not 1 < period <= rows / 2:
        return seasonal
    for values in (y, np.diff(y)):  # a trend can hide it in levels
        acf = autocorrelations(values, period)
        variance = (1 + 2 * (acf[:, :-1] ** 2).sum(axis=1)) / rows
        seasonal |= acf[:, -1] > CRITICAL_VALUE * np.sqrt(variance)
    # A smooth season inflates that variance, and so hides from the test in a short history.
    if rows < FEW_SEASONS * period:
        seasonal[~seasonal] = p_values(y[~seasonal], period) < SIGNIFICANCE
    return seasonal & (np.ptp(y, axis=1) > 0)


def decomposed(
    y: Ragged[Array], period: int, trend_share: float, may_multiply: bool
) -> tuple[Ragged[Array], SmootherState]:
    """Return the values without their season, and forms that have no smoothing yet."""
    seasonal = np.zeros(len(y), bool)
    for series, rows in y.spans.alike():
        seasonal[series] = have_season(y.values[rows], period)
    multiplies = seasonal & (y.spans.minima(y.values) > 0) & may_multiply
    season = np.zeros((len(y), period))
    plain = y.with_values(y.values.copy())
    for number in np.flatnonzero(seasonal).tolist():
        values = plain.at(number)
        season[number] = seasonal_terms(values, period, multiplies[number])
        values[:] = adjusted(values, season[number], multiplies[number])
    time = y.spans.place - y.spans.each(y.lengths - 1) / 2
    slopes = y.spans.sums(time * plain.values) / np.maximum(y.spans.sums(time**2), 1e-300)
    drift = trend_share * slopes
    level = plain.values[y.spans.starts] - drift
    none = np.zeros(len(y))
    forms = SmootherState(none, none, none, none + 1, seasonal, multiplies, level, drift, season)
    return plain, forms


def best_smoothing(y: Array, level: Array, slope: Array) -> tuple[Array, Array]:
    """Try every alpha on y (rows, series). Return the best, and the best first level under it.

    That level is linear in the errors, since its effect on them fades as (1 - alpha)^t.
    """
    alphas = ALPHAS[:, None]
    known = ~np.isnan(y)
    fading = (1 - alphas) ** np.arange(len(y))
    without_drift = y - slope * np.arange(1, len(y) + 1)[:, None]
    levels = np.tile(level, (len(ALPHAS), 1))
    squares, cross = np.zeros((2, *levels.shape))
    for row, complete in enumerate((~any_in_row(~known)).tolist()):
        errors = without_drift[row] - levels
        if not complete:
            errors[:, ~known[row]] = 0
        levels += alphas * errors
        squares += errors**2
        cross += errors * fading[:, row, None]
    weight = fading**2 @ known
    best = (squares - cross**2 / weight).argmin(axis=0)
    return ALPHAS[best], level + (cross / weight)[best, np.arange(len(best))]


def estimate(
    panel: Ragged[Array], period: int, trend_share: float = TREND_SHARE, may_multiply: bool = True
) -> SmootherState:
    plain, forms = decomposed(panel, period, trend_share, may_multiply)
    histories = plain.spans.split(plain.values)
    alpha, level = np.empty((2, len(panel)))
    for group in alike(panel.lengths.tolist()):
        y = padded([histories[number] for number in group])
        alpha[group], level[group] = best_smoothing(y, forms.level[group], forms.slope[group])
    return replace(forms, alpha=alpha, level=level)


def estimator(settings: Settings, method: str = "theta") -> SmootherEstimator:
    return SmootherEstimator(method)
