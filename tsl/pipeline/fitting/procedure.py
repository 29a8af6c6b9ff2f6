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
from tsl.models.registry import entry_of, estimator_for, for_enough_rows, shortfall, trains_in_turns
from tsl.models.replaying import Replaying, Trainings
from tsl.models.running_totals import ThroughAdditions, restarts_of
from tsl.pipeline.fitting.backtest import Backtest, Tested
from tsl.pipeline.fitting.fit import Fit, Fitted, Validated, scoring_stride
from tsl.pipeline.fitting.ignored import note_ignored
from tsl.pipeline.fitting.joining import Joining
from tsl.pipeline.pipeline import Pipeline, PipelineState
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.state import EARLIEST, PanelState
from tsl.pipeline.stage_plan import StagePlan, batches_lack
from tsl.pipeline.stages.cleaning import Cleaning
from tsl.pipeline.stages.flow import Flow
from tsl.settings import Settings
from tsl.uncertainty.forecast import Forecast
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
    ignored: list[str]  # the settings that made no difference


@dataclass(frozen=True)
class Procedure:
    data: Loaded
    settings: Settings
    context: FitContext
    trainings: Trainings | None = None  # of the same model, under other heads

    def run(self, panel: Panel, split: Split) -> Trained:
        """The panel is that of `data`, and still has its test rows."""
        settings = self.settings
        every = panel.every_series
        Limits(settings.floor, settings.ceiling).check(every, panel.schema.clock)
        ignored = note_ignored(settings, panel.schema)
        known = panel.before_test(split)
        fit = self.fit_to(known, split, self.context)
        starts = split.test_starts(every)
        is_final = bool((starts == every.lengths).all()) or not fit.plan.catches_up
        is_final |= settings.stale > 0
        first = self.first_fit(fit, is_final)
        if late := split.part_before_test(panel.late):
            first = first.joined_by(late, first.pipeline.start(late)[1])
        if settings.stale:
            first, starts = self.gone_stale(first, every, starts)
        tested = Tested.of(every, starts, first.pipeline, first.state, first.validated.stride)
        backtest = Backtest.of(first, tested, panel.schema)
        note_choices(first, fit.plan, settings)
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
            final = served(panel, first.pipeline, tested.state, events)
            return Trained(backtest, before_test, *final, ignored)

        fit, validated = self.second_fit(panel, split, fit, first, tested)
        del first, tested  # to make room
        second = fit.ready_for_totals(fit.caught_up(validated or fit.validated()))
        final = served(fit.given, second.pipeline, second.state, second.events)
        return Trained(backtest, before_test, *final, ignored)

    def fit_to(
        self, panel: Panel, split: Split, context: FitContext, cleaning: Cleaning | None = None
    ) -> Fit:
        plan = StagePlan.of(for_enough_rows(self.settings, panel, split))
        estimator = estimator_for(plan.model)
        is_droppable = plan.trains_with_head and not plan.head.is_named
        if is_droppable and scoring_stride(panel, split, estimator, plan) > 1:
            plan = plan.without_autoregression()  # which would not get the errors that it reads
            estimator = estimator_for(plan.model)
        if plan.cleaning.running_totals and (restarts := restarts_of(panel)):
            estimator = ThroughAdditions.of(estimator, restarts, panel)
        if self.trainings is not None and not plan.trains_with_head:
            estimator = Replaying(estimator, self.trainings)
        cleaning = cleaning or Cleaning.of(panel, plan.cleaning)
        return Fit(panel, split, estimator, plan, context, cleaning)

    def first_fit(self, fit: Fit, is_final: bool) -> Fitted:
        """A costly model that only serves the backtest is spared its catching up."""
        validated = fit.validated()
        catches_up = fit.plan.catches_up and (is_final or validated.stride == 1)
        fitted = fit.caught_up(validated) if catches_up else fit.as_validated(validated)
        return fit.ready_for_totals(fitted) if is_final else fitted

    def gone_stale(self, fitted: Fitted, panel: Rows, starts: IntArray) -> tuple[Fitted, IntArray]:
        """Update the fit up to where a fresh one's test would begin. Return that place too."""
        fresh, split = panel_of(self.data, replace(self.settings, stale=0.0))
        rows = fresh.every_series.take(places_of(panel.ids, fresh.every_series.ids))
        test_starts = np.maximum(panel.lengths - (rows.lengths - split.test_starts(rows)), starts)
        known = panel.between(0, test_starts)
        passed = Tested.of(known, starts, fitted.pipeline, fitted.state, fitted.validated.stride)
        errors = known.y - known.by_row(passed.origins, passed.backbone.point[:, 0])
        later = known.values.with_values(errors).between(starts, test_starts)
        events = merged_events(fitted.events, passed.events)
        updated = replace(
            fitted, state=passed.state, errors=fitted.errors.then(later), events=events
        )
        return updated, test_starts

    def second_fit(
        self, panel: Panel, split: Split, first_fit: Fit, first: Fitted, tested: Tested
    ) -> tuple[Fit, Validated | None]:
        """Go on from the first fit's model, with the test as more validation, if that will do."""
        settings = self.settings
        whole, whole_split = panel_of(self.data, settings, tested=False)
        context = FitContext(jobs=self.context.jobs, deadline=self.context.deadline)
        plan = first_fit.plan
        stood_in = plan.model.model != settings.model
        outgrown = stood_in and not shortfall(entry_of(settings).supports, whole, whole_split)
        cleaning = Cleaning.of(whole, plan.cleaning)
        afresh = outgrown or needs_a_fresh_start(panel, whole, tested.events)
        if plan.cleaning.running_totals:
            afresh |= restarts_of(whole) != restarts_of(first_fit.given)
        learnt_rows = split.test_starts(panel.series).sum()
        afresh |= learnt_rows < MOST_ROWS * whole_split.validation_starts(whole.series).sum()
        if afresh or effects_changed(whole, first.pipeline.cleaning, cleaning):
            return self.fit_to(whole, whole_split, context, cleaning), None
        if plan.supports.combines and panel.series:
            sample = Rows.of(at_most(panel.series, EXAMINED_SERIES))
            flow, _ = first.pipeline.cleaning.start(Flow.of(sample))
            context = replace(context, tested=TestRows(flow.rows, split.validated_on_test()))
        modelled = np.arange(len(panel.series))
        starts = tested.start[modelled]

        def through_the_test(earlier: Forecast, later: Forecast) -> Forecast:
            return earlier.before(starts).then(later.take(modelled).renumbered(starts))

        before = first.validated
        validated = replace(
            before,
            model=first.pipeline.model,
            forecast=through_the_test(before.forecast, tested.backbone),
            every=before.every and through_the_test(before.every, tested.for_head),
        )
        return Fit(whole, whole_split, first_fit.estimator, plan, context, cleaning), validated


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


def note_choices(fitted: Fitted, plan: StagePlan, settings: Settings) -> None:
    head = fitted.pipeline.head
    autoregression = plan.head.autoregression
    if autoregression and autoregression.weighting != "uniform" and not head.recency:
        reason = "did no better on validation" if head.lookback else "needs a fixed error head"
        log.warning(f"The weights are uniform: --weighting discrepancy {reason}.")
    if trains_in_turns(plan.model) and (flag := batches_lack(settings, plan.head)):
        log.warning(
            f"The batches do not hold all that the head reads, so it is fitted after the network; "
            f"with {flag} they train in turns."
        )
    if (stride := fitted.validated.stride) > 1:
        lack = "" if plan.head.is_named else ", and has no AR head"
        log.warning(
            f"To save time, {plan.model.model} is scored at one origin in {stride:,} "
            f"before it catches up{lack}; --origins all uses every origin."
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
