"""`--model curves`: each series' response to the calendar and its covariates, hour by hour.

This is the regression that load forecasters use (Hong 2010), with the recent past of the weather in
it too (Wang, Liu and Hong 2016). The linear model forecasts what the curves leave.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.ridge import ridge
from datamodules.numerics.stacked import ById, Stacked, Subset
from datamodules.series.clock import DAY, WEEK, YEAR, Clock
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.effects import BesideEffects
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.models.linear import LinearEstimator
from tsl.models.tabular.design import dated_cycles_of, numeric, phases_of
from tsl.settings import Settings

KNOTS = np.linspace(-2, 2, 7)  # in a covariate's deviations from its mean
MEMORIES = (0.15, 1.0)  # days: the half-lives of its smoothed past
DAY_WAVES = 2
YEAR_WAVES = 2
LEVEL_DAYS = 28  # slower moves are the level's, and no covariate gets the credit for them
HALF_LIFE_DAYS = 365  # of a row's weight
MOST_ROWS = 15_000
RIDGE = 8.0  # rows
SPIKES = 0.02  # of the values at either end are cut short, as a price has them


def waves(phases: Array, count: int) -> Array:
    angles = 2 * np.pi * phases[:, None] * np.arange(1, count + 1)
    return np.c_[np.sin(angles), np.cos(angles)]


def bends(values: Array) -> Array:
    """Return (rows, columns): each column as it is, and as a tent around each knot."""
    distances = np.abs(values.clip(KNOTS[0], KNOTS[-1])[..., None] - KNOTS)
    tents = np.maximum(1 - distances / (KNOTS[1] - KNOTS[0]), 0)
    return np.c_[values, tents.reshape(len(values), -1)]


@dataclass(frozen=True)
class Curves(Stacked):
    centre: Array  # (series, covariates)
    unit: Array
    smoothed: Array  # (series, memories, covariates): in those units, after the rows so far
    weights: Array  # (series, terms, waves of the day)


@dataclass(frozen=True)
class Terms:
    """A series' curve is the sum over i and j of weights[i, j] · values[:, i] · hours[:, j]."""

    values: Array  # (steps, terms)
    hours: Array  # (steps, waves of the day)
    smoothed: Array  # as in `Curves`


@dataclass(frozen=True)
class Basis:
    clock: Clock
    cycles: tuple[int, ...]  # in ticks
    covariates: tuple[int, ...]  # the places of those that get a curve

    @classmethod
    def of(cls, panel: Panel, split: Split, calendar: bool) -> "Basis":
        clock = panel.schema.clock
        rows = int(split.validation_starts(panel.series).max())
        cycles = dated_cycles_of(clock, rows) if calendar else ()
        return cls(clock, cycles, numeric(panel.series.future_columns))

    @property
    def day(self) -> int:
        """In rows. On a slower clock, a row stands in for it."""
        return max(1, DAY // self.clock.step) if self.clock.dated else 1

    def terms(self, series: Series, centre: Array, unit: Array, before: Array) -> Terms:
        phases = phases_of(self.clock, self.cycles, series.time)
        phase = dict(zip(self.cycles, phases.T, strict=True))
        ones = np.ones((len(series.time), 1))
        now = (series.future[:, self.covariates] - centre) / unit
        values = [ones, bends(now), np.delete(series.future, self.covariates, axis=1)]
        after = np.empty_like(before)
        for place, days in enumerate(MEMORIES):
            keep = 0.5 ** (1 / max(days * self.day, 1))
            smooth, _ = lfilter([1 - keep], [1, -keep], now, axis=0, zi=keep * before[None, place])
            after[place] = smooth[len(series) - 1] if len(series) else before[place]
            values.append(bends(smooth))
        if WEEK in phase:
            values.append(np.eye(7)[(7 * phase[WEEK] + 1e-4).astype(int) % 7])
        if YEAR in phase:
            values.append(waves(phase[YEAR], YEAR_WAVES))
        hours = np.c_[ones, waves(phase[DAY], DAY_WAVES)] if DAY in phase else ones
        return Terms(np.hstack(values), hours, after)

    def fitted(self, series: Series) -> Curves:
        """Return the curves of this one series, as they stand before its first row."""
        known = series.future[: len(series), self.covariates].astype(float)
        centre = known.mean(axis=0)
        unit = np.where(known.std(axis=0) > 1e-6, known.std(axis=0), np.inf)
        smoothed = np.tile((known[0] - centre) / unit, (len(MEMORIES), 1))
        terms = self.terms(series, centre, unit, smoothed)
        rows = np.flatnonzero(~np.isnan(series.y))[-MOST_ROWS:]
        products = np.einsum("ij,ik->ijk", terms.values[rows], terms.hours[rows])
        weights = self.robust_fit(products.reshape(len(rows), -1), series.y[rows], rows)
        return Curves(
            centre[None], unit[None], smoothed[None], weights.reshape(1, *products.shape[1:])
        )

    def robust_fit(self, table: Array, y: Array, rows: IntArray) -> Array:
        """Regress the moves about the level twice, the second time with wild rows weighed down."""
        y = y.clip(*np.quantile(y, [SPIKES, 1 - SPIKES]))
        table = table - uniform_filter1d(table, LEVEL_DAYS * self.day, axis=0)
        y = y - uniform_filter1d(y, LEVEL_DAYS * self.day)

        def solved(row_weights: Array) -> Array:
            weighted = table * np.sqrt(row_weights)[:, None]
            return ridge(weighted.T @ weighted, table.T @ (row_weights * y), RIDGE)

        recency = 0.5 ** ((rows[-1] - rows) / (HALF_LIFE_DAYS * self.day))
        errors = np.abs(y - table @ solved(recency))
        return solved(recency / np.maximum(errors / (errors.mean() or 1.0), 1))

    def curves_of(self, panel: Rows) -> Curves:
        return Curves.concat([self.fitted(series) for series in panel])

    def along(self, panel: Rows, curves: Curves) -> tuple[Array, Curves]:
        """Return the curves' value at each step, and the curves after the rows."""
        values = []
        smoothed = []
        for at, series in enumerate(panel):
            terms = self.terms(series, curves.centre[at], curves.unit[at], curves.smoothed[at])
            values.append(np.einsum("ij,ij->i", terms.values @ curves.weights[at], terms.hours))
            smoothed.append(terms.smoothed)
        return np.concatenate(values), replace(curves, smoothed=np.array(smoothed))


def left_by(values: Array, panel: Rows) -> Rows:
    return panel.with_values(panel.y - panel.on_rows(values))


@dataclass(frozen=True)
class CurvesState(Stacked):
    curves: Curves
    inner: Stacked


@dataclass(frozen=True)
class WithCurves(Model):
    basis: Basis
    curves: ById[Curves]
    model: Model

    def start(self, panel: Rows) -> CurvesState:
        return CurvesState(self.curves.of(panel.ids), self.model.start(panel))

    def admit(self, panel: Rows) -> Subset:
        curves = self.basis.curves_of(panel)
        values, _ = self.basis.along(panel, curves)
        inner = self.model.admit(left_by(values, panel))
        if inner.state is None:
            return inner
        return Subset(inner.present, CurvesState(curves.take(inner.index), inner.state))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, CurvesState)
        values, curves = self.basis.along(panel, state.curves)
        rest, inner = self.model.run(left_by(values, panel), state.inner, request)
        return Output(rest.plus(panel.ahead(values, request.origins)), CurvesState(curves, inner))

    def describe(self) -> str:
        return f"curves of the calendar and the covariates, and {self.model.describe()}"


@dataclass(frozen=True)
class CurveEstimator(Estimator):
    inner: Estimator
    calendar: bool

    def fit(self, panel: Panel, split: Split, context: FitContext) -> WithCurves:
        basis, curves, left = self.taken_out(panel, split)
        return WithCurves(basis, curves, self.inner.fit(left, split, context))

    def refit(self, model: Model, panel: Panel, context: FitContext) -> WithCurves:
        assert isinstance(model, WithCurves)
        basis, curves, left = self.taken_out(panel, Split.all_training(panel.series))
        return WithCurves(basis, curves, self.inner.refit(model.model, left, context))

    def taken_out(self, panel: Panel, split: Split) -> tuple[Basis, ById[Curves], Panel]:
        basis = Basis.of(panel, split, self.calendar)
        curves = basis.curves_of(split.training_part(panel.series))
        values, _ = basis.along(panel.series, curves)
        left = panel.with_series(left_by(values, panel.series))
        return basis, ById(panel.series.ids, curves), left


def estimator(settings: Settings) -> Estimator:
    return BesideEffects(CurveEstimator(LinearEstimator(), settings.calendar), flexible=True)
