"""Regression of each step's move on basis functions of the lags, with covariates and calendar."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from datamodules.errors import InputError
from datamodules.numerics.arrays import Array, IntArray, lag_matrix, thinned
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from datamodules.series.split import Split, Units
from datamodules.series.stationarity import mostly_stationary
from tsl.models.classical.least_squares import (
    PENALTIES,
    LeastSquares,
    fold_losses,
    least_squares,
    note_collinear,
)
from tsl.models.interface import Estimator, FitContext
from tsl.models.one_by_one import Filtered, OneByOne, OwnParameters
from tsl.models.recent import RecentRows, after_recent
from tsl.settings import Settings

MOST_ROWS = 40_000
FEWEST_ROWS = 100  # of each series that the pooled fit samples
MOST_LAGS = 64
CURVED_LAGS = 8  # only the nearest get polynomial or Gaussian terms
TUNING_SERIES = 20


class Design(NamedTuple):
    rows: Array  # (origins, basis functions)
    latest: Array  # (origins,): the value that the moves start from
    state: RecentRows


@dataclass(frozen=True)
class Basis:
    """The basis functions. Values enter as their distance from the latest, in usual moves."""

    lags: tuple[int, ...]
    kind: str
    degree: int
    level: bool  # whether the series returns to its mean, so that its level tells something
    units: dict[str, Units]

    def design(self, series: Series, state: RecentRows | None, origins: IntArray) -> Design:
        reach = max(*self.lags, 2)
        units = self.units[series.id]
        known = after_recent(state, np.c_[series.y, series.covariates()], reach)
        y, covariates = known[:, 0], known[:, 1:]
        at = origins + reach
        latest = y[at - 1]
        moves = (lag_matrix(y, self.lags, at) - latest[:, None]) / units.move
        if self.level:
            moves = np.c_[moves, (latest - units.mean) / units.deviation]
        columns = [
            np.ones(len(at)),
            moves,
            *self.curves(moves),
            covariates[at - 1],
            covariates[at - 1] - covariates[at - 2],
            series.calendar[origins],
        ]
        return Design(np.column_stack(columns), latest, RecentRows.last(known, reach))

    def curves(self, moves: Array) -> list[Array]:
        near = np.clip(moves[:, :CURVED_LAGS], -10, 10)
        if self.kind == "polynomial":
            return [(near / 2) ** power for power in range(2, self.degree + 1)]
        if self.kind == "gaussian":
            centres = np.linspace(-2, 2, self.degree + 2)
            return [np.exp(-((values[:, None] - centres) ** 2) / 2) for values in near.T]
        return []


def step_groups(series: Series) -> list[range]:
    """Steps share one design, unless each has future covariates of its own."""
    if series.future.shape[1]:
        return [range(step, step + 1) for step in range(series.horizon)]
    return [range(0, series.horizon)]


def with_future(rows: Array, series: Series, targets: IntArray) -> Array:
    return np.c_[rows, series.future[targets]] if series.future.shape[1] else rows


@dataclass(frozen=True)
class OwnFit:
    units: Units
    departures: tuple[Array, ...]


@dataclass(frozen=True)
class Regression(OneByOne[RecentRows], OwnParameters[OwnFit]):
    """One fit to all series for each group of steps, and each series' own departure from it."""

    basis: Basis
    pooled: tuple[LeastSquares, ...]
    departures: dict[str, tuple[Array, ...]]

    def run_one(
        self, series: Series, state: RecentRows | None, origins: IntArray
    ) -> Filtered[RecentRows]:
        design = self.basis.design(series, state, origins)
        moves = []
        for group, steps in enumerate(step_groups(series)):
            coefficients = self.pooled[group].coefficients
            if series.id in self.departures:
                coefficients = coefficients + self.departures[series.id][group]
            moves.append(with_future(design.rows, series, origins + steps.start) @ coefficients)
        point = design.latest[:, None] + self.basis.units[series.id].move * np.hstack(moves)
        return Filtered(point, design.state)

    def own(self, name: str) -> OwnFit:
        return OwnFit(self.basis.units[name], self.departures.get(name, ()))

    def with_own(self, by_id: dict[str, OwnFit]) -> "Regression":
        units = {name: own.units for name, own in by_id.items()}
        departures = {name: own.departures for name, own in by_id.items() if own.departures}
        return replace(self, basis=replace(self.basis, units=units), departures=departures)

    def own_of_new(self, panel: Rows) -> dict[str, OwnFit]:
        return {series.id: OwnFit(Units.of(series), ()) for series in panel}

    def describe(self) -> str:
        count = len(self.pooled[0].coefficients)
        return f"ridge regression on {count} {self.basis.kind} basis functions"


class Problem(NamedTuple):
    rows: Array
    targets: Array

    def left_by(self, fit: LeastSquares) -> "Problem":
        return Problem(self.rows, self.targets - self.rows @ fit.coefficients)


def problem_of(series: Series, basis: Basis, steps: range, most_rows: int) -> Problem:
    # The first rows have no real lags. Long lags are done without for a while, to keep rows.
    first = max(min(max(basis.lags), len(series) // 3), len(series) - most_rows, 1)
    origins = np.arange(first, len(series) + 1)
    design = basis.design(series, None, origins)
    moves = series.targets()[first:, steps] - design.latest[:, None]
    kept = ~np.isnan(moves).all(axis=1)
    rows = with_future(design.rows, series, origins + steps.start)
    return Problem(rows[kept], moves[kept] / basis.units[series.id].move)


def pooled_fit(problems: Sequence[Problem]) -> LeastSquares:
    # In time order across series, so that a fold is a period and not a set of series.
    progress = np.concatenate([np.linspace(0, 1, len(problem.rows)) for problem in problems])
    if not len(progress):
        raise InputError("No training row has a value that far ahead; lower --horizon.")
    order = np.argsort(progress, kind="stable")
    rows = np.concatenate([problem.rows for problem in problems])[order]
    targets = np.concatenate([problem.targets for problem in problems])[order]
    return least_squares(rows, targets, PENALTIES[fold_losses(rows, targets).argmin()])


def departure_penalty(problems: Sequence[Problem], fit: LeastSquares) -> float:
    tuning = [problem for problem in thinned(problems, TUNING_SERIES) if len(problem.rows)]
    losses = np.sum([fold_losses(*problem.left_by(fit)) for problem in tuning], axis=0)
    return float(PENALTIES[losses.argmin()])


def estimate(panel: Sequence[Series], basis: Basis) -> Regression:
    sample = thinned(panel, MOST_ROWS // FEWEST_ROWS)
    pooled = []
    departures: dict[str, tuple[Array, ...]] = {}
    for steps in step_groups(panel[0]):
        problems = [problem_of(s, basis, steps, MOST_ROWS // len(sample)) for s in sample]
        fit = pooled_fit(problems)
        pooled.append(fit)
        if len(panel) == 1:
            continue
        penalty = departure_penalty(problems, fit)
        for series in panel:
            left = problem_of(series, basis, steps, MOST_ROWS).left_by(fit)
            departure = least_squares(*left, penalty).coefficients
            departures[series.id] = (*departures.get(series.id, ()), departure)
    return Regression(basis, tuple(pooled), departures)


@dataclass(frozen=True)
class RegressionEstimator(Estimator):
    lags: int
    basis: str
    degree: int

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Regression:
        note_collinear(panel, split)
        training = [split.training(series) for series in panel.series]
        basis = Basis(
            lags=self.lags_for(panel, int(np.median([len(series) for series in training]))),
            kind=self.basis,
            degree=self.degree,
            level=mostly_stationary(series.y for series in thinned(panel.series, TUNING_SERIES)),
            units={series.id: Units.of(series) for series in training},
        )
        return estimate(training, basis)

    def lags_for(self, panel: Panel, rows: int) -> tuple[int, ...]:
        """Return the lags after the first: the latest few, and a season back from each step."""
        lags = set(range(2, self.lags + 1))
        for period in panel.seasons:
            if 2.5 * period <= rows:
                lags.update(range(max(2, period - min(panel.horizon, MOST_LAGS)), period + 2))
            if period <= MOST_LAGS // 2 and 5 * period <= rows:
                lags.update(range(2, 2 * period + 2))
        return tuple(sorted(lags)) or (2,)


def estimator(settings: Settings) -> RegressionEstimator:
    degree = 2 if settings.degree == "auto" else int(settings.degree)
    return RegressionEstimator(settings.lags, settings.basis, degree)
