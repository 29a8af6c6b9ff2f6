"""The responses that a fit found, and each series' own coefficients of them."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray
from datamodules.numerics.stacked import Stacked
from datamodules.series.calendar.shapes import CalendarEffect
from datamodules.series.clock import Clock
from datamodules.series.holidays import Holidays
from datamodules.series.rows import Rows
from tsl.models.responses.measures import Measure
from tsl.models.responses.pooling import Sums
from tsl.models.responses.terms import REMEMBERED, Steps, Term
from tsl.models.responses.whitening import Filter, Whitening

BLOCK_STEPS = 100_000  # whose columns are in memory at once
PRIOR_ROWS = 10  # that the panel's noise counts as, beside a series' own


@dataclass(frozen=True)
class Timing:
    """What the terms and the whitening need to know of a panel."""

    clock: Clock
    holidays: Holidays | None
    period: int

    def whitening(self, history: Rows, measure: Measure, filter: Filter) -> Whitening:
        measured = history.with_values(measure.measured(history))
        return Whitening.of(measured, self.clock, self.period, filter)

    def steps(self, rows: Rows, before: Array | None = None) -> Steps:
        before = before_the_first(rows) if before is None else before
        return Steps(rows, before, self.clock, self.holidays)


def before_the_first(history: Rows) -> Array:
    """Return covariates for the rows before a history: the means of as many of its first."""
    first = history.between(0, np.minimum(history.lengths, REMEMBERED)).without_holidays()
    means = first.spans.sums(first.on_rows(first.future)) / first.lengths[:, None]
    return np.repeat(means[:, None].astype(np.float32), REMEMBERED, axis=1)


def blocks_of(rows: Rows) -> list[IntArray]:
    """Return series of like length together."""
    order = np.argsort(rows.lengths, kind="stable")
    block = np.cumsum(rows.lengths[order] + rows.horizon) // BLOCK_STEPS
    return [np.sort(part) for part in np.split(order, np.flatnonzero(np.diff(block)) + 1)]


@dataclass(frozen=True)
class ResponseState(Stacked):
    own: Array  # (series, columns)
    usual: Array  # (series,): the mean effect at the fit, which stays in the series
    before: Array  # (series, rows, covariates): the latest rows, which still act

    def switched_off(self) -> "ResponseState":
        return replace(self, own=0 * self.own, usual=0 * self.usual)

    def after(self, rows: Rows) -> "ResponseState":
        covariates = rows.on_rows(rows.without_holidays().future)
        return replace(self, before=rows.spans.latest(self.before, covariates))


@dataclass(frozen=True)
class Responses:
    """The arrays have one value for each column of the terms."""

    timing: Timing
    measure: Measure
    filter: Filter
    terms: tuple[Term, ...]
    taken: BoolArray  # out of the series; the other columns only stand beside those in the fit
    shared: Array
    spreads: Array
    signs: IntArray
    variance: float  # of the white errors of a usual series
    causes: tuple[str, ...]  # of the columns that are taken
    hidden: tuple[int, ...]  # see `Cause.hides`

    def columns(self, steps: Steps) -> Array:
        return np.hstack([term.columns(steps) for term in self.terms])

    def start(self, history: Rows) -> ResponseState:
        """Each series departs from the shared coefficients as far as its rows call for."""
        own = np.zeros((len(history), len(self.shared)))
        usual = np.zeros(len(history))
        for series in blocks_of(history):
            rows = history.take(series)
            columns = self.columns(self.timing.steps(rows))
            own[series] = self.fitted(rows, columns) * self.taken
            usual[series] = rows.spans.means(rows.on_rows(totals(rows, columns, own[series])))
        return ResponseState(own, usual, before_the_first(history))

    def fitted(self, history: Rows, columns: Array) -> Array:
        whitening = self.timing.whitening(history, self.measure, self.filter)
        target = whitening.target()
        sums = Sums.of(whitening.regressors(columns), target)
        squares = np.sum(target**2, axis=1) + PRIOR_ROWS * self.variance
        rows = whitening.known.sum(axis=1) + PRIOR_ROWS
        own = np.tile(self.shared, (len(history), 1))
        for _ in range(2):  # the noise that is left depends on the coefficients, and they on it
            weights = rows / (squares - sums.gains(own))
            own = sums.weighted(weights).own(self.shared, self.spreads, self.signs)
        return own * self.measure.units(history)[:, None]

    def effect(self, rows: Rows, state: ResponseState) -> CalendarEffect:
        """Return the effect on every step."""
        total = np.zeros(len(rows.time))
        for series in blocks_of(rows) if len(rows) else ():
            part = rows.take(series)
            columns = self.columns(self.timing.steps(part, state.before[series]))
            total[rows.steps.rows_of(series)] = totals(part, columns, state.own[series])
        return self.measure.effect(total - rows.steps.each(state.usual))


def totals(rows: Rows, columns: Array, own: Array) -> Array:
    return np.einsum("ij,ij->i", columns, rows.steps.each(own))
