"""The stage that keeps count of sales, and gives rare demand a distribution of whole numbers."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, IntArray
from tsl.pipeline.stages.flow import Flow, Stage
from tsl.uncertainty.counting import Counting, Sales
from tsl.uncertainty.counts import Counted
from tsl.uncertainty.dependence import Dependence
from tsl.uncertainty.forecast import HeldOut


@dataclass(frozen=True)
class RareDemand(Stage[Sales]):
    counting: Counting
    moves_forecast: bool = False  # only under the mixture, which can take that back

    @classmethod
    def of(cls, history: Flow, start: IntArray, moves_forecast: bool) -> "RareDemand | None":
        """Return None if the panel has no rare demand. The flow's forecasts are held out."""
        held_out = history.forecast
        assert history.removed is not None
        y = history.removed.given.values
        extents = history.extents(history.rows.latest_origins(0))
        if not (extents.whole & (extents.low == 0)).any():
            return None
        flow, present = counted_along(history, Sales.none(len(y)))
        rare = np.flatnonzero(extents.whole & (extents.low == 0) & present.are_rare())
        if not present.sales[rare].any():
            return None
        assert flow.sales is not None
        origins = np.flatnonzero(np.isin(held_out.series, rare))
        points = flow.conversion(held_out.origins).restored(held_out).point[origins]
        targets = history.removed.given.targets(held_out.origins)[origins]
        rows_sold = np.count_nonzero(y.between(start, y.lengths).take(rare).values > 0)
        prior = Counting.of(present.take(rare))
        counting = prior.weighed(points, targets, flow.sales.take(origins), int(rows_sold))
        return cls(counting, moves_forecast) if counting else None

    def start(self, flow: Flow) -> tuple[Flow, Sales]:
        return flow, counted_along(flow, Sales.none(len(flow.rows)))[1]

    def advance(self, flow: Flow, state: Sales) -> tuple[Flow, Sales]:
        flow, state = counted_along(flow, state)
        return self.with_means(flow) if self.moves_forecast else flow, state

    def dependence(self, history: Flow, held_out: HeldOut) -> Dependence:
        """Measure the errors of rare demand by its own deviation.

        In their own size, the errors of a series that happened not to sell would all be alike.
        """
        forecast = held_out.forecast
        flow, _ = counted_along(replace(history, forecast=forecast), Sales.none(len(history.rows)))
        conversion = flow.conversion(forecast.origins)
        restored = conversion.restored(forecast)
        counted = self.counted(flow, restored.point)
        restored.point[counted.origins] = counted.counts.mean
        variances = np.full(len(restored.point), np.nan)
        variances[counted.origins] = counted.counts.variance.mean(axis=1)
        deviations = np.sqrt(forecast.origins.spans.means(variances, empty=0.0))
        return Dependence.of(replace(held_out, forecast=conversion.as_seen(restored)), deviations)

    def counted(self, flow: Flow, points: Array) -> Counted:
        """`points` is in the series' own units."""
        assert flow.sales is not None
        origins = rare_origins(flow, points)
        return Counted(origins, self.counting.counts(points[origins], flow.sales.take(origins)))

    def with_means(self, flow: Flow) -> Flow:
        """Move the forecasts of rare demand towards the means of its sales."""
        assert flow.sales is not None
        forecast = flow.forecast
        conversion = flow.conversion(forecast.origins)
        points = conversion.restored(forecast).point
        origins = rare_origins(flow, points)
        means = self.counting.weighed_mean(points[origins], flow.sales.take(origins))
        shifts = np.zeros(points.shape)
        shifts[origins] = (means - points[origins]) / conversion.factor[origins]
        shares = np.zeros(len(points))
        shares[origins] = 1
        return flow.with_correction("mean of rare demand", forecast.plus(shifts), shares)


def rare_origins(flow: Flow, points: Array) -> IntArray:
    assert flow.sales is not None
    extents = flow.extents(flow.forecast.origins)
    is_rare = extents.whole & (extents.low == 0) & flow.sales.are_rare()
    return np.flatnonzero(is_rare & np.isfinite(points).all(axis=1))


def counted_along(flow: Flow, before: Sales) -> tuple[Flow, Sales]:
    assert flow.removed is not None
    rows = flow.removed.given
    sales = before.along(rows.values)
    at_origins = sales.take(rows.origin_numbers(flow.forecast.origins))
    return replace(flow, sales=at_origins), sales.take(rows.origins.stops - 1)
