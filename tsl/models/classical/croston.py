"""The rate of intermittent demand, by SBA (Syntetos and Boylan 2005) or TSB.

TSB (Teunter, Syntetos and Babai 2011) lets the rate fade when demand stops.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.by_series import observed_values, running_levels
from datamodules.numerics.stacked import ById, Ragged, Stacked, Subset
from datamodules.series.panel import Panel, can_teach
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.models.per_series import flat, summary_of
from tsl.settings import Settings
from tsl.uncertainty.forecast import Forecast

FACTORS = (0.02, 0.05, 0.1, 0.2)


@dataclass(frozen=True)
class Demand(Stacked):
    tsb: BoolArray  # or else SBA
    naive: BoolArray  # every row counts as a demand, so TSB with factor 1 gives the last value
    factor: Array
    size: Array  # of a demand
    frequency: Array  # TSB: the chance of a demand. SBA: the rows from one to the next.
    waited: IntArray  # observed rows since the last demand, for SBA

    def along(self, y: Ragged[Array]) -> tuple[Array, "Demand"]:
        """Return the rate at every origin of these rows, and the state after them."""
        spans = y.spans
        origins = spans.widened(1)
        seen = ~np.isnan(y.values)
        demand = seen & ((y.values != 0) | spans.each(self.naive))
        rows_so_far = spans.accumulated(np.add, seen.astype(int)) + spans.each(self.waited)
        at_demand = y.with_values(rows_so_far).where(demand)
        intervals = np.full(spans.total, np.nan)
        before = np.nan_to_num(at_demand.spans.lagged(at_demand.values, 1))
        intervals[demand] = at_demand.values - before
        signs = np.where(spans.each(self.tsb), np.where(seen, demand, np.nan), intervals)
        frequencies = running_levels(y.with_values(signs), self.factor, self.frequency)
        amounts = y.with_values(np.where(demand, y.values, np.nan))
        sizes = running_levels(amounts, self.factor, self.size)

        rates = sizes * frequencies
        sba = origins.each(~self.tsb)
        np.divide(origins.each(1 - self.factor / 2) * sizes, frequencies, out=rates, where=sba)
        last_demand = at_demand.spans.reduced(np.maximum, at_demand.values, 0)
        waited = self.waited + spans.counts(seen) - last_demand
        present = origins.stops - 1
        return rates, replace(
            self, size=sizes[present], frequency=frequencies[present], waited=waited
        )


@dataclass(frozen=True)
class Croston(Model):
    first: ById[Demand]

    def start(self, panel: Rows) -> Demand:
        return self.first.of(panel.ids)

    def admit(self, panel: Rows) -> Subset:
        return Subset.of_all(estimate(panel))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, Demand)
        rates, after = state.along(panel.values)
        points = flat(rates[panel.origin_numbers(request.origins)], panel.horizon)
        return Output(Forecast(request.origins, points), after)

    def describe(self) -> str:
        first = self.first.values
        names = Counter(
            "the last value"
            if naive
            else f"Croston ({'TSB' if tsb else 'SBA'}) with factor {factor:g}"
            for naive, tsb, factor in zip(first.naive, first.tsb, first.factor, strict=True)
        )
        return summary_of(names)


def early_demand(y: Ragged[Array]) -> tuple[Array, Array]:
    """Return a demand's size and chance in the earlier rows. All rows would flatter slow forms."""
    y = observed_values(y)
    spans = y.spans
    first_demand = spans.reduced(np.minimum, np.where(y.values != 0, spans.place, spans.total), 0)
    early = y.between(0, np.minimum(np.maximum(y.lengths // 4, first_demand + 1), y.lengths))
    demands = early.where(early.values != 0)
    return demands.spans.means(demands.values, 1.0), np.maximum(demands.lengths, 1) / early.lengths


def estimate(panel: Rows) -> Demand:
    """Return each series' best form. One that shows too little gets the naive forecast."""
    y = panel.values
    size, chance = early_demand(y)
    no, yes = np.zeros(len(y), bool), np.ones(len(y), bool)
    none = np.zeros(len(y), int)
    forms = [
        Demand(tsb, no, np.full(len(y), factor), size, np.where(tsb, chance, 1 / chance), none)
        for tsb in (no, yes)
        for factor in FACTORS
    ]
    errors = (y.values - panel.before_rows(form.along(y)[0]) for form in forms)
    best = np.argmin([y.spans.means(part**2) for part in errors], axis=0)
    best[~can_teach(y)] = len(forms)
    naive = Demand(yes, yes, np.ones(len(y)), y.values[y.spans.starts], np.ones(len(y)), none)
    return Demand.concat([*forms, naive]).take(best * len(y) + np.arange(len(y)))


class CrostonEstimator(Estimator):
    def fit(self, panel: Panel, split: Split, context: FitContext) -> Croston:
        return Croston(ById(panel.series.ids, estimate(split.training_part(panel.series))))


def estimator(settings: Settings) -> CrostonEstimator:
    return CrostonEstimator()
