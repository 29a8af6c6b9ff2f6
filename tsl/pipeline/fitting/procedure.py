"""Fit twice: on the rows before the test for the scores, and on all rows for the forecast."""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.errors import log, some
from datamodules.numerics.arrays import IntArray, at_most, thinned
from datamodules.numerics.stacked import places_of
from datamodules.series.boundaries import Boundaries
from datamodules.series.events import Events, in_order, merged_events
from datamodules.series.panel import Loaded, Panel, panel_of
from datamodules.series.rows import Rows
from datamodules.series.split import Split
from tsl.evaluation.events import note_events
from tsl.models.interface import EXAMINED_SERIES, FitContext, TestRows
from tsl.models.registry import Chosen, chosen_model, entry_of, shortfall
from tsl.models.running_totals import restarts_of
from tsl.models.unused import note_unused
from tsl.pipeline.fitting.backtest import Backtest, Tested
from tsl.pipeline.fitting.fit import Fit, Fitted, Validated
from tsl.pipeline.fitting.joining import Joining
from tsl.pipeline.pipeline import Pipeline, PipelineState
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.state import EARLIEST, PanelState
from tsl.pipeline.stages.cleaning import Cleaning
from tsl.pipeline.stages.flow import Flow
from tsl.settings import Settings
from tsl.uncertainty.limits import Limits

SMALL = 150  # rows in all; so few are cheap to fit afresh, and each one may change the choices
MANY_SHIFTED = 0.25  # of the series
RESHAPED = 0.3  # usual moves
COMPARED_SERIES = 100
MOST_ROWS = 0.9  # of those that a fresh model would train on; an early test date leaves fewer


@dataclass(frozen=True)
class Trained:
    backtest: Backtest
    before_test: Joining  # backtests further series
    predictor: Predictor
    state: PanelState


@dataclass(frozen=True)
class Procedure:
    data: Loaded
    settings: Settings
    context: FitContext

    def run(self, panel: Panel, split: Split) -> Trained:
        """The panel is that of `data`, and still has its test rows."""
        settings = self.settings
        every = panel.every_series
        Limits(settings.floor, settings.ceiling).check(every, panel.schema.clock)
        note_unused(settings, panel.schema)
        known = panel.before_test(split)
        chosen = chosen_model(settings, known, split)
        fit = Fit(known, split, chosen, settings, self.context, Cleaning.of(known, settings))
        starts = split.test_starts(every)
        is_final = bool((starts == every.lengths).all()) or not settings.catch_up
        is_final |= settings.stale > 0
        first = self.first_fit(fit, is_final)
        if late := split.part_before_test(panel.late):
            first = first.joined_by(late, first.pipeline.start(late)[1])
        if settings.stale:
            first, starts = self.gone_stale(first, every, starts)
        tested = Tested.of(every, starts, first.pipeline, first.state, first.validated.stride)
        backtest = Backtest.of(first, tested, panel.schema, with_head=settings.may_have_fixed_head)
        note_choices(first, chosen, settings)
        note_test_date(panel, split, settings)
        longest = int(every.lengths.max())
        no_series = tested.state.take(np.empty(0, int))
        before_test = Joining(
            Predictor(panel.schema, first.pipeline, longest),
            no_series,
            first.validated.stride > 1,
            last_time_of(known) if panel.schema.layout.shares_a_clock else EARLIEST,
        )
        if is_final:
            events = merged_events(first.events, tested.events)
            return Trained(
                backtest, before_test, *served(panel, first.pipeline, tested.state, events)
            )

        fit, validated = self.second_fit(panel, split, chosen, first, tested)
        del first, tested  # to make room
        second = fit.ready_for_totals(fit.caught_up(validated or fit.validated()))
        final = served(fit.given, second.pipeline, second.state, second.events)
        return Trained(backtest, before_test, *final)

    def first_fit(self, fit: Fit, is_final: bool) -> Fitted:
        """A costly model that only serves the backtest is spared its catching up."""
        validated = fit.validated()
        catches_up = self.settings.catch_up and (is_final or validated.stride == 1)
        fitted = fit.caught_up(validated) if catches_up else fit.as_validated(validated)
        return fit.ready_for_totals(fitted) if is_final else fitted

    def gone_stale(self, fitted: Fitted, panel: Rows, starts: IntArray) -> tuple[Fitted, IntArray]:
        """Update the fit up to where a fresh one's test would begin. Return that place too."""
        fresh, split = panel_of(self.data, replace(self.settings, stale=0.0))
        rows = fresh.every_series.take(places_of(panel.ids, fresh.every_series.ids))
        test_starts = np.maximum(panel.lengths - (rows.lengths - split.test_starts(rows)), starts)
        known = panel.between(0, test_starts)
        passed = Tested.of(known, starts, fitted.pipeline, fitted.state, fitted.validated.stride)
        errors = known.y - known.by_row(passed.origins, passed.prediction.backbone.point[:, 0])
        later = known.values.with_values(errors).between(starts, test_starts)
        events = merged_events(fitted.events, passed.events)
        updated = replace(
            fitted, state=passed.state, errors=fitted.errors.then(later), events=events
        )
        return updated, test_starts

    def second_fit(
        self, panel: Panel, split: Split, chosen: Chosen, first: Fitted, tested: Tested
    ) -> tuple[Fit, Validated | None]:
        """Go on from the first fit's model, with the test as more validation, if that will do."""
        settings = self.settings
        whole, whole_split = panel_of(self.data, settings, tested=False)
        context = FitContext(jobs=self.context.jobs, deadline=self.context.deadline)
        stood_in = chosen.name != str(settings.model)
        outgrown = stood_in and not shortfall(entry_of(settings).supports, whole, whole_split)
        cleaning = Cleaning.of(whole, settings)
        afresh = outgrown or needs_a_fresh_start(panel, whole, tested.events)
        afresh |= restarts_of(whole, settings) != restarts_of(panel.before_test(split), settings)
        learnt_rows = split.test_starts(panel.series).sum()
        afresh |= learnt_rows < MOST_ROWS * whole_split.validation_starts(whole.series).sum()
        if afresh or effects_changed(whole, first.pipeline.cleaning, cleaning):
            chosen = chosen_model(settings, whole, whole_split)
            return Fit(whole, whole_split, chosen, settings, context, cleaning), None
        if chosen.supports.combines and panel.series:
            sample = Rows.of(at_most(panel.series, EXAMINED_SERIES))
            flow, _ = first.pipeline.cleaning.start(Flow.of(sample))
            context = replace(context, tested=TestRows(flow.rows, split.validated_on_test()))
        modelled = np.arange(len(panel.series))
        starts = tested.start[modelled]
        later = tested.prediction.backbone.take(modelled).renumbered(starts)
        forecast = first.validated.forecast.before(starts).then(later)
        validated = replace(first.validated, model=first.pipeline.model, forecast=forecast)
        return Fit(whole, whole_split, chosen, settings, context, cleaning), validated


def effects_changed(panel: Panel, before: Cleaning, after: Cleaning) -> bool:
    """Say whether the later rows have shown effects that the first model had to learn by itself."""
    if not panel.series:
        return False
    if before.hidden_columns != after.hidden_columns:
        return True
    sample = Rows.of(thinned(panel.series, COMPARED_SERIES))
    change = np.nan_to_num(after.without_effects(sample).y - before.without_effects(sample).y)
    changed = np.sqrt(sample.spans.means(change**2)) > RESHAPED * sample.usual_moves()
    return bool(changed.mean() > MANY_SHIFTED)


def needs_a_fresh_start(tested_on: Panel, whole: Panel, events: Events) -> bool:
    def form(panel: Panel) -> tuple[object, ...]:
        rows = panel.series
        return panel.schema.form, panel.seasons, rows.ids.tolist(), rows.lengths.tolist()

    # A shift is sized from two rows in the test, and far better with hindsight.
    shifted = sum(any(event.kind == "shift" for event in own) for own in events.values())
    small = len(whole.series.y) < SMALL
    return form(tested_on) != form(whole) or small or shifted > MANY_SHIFTED * len(whole.edges)


def note_choices(fitted: Fitted, chosen: Chosen, settings: Settings) -> None:
    head = fitted.pipeline.head
    if settings.weighting != "uniform" and not head.recency and not settings.has_other_head:
        reason = "did no better on validation" if head.lookback else "needs a fixed error head"
        log.warning(f"The weights are uniform: --weighting discrepancy {reason}.")
    if (stride := fitted.validated.stride) > 1:
        log.warning(
            f"To save time, {chosen.name} is scored at one origin in {stride:,} "
            "before it catches up, and has no AR head; --head online uses every origin."
        )


def last_time_of(panel: Panel) -> int:
    rows = panel.every_series
    return int(rows.on_rows(rows.time).max())


def note_test_date(panel: Panel, split: Split, settings: Settings) -> None:
    rows = panel.every_series
    untested = split.test_starts(rows) == rows.lengths
    ended = untested & (Boundaries.by_length(rows.lengths, settings).test < rows.lengths)
    if ended.any():
        cutoff = panel.schema.clock.label(last_time_of(panel.before_test(split)))
        log.warning(
            f"All series are tested after {cutoff}, so that no test looks ahead. Those that end "
            f"before then have no scores: {some(rows.ids[ended], 5)}; tsl compare tests each one."
        )


def served(
    panel: Panel, pipeline: Pipeline, stages: PipelineState, events: Events
) -> tuple[Predictor, PanelState]:
    """Return what goes on from the end of the panel, and tell the user what was found in it."""
    if panel.set_aside:
        log.warning(
            f"{len(panel.set_aside):,} series that are constant or have under three values get "
            f"the naive forecast: {some(panel.set_aside.ids, 5)}."
        )
    if calendar := pipeline.cleaning.calendar:
        log.warning(
            f"The forecast follows shapes that come round with the calendar: {calendar.describe()} "
            "(--calendar false leaves them out)."
        )
    if responses := pipeline.cleaning.responses:
        log.warning(
            f"Taken out before the model, and put back on its forecast: the effects of "
            f"{some(responses.causes)}."
        )
    note_events({name: in_order(own) for name, own in events.items()}, panel.schema.clock)
    order = places_of(panel.edges.ids, panel.every_series.ids)
    history = panel.every_series.take(order)
    state = PanelState.of(panel.edges, stages.among(order), history, panel.schema)
    predictor = Predictor(panel.schema, pipeline, int(history.lengths.max()))
    ends = state.ends(panel.horizon)
    if not ends.ready.any():
        log.warning(predictor.covariate_message(ends))
    return predictor, state
