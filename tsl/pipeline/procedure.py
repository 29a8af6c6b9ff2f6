"""Fit twice: on the rows before the test for the scores, and on all rows for the forecast."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from datamodules.errors import log, some
from datamodules.numerics.arrays import Array, at_most, thinned
from datamodules.series.events import Event
from datamodules.series.panel import Loaded, Panel, panel_of
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.evaluation.events import note_events
from tsl.models.interface import EXAMINED_SERIES, FitContext, TestRows
from tsl.models.registry import Chosen, chosen_model, shortfall
from tsl.models.unused import note_unused
from tsl.pipeline.backtest import Backtest, backtest
from tsl.pipeline.cleaning import Cleaning
from tsl.pipeline.fitting import Fit, Fitted, Validated
from tsl.pipeline.pipeline import Pipeline, Progress
from tsl.pipeline.predictor import Predictor, usual_futures
from tsl.pipeline.stages import SeriesState
from tsl.settings import Settings
from tsl.uncertainty.limits import Limits

if TYPE_CHECKING:
    from tsl.training.network import Backbone

SMALL = 150  # rows in all; so few are cheap to fit afresh, and each one may change the choices
MANY_SHIFTED = 0.25  # of the series
RESHAPED = 0.3  # usual moves
COMPARED_SERIES = 100


@dataclass(frozen=True)
class Procedure:
    data: Loaded
    settings: Settings
    backbone: "Backbone | None"  # the user's own module
    context: FitContext

    def run(self, panel: Panel, split: Split) -> tuple[Backtest, Predictor]:
        """The panel is that of `data`, and still has its test rows."""
        for series in panel.every_series:
            Limits(self.settings.floor, self.settings.ceiling).check(series, panel.schema.clock)
        note_unused(self.settings, panel.schema)
        known = panel.before_test(split)
        chosen = chosen_model(self.settings, self.backbone, known, split)
        cleaning = Cleaning.of(known, self.settings)
        untested = all(split.test_start[s.id] == len(s) for s in panel.every_series)
        final = untested or not self.settings.catch_up
        first = Fit(known, split, chosen, self.settings, self.context, cleaning, final).run()
        scores, tested = backtest(first, panel, split)

        note_uniform_weights(first.pipeline, self.settings)
        if first.pipeline.stride > 1:
            log.warning(
                f"To save time, {chosen.name} is scored at one origin in {first.pipeline.stride:,} "
                "before it catches up, and has no error head; --head online uses every origin."
            )
        if final:
            states = {name: progress.state for name, progress in tested.items()}
            events = {outcome.id: outcome.events for outcome in scores.outcomes}
            return scores, predictor_of(panel, scores.pipeline, states, events)

        fit, validated = self.second_fit(panel, split, chosen, first, tested)
        del first, tested  # to make room
        second = fit.run(validated)
        states = {name: series.state for name, series in second.series.items()}
        events = {name: series.events for name, series in second.series.items()}
        return scores, predictor_of(fit.given, second.pipeline, states, events)

    def second_fit(
        self, panel: Panel, split: Split, chosen: Chosen, first: Fitted, tested: dict[str, Progress]
    ) -> tuple[Fit, Validated | None]:
        """Go on from the first fit's model, with the test as more validation, if that will do."""
        settings = self.settings
        whole, whole_split = panel_of(self.data, settings, tested=False)
        context = FitContext(jobs=self.context.jobs, deadline=self.context.deadline)
        outgrown = chosen.name != settings.model and not shortfall(
            settings.model, whole, whole_split
        )
        cleaning = Cleaning.of(whole, settings)
        reshaped = calendar_changed(whole, first.pipeline.cleaning, cleaning)
        if outgrown or reshaped or needs_a_fresh_start(panel, whole, tested):
            chosen = chosen_model(settings, self.backbone, whole, whole_split)
            return Fit(whole, whole_split, chosen, settings, context, cleaning), None
        if chosen.supports.combines:
            sample = at_most(panel.series, EXAMINED_SERIES)
            cleaned = [first.pipeline.cleaning.applied(series).series for series in sample]
            context = replace(context, tested=TestRows(cleaned, split.validated_on_test()))
        points = {
            name: np.concatenate([validated[:-1], tested[name].forecasts.backbone])
            for name, validated in first.validated.points.items()
        }
        offsets = {
            name: earlier.then(later, rows=len(tested[name].forecasts.point) - 1)
            for name, earlier in first.validated.offsets.items()
            if (later := tested[name].forecasts.offsets)
        }
        validated = replace(
            first.validated, model=first.pipeline.model, points=points, offsets=offsets
        )
        return Fit(whole, whole_split, chosen, settings, context, cleaning), validated


def calendar_changed(panel: Panel, before: Cleaning, after: Cleaning) -> bool:
    """Say whether the later rows have shown shapes that the first model had to learn by itself."""

    def seen(series: Series, cleaning: Cleaning) -> Array:
        effect = cleaning.effect_on(series)
        return effect.taken_out(series.y) if effect else series.y

    changed = []
    for series in thinned(panel.series, COMPARED_SERIES):
        change = np.nan_to_num(seen(series, after) - seen(series, before))
        changed.append(np.sqrt(np.mean(change**2)) > RESHAPED * series.usual_move())
    return bool(changed) and bool(np.mean(changed) > MANY_SHIFTED)


def needs_a_fresh_start(tested_on: Panel, whole: Panel, tested: dict[str, Progress]) -> bool:
    def form(panel: Panel) -> tuple[object, ...]:
        return panel.schema.form, panel.seasons, [(s.id, len(s)) for s in panel.series]

    # A shift is sized from two rows in the test, and far better with hindsight.
    shifted = [any(event.kind == "shift" for event in p.events) for p in tested.values()]
    small = sum(map(len, whole.series)) < SMALL
    return form(tested_on) != form(whole) or small or bool(np.mean(shifted) > MANY_SHIFTED)


def note_uniform_weights(pipeline: Pipeline, settings: Settings) -> None:
    if settings.weighting == "uniform" or pipeline.head.recency:
        return
    if pipeline.head.order:
        log.warning("The weights are uniform: --weighting discrepancy did no better on validation.")
    else:
        log.warning("The weights are uniform: --weighting discrepancy needs a fixed error head.")


def predictor_of(
    panel: Panel,
    pipeline: Pipeline,
    states: dict[str, SeriesState],
    events: Mapping[str, tuple[Event, ...]],
) -> Predictor:
    """Return the predictor at the end of the panel, and tell the user what was found on the way."""
    if panel.set_aside:
        log.warning(
            f"{len(panel.set_aside):,} series that are constant or have under three values get "
            f"the naive forecast: {some((series.id for series in panel.set_aside), 5)}."
        )
    if calendar := pipeline.cleaning.calendar:
        log.warning(
            f"The forecast follows shapes that come round with the calendar: {calendar.describe()} "
            "(--calendar false leaves them out)."
        )
    note_events(events, panel.schema.clock)
    longest = max(map(len, panel.every_series))
    usual = usual_futures(panel.every_series, panel.schema)
    predictor = Predictor(panel.schema, pipeline, panel.edges, states, longest, usual=usual)
    if not predictor.ready():
        log.warning(predictor.covariate_message())
    return predictor
