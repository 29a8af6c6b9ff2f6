"""Keep each series' coverage in the long run: widen after a miss, and narrow after a hit.

This is the quantile tracking of Angelopoulos, Candès and Tibshirani (2023), on the logarithm of a
factor, so that it needs no unit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from datamodules.numerics.arrays import Array
from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged, Stacked
from tsl.uncertainty.recent import Arrivals, OpenForecasts, errors_of, still_open
from tsl.uncertainty.spread import Spread

# For each row, over the root of the horizon, as the misses of a long one come in runs. It leaves
# the widths about 4% of noise; any quick change is the scale's to follow.
RATE = 0.01
# A series that is forecast exactly never misses, and its factor would fall for ever.
LOG_FACTORS = (-0.7, 1.4)


@dataclass(frozen=True)
class Controller(Stacked):
    log_factors: Array  # (series, levels)
    # Their point is the median, and their size (2, levels): the reach below and above it.
    open: Ragged[OpenForecasts]

    @classmethod
    def start(cls, series: int, horizon: int, levels: int) -> "Controller":
        return cls(np.zeros((series, levels)), OpenForecasts.none(series, horizon, 2, levels))

    def along(
        self, arrivals: Arrivals, spread: Spread, levels: tuple[float, ...]
    ) -> tuple[Spread, "Controller"]:
        """Return the spread with the factors of its origins, and the state after the rows."""
        rows = arrivals.values.spans
        origins = arrivals.forecast.origins
        ends = ndtri(0.5 + np.array(levels) / 200)
        quantiles = spread.at(np.r_[0, -ends, ends])
        reach = np.abs(quantiles[..., 1:] - quantiles[..., :1]).astype(np.float32)
        reach = reach.reshape(*spread.scale.shape, 2, len(levels))
        new = OpenForecasts(origins.values, arrivals.scored_points + quantiles[..., 0], reach)
        forecasts = self.open.then(origins.with_values(new))

        own = forecasts.values
        errors = errors_of(forecasts, arrivals.actuals)[..., None]
        with np.errstate(divide="ignore", invalid="ignore"):
            needed = np.abs(errors) / np.where(errors < 0, own.size[:, :, 0], own.size[:, :, 1])
        factors, log_factors = tracked(self.log_factors, forecasts, rows, needed, levels)
        issued = replace(own, size=own.size * factors[:, None, None].astype(np.float32))
        after = Controller(log_factors, still_open(forecasts.with_values(issued), rows))
        return replace(spread, levels=levels, factors=factors[own.origin >= 0]), after


def tracked(
    before: Array,
    forecasts: Ragged[OpenForecasts],
    rows: Spans,
    needed: Array,
    levels: tuple[float, ...],
) -> tuple[Array, Array]:
    """Take all series through their rows together. Return each forecast's factors, and the logs.

    `needed` is (forecasts, horizon, levels): the factor with which each would have covered.
    """
    origins = forecasts.values.origin
    horizon = needed.shape[1]
    steps = np.arange(horizon)
    intended = 1 - np.array(levels) / 100
    # Each series has a place for every origin, from the earliest that can still be open. Where no
    # forecast was made, the place names a blank one, which comes last.
    places = rows.widened(horizon)
    first_new = places.starts + horizon - 1
    forecast_at = np.full(places.total, -1)
    forecast_at[forecasts.spans.each(first_new) + origins] = np.arange(len(origins))
    needed = np.concatenate([needed, np.full((1, *needed.shape[1:]), np.nan)])
    factors = np.ones((len(needed), len(levels)))
    log_factors = before.copy()

    scored, scored_steps = np.nonzero(~np.isnan(needed[..., 0]))
    busy = np.zeros(rows.lengths.max(initial=0) + 1, bool)
    busy[origins[scored] + scored_steps] = True
    busy[origins[origins >= 0]] = True
    for row in np.flatnonzero(busy).tolist():
        series = np.flatnonzero(rows.lengths >= row)
        covering = forecast_at[first_new[series, None] + (row - steps)]
        factors[covering[:, 0]] = np.exp(log_factors[series])
        wanted = needed[covering, steps]
        count = np.count_nonzero(~np.isnan(wanted), axis=1)
        misses = np.count_nonzero(wanted > factors[covering], axis=1)
        surprise = (misses - intended * count) / np.maximum(count, 1)
        moved = log_factors[series] + RATE / np.sqrt(horizon) * surprise
        log_factors[series] = moved.clip(*LOG_FACTORS)
    return factors[:-1], log_factors
