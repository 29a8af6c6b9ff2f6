"""Theta and ETS as a `Model`: exponential smoothing of all series at once."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, interpolated_by_season
from datamodules.numerics.by_series import running_levels
from datamodules.numerics.stacked import ById, Ragged, Stacked, Subset
from datamodules.series.panel import Panel
from datamodules.series.rows import Origins, Rows
from datamodules.series.split import Split
from tsl.models.classical.estimation import rows_to_estimate_on
from tsl.models.classical.state_space import Form, Forms, alike, padded
from tsl.models.interface import Estimator, FitContext, Model, Output, Request
from tsl.uncertainty.forecast import Forecast

METHODS = {"theta": "Theta", "ets": "ETS", "growth": "steady growth"}  # by their modules


@dataclass(frozen=True)
class SmootherState(Stacked):
    """Each series' smoothing parameters, and where its components stand."""

    alpha: Array
    beta: Array
    gamma: Array
    damping: Array
    seasonal: BoolArray
    multiplies: BoolArray
    level: Array
    slope: Array
    season: Array  # (series, period): the terms from the next row on; zeros if it has none

    @classmethod
    def of(cls, forms: Sequence[Form], period: int) -> "SmootherState":
        return cls(
            alpha=np.array([form.alpha for form in forms]),
            beta=np.array([form.beta for form in forms]),
            gamma=np.array([form.gamma for form in forms]),
            damping=np.array([form.damping for form in forms]),
            seasonal=np.array([len(form.start.season) > 1 for form in forms]),
            multiplies=np.array([form.multiplies for form in forms]),
            level=np.array([form.start.level for form in forms]),
            slope=np.array([form.start.slope for form in forms]),
            season=np.array([np.broadcast_to(form.start.season, period) for form in forms]),
        )

    def forms(self) -> Forms:
        """The series must have one kind of season."""
        rates = self.alpha, self.beta, self.gamma * self.seasonal, self.damping
        return Forms(*rates, bool(self.multiplies[0]), self.level, self.slope, self.season.T)


@dataclass(frozen=True)
class Courses:
    """The components along some rows."""

    levels: Array  # (origins,)
    slopes: Array
    terms: Array  # the season's term for each row, and for a period after each series' last


def drifting_courses(panel: Rows, state: SmootherState) -> Courses:
    """With a fixed slope and season, the level is plain smoothing of what those two leave."""
    spans = panel.spans
    period = state.season.shape[1]
    with_period = spans.widened(period)
    terms = state.season[with_period.owner, with_period.place % period]
    on_rows = terms[with_period.between(0, panel.lengths)]
    plain = np.divide(panel.y, on_rows, out=panel.y - on_rows, where=spans.each(state.multiplies))
    plain -= spans.each(state.slope) * (spans.place + 1)
    levels = running_levels(panel.values.with_values(plain), state.alpha, state.level)
    slopes = panel.origins.each(state.slope)
    return Courses(levels + slopes * panel.origins.place, slopes, terms)


def courses_of(panel: Rows, state: SmootherState) -> Courses:
    if not (state.beta.any() or state.gamma.any() or (state.damping != 1).any()):
        return drifting_courses(panel, state)
    spans = panel.spans
    histories = spans.split(panel.y)
    components = np.empty((3, spans.total))
    for group in alike(panel.lengths.tolist(), state.multiplies.tolist()):
        series = np.array(group)
        y = padded([histories[number] for number in group])
        after = np.empty((len(y), 3, len(group)))
        for row, step in enumerate(state.take(series).forms().steps(y)):
            after[row] = step.level, step.slope, step.term
        is_row = np.arange(len(y)) < panel.lengths[series, None]
        components[:, spans.rows_of(series)] = after.transpose(1, 2, 0)[:, is_row]
    levels, slopes, terms = components
    return Courses(
        spans.after(state.level[:, None], levels),
        spans.after(state.slope[:, None], slopes),
        spans.after(state.season, terms),
    )


def points_of(courses: Courses, panel: Rows, state: SmootherState, origins: Origins) -> Array:
    period = state.season.shape[1]
    each = origins.spans.each
    steps = np.arange(panel.horizon)
    at = panel.origin_numbers(origins)[:, None]
    reach = np.cumsum(state.damping[:, None] ** (steps + 1), axis=1)
    trend = courses.levels[at] + courses.slopes[at] * each(reach)
    first_terms = each(panel.spans.widened(period).starts) + origins.values
    season = courses.terms[first_terms[:, None] + steps % period]
    return np.where(each(state.multiplies)[:, None], trend * season, trend + season)


@dataclass(frozen=True)
class Smoothers(Model):
    method: str  # "theta" or "ets"
    period: int
    forms: ById[SmootherState]

    def start(self, panel: Rows) -> SmootherState:
        return self.forms.of(panel.ids)

    def admit(self, panel: Rows) -> Subset:
        return Subset.of_all(estimated(self.method, panel, Split.all_training(panel), self.period))

    def run(self, panel: Rows, state: Stacked, request: Request) -> Output:
        assert isinstance(state, SmootherState)
        courses = courses_of(panel, state)
        present = panel.origins.stops - 1
        last_terms = panel.spans.widened(self.period).stops[:, None] - np.arange(self.period, 0, -1)
        after = replace(
            state,
            level=courses.levels[present],
            slope=courses.slopes[present],
            season=courses.terms[last_terms],
        )
        points = points_of(courses, panel, state, request.origins)
        return Output(Forecast(request.origins, points), after)

    def describe(self) -> str:
        forms = self.forms.values
        with_season = np.where(forms.multiplies, "a multiplicative", "an additive")
        kinds = Counter(np.where(forms.seasonal, with_season, "no").tolist())
        usual, count = kinds.most_common(1)[0]
        text = f"{METHODS[self.method]} with {usual} season"
        return f"{text} in {count} of {len(forms)} series" if len(kinds) > 1 else text


def estimated(method: str, panel: Rows, split: Split, period: int) -> SmootherState:
    """Estimate on the latest training rows, in usual moves; return forms in the series' units."""
    units = split.usual_moves(panel)
    training = panel.values.between(0, split.validation_starts(panel))
    scaled = training.with_values(training.values / training.spans.each(units))
    for number in np.flatnonzero(scaled.spans.any(np.isnan(scaled.values))):
        scaled.at(number)[:] = interpolated_by_season(scaled.at(number), period)
    # Whole seasons are skipped, so that the season's terms keep their places.
    skipped = np.maximum(scaled.lengths - rows_to_estimate_on(period), 0) // period * period
    estimate = import_module(f"tsl.models.classical.{method}").estimate
    with np.errstate(all="ignore"):  # an unstable form just loses
        forms: SmootherState = estimate(scaled.between(skipped, scaled.lengths), period)
    # The filter starts on the series' first row, which may lie before those estimated on.
    early: Ragged[Array] = training.between(0, np.minimum(period, training.lengths))
    return replace(
        forms,
        level=np.where(skipped > 0, early.spans.means(early.values), forms.level * units),
        slope=forms.slope * units,
        season=forms.season * np.where(forms.multiplies, 1, units)[:, None],
    )


@dataclass(frozen=True)
class SmootherEstimator(Estimator):
    method: str

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Smoothers:
        forms = estimated(self.method, panel.series, split, panel.period)
        return Smoothers(self.method, panel.period, ById(panel.series.ids, forms))
