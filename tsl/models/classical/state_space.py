"""Exponential smoothing in error-correction form, for many series and parameters at once.

With e the one-step error: level += alpha e, slope += beta e, season += gamma e. Under a
multiplicative season e is first divided by the other component (Hyndman et al. 2008).
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array, interpolated_by_season, repeated_to, running_level
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.classical.components import Components, Course
from tsl.models.classical.estimation import rows_to_estimate_on
from tsl.models.interface import Estimator, FitContext, Forecast, Model, Output, Request

TOGETHER = 256  # series in one pass, which keeps the arrays in the cache
SHORT_BITS = 6  # series of up to 2 ** this many rows count as one length


@dataclass(frozen=True)
class Form:
    """One series' smoothing parameters, and where its components start."""

    alpha: float
    beta: float
    gamma: float
    damping: float
    multiplies: bool
    start: Components

    def kind_of_season(self) -> str:
        if len(self.start.season) == 1:
            return "no"
        return "a multiplicative" if self.multiplies else "an additive"


class Step(NamedTuple):
    """One row's forecast and error, and the components after it."""

    forecast: Array
    error: Array
    level: Array
    slope: Array
    term: Array


@dataclass(frozen=True)
class Forms:
    """Many forms with one kind of season. Each field is (..., series), the season (period, ...)."""

    alpha: Array
    beta: Array
    gamma: Array
    damping: Array
    multiplies: bool
    level: Array
    slope: Array
    season: Array

    @classmethod
    def stacked(cls, forms: Sequence[Form]) -> "Forms":
        return cls(
            alpha=np.array([form.alpha for form in forms]),
            beta=np.array([form.beta for form in forms]),
            gamma=np.array([form.gamma for form in forms]),
            damping=np.array([form.damping for form in forms]),
            multiplies=forms[0].multiplies,
            level=np.array([form.start.level for form in forms]),
            slope=np.array([form.start.slope for form in forms]),
            season=np.stack([form.start.season for form in forms], axis=1),
        )

    def steps(self, y: Array) -> Iterator[Step]:
        """Take y (rows, series) through the forms. A missing value has no error."""
        level = self.level
        slope = self.slope
        season = list(self.season)
        has_gap = np.isnan(y).sum(axis=1) > 0
        for row, value in enumerate(y):
            term = season[row % len(season)]
            slope = self.damping * slope
            trend = level + slope
            forecast = trend * term if self.multiplies else trend + term
            error = value - forecast
            if has_gap[row]:
                error = np.where(np.isnan(value), 0, error)
            change = error / term if self.multiplies else error
            level = trend + self.alpha * change
            slope = slope + self.beta * change
            if self.multiplies:
                relative = (error / (np.abs(trend) + 1e-300)).clip(-1, 1)
                term = np.maximum(term + self.gamma * relative, 0.01)
            elif len(season) > 1:
                term = term + self.gamma * error
            season[row % len(season)] = term
            yield Step(forecast, error, level, slope, term)


def padded(histories: Sequence[Array]) -> Array:
    """Return (rows, series), with NaN after the end of the shorter ones."""
    table = np.full((max(map(len, histories)), len(histories)), np.nan)
    for column, history in enumerate(histories):
        table[: len(history), column] = history
    return table


def alike(lengths: Sequence[int], kinds: Sequence[Hashable] = ()) -> Iterator[list[int]]:
    """Yield groups of series that have about one length and, if kinds are given, one kind."""
    groups = defaultdict(list)
    for index in np.argsort(lengths, kind="stable").tolist():
        size = max(lengths[index].bit_length(), SHORT_BITS)
        groups[kinds[index] if kinds else None, size].append(index)
    for group in groups.values():
        yield from (group[at : at + TOGETHER] for at in range(0, len(group), TOGETHER))


def drifting_course(y: Array, form: Form) -> Course:
    """With a fixed slope and season, the level is plain smoothing of what those two leave."""
    start = form.start
    terms = repeated_to(start.season, len(y) + len(start.season))
    drift = start.slope * np.arange(len(y) + 1)
    plain = y / terms[: len(y)] if form.multiplies else y - terms[: len(y)]
    levels = running_level(plain - drift[1:], form.alpha, start.level) + drift
    return Course(levels, np.full(len(levels), start.slope), terms)


def courses(histories: Sequence[Array], forms: Sequence[Form]) -> Iterator[Course]:
    if all(form.beta == form.gamma == 0 and form.damping == 1 for form in forms):
        yield from map(drifting_course, histories, forms)
        return
    y = padded(histories)
    after = np.empty((len(y), 3, len(forms)))
    for row, step in enumerate(Forms.stacked(forms).steps(y)):
        after[row] = step.level, step.slope, step.term
    for column, form in enumerate(forms):
        levels, slopes, terms = after[: len(histories[column]), :, column].T
        yield Course(
            np.concatenate([[form.start.level], levels]),
            np.concatenate([[form.start.slope], slopes]),
            np.concatenate([form.start.season, terms]),
        )


@dataclass(frozen=True)
class Smoothers(Model[Components]):
    method: str  # "theta" or "ets"
    period: int
    forms: dict[str, Form]

    def run(
        self, panel: Sequence[Series], states: Sequence[Components | None], request: Request
    ) -> list[Output[Components]]:
        forms = [
            replace(self.forms[series.id], start=state) if state else self.forms[series.id]
            for series, state in zip(panel, states, strict=True)
        ]
        kinds = [(len(form.start.season), form.multiplies) for form in forms]
        outputs = {}
        for group in alike([len(series) for series in panel], kinds):
            together = courses([panel[i].y for i in group], [forms[i] for i in group])
            for index, course in zip(group, together, strict=True):
                series, form = panel[index], forms[index]
                origins = request.origins_of(series)
                points = course.points(origins, series.horizon, form.damping, form.multiplies)
                outputs[index] = Output(Forecast(origins, points), course.last())
        return [outputs[index] for index in range(len(panel))]

    def with_series(self, panel: Sequence[Series]) -> "Smoothers":
        added = estimated(self.method, panel, Split.all_training(panel), self.period)
        return replace(self, forms=self.forms | added)

    def describe(self) -> str:
        kinds = Counter(form.kind_of_season() for form in self.forms.values())
        usual, count = kinds.most_common(1)[0]
        text = f"{'Theta' if self.method == 'theta' else 'ETS'} with {usual} season"
        return f"{text} in {count} of {len(self.forms)} series" if len(kinds) > 1 else text


def estimated(method: str, panel: Sequence[Series], split: Split, period: int) -> dict[str, Form]:
    """Estimate on the latest training rows, in usual moves; return forms in the series' units."""

    def skipped(series: Series) -> int:
        """Return whole seasons, so that the season's terms keep their places."""
        return max(0, split.training_rows(series) - rows_to_estimate_on(period)) // period * period

    units = {series.id: split.usual_move(series) for series in panel}
    histories = [
        interpolated_by_season(split.training(s).y, period)[skipped(s) :] / units[s.id]
        for s in panel
    ]
    with np.errstate(all="ignore"):  # an unstable form just loses
        scaled = import_module(f"tsl.models.classical.{method}").estimate(histories, period)
    forms = {}
    for series, form in zip(panel, scaled, strict=True):
        unit = units[series.id]
        # The filter starts on the series' first row, which may lie before those estimated on.
        level = np.nanmean(series.y[:period]) if skipped(series) else form.start.level * unit
        season = form.start.season if form.multiplies else form.start.season * unit
        start = Components(float(level), float(form.start.slope * unit), season)
        forms[series.id] = replace(form, start=start)
    return forms


@dataclass(frozen=True)
class SmootherEstimator(Estimator[Components]):
    method: str

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Smoothers:
        forms = estimated(self.method, panel.series, split, panel.period)
        return Smoothers(self.method, panel.period, forms)
