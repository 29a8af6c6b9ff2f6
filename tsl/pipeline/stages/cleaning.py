"""The first stage: take out of each series all that its model should not have to learn.

closures → the responses to causes → the calendar's shapes → dips → wild values and shifts of level
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import observed, thinned
from datamodules.numerics.stacked import Stacked
from datamodules.series.calendar.learning import learn_calendar
from datamodules.series.calendar.places import days_in_a_row
from datamodules.series.calendar.shapes import CalendarEffect, CalendarShapes
from datamodules.series.clock import DAY, Clock
from datamodules.series.closure_rules import first_closures
from datamodules.series.closures import Closures, Scanned, scanned
from datamodules.series.dips import dips_of
from datamodules.series.events import Event, Events
from datamodules.series.gates import (
    MOST_SERIES,
    Gate,
    HolidayKinds,
    gated_steps,
    own_gates,
    pooled_gates,
    under_any,
    without_substitutes,
)
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.schema import Schema
from datamodules.series.screening import (
    OutlierFilters,
    Screened,
    peak_periods,
    screened,
    screened_with_hindsight,
)
from datamodules.series.unfinished import unfinished
from tsl.models.responses.causes import Cause, calendar_causes, covariate_causes, signed_columns
from tsl.models.responses.model import Responses, ResponseState, Timing
from tsl.models.responses.search import learn_responses
from tsl.models.running_totals import restarts_of
from tsl.pipeline.stage_plan import CleaningPlan
from tsl.pipeline.stages.flow import Flow, Removed, Stage
from tsl.uncertainty.limits import Extents

SHORTEST_DIP = 3  # rows, or a week if that is more


@dataclass(frozen=True)
class CleaningState(Stacked):
    extents: Extents
    filters: OutlierFilters | None  # None if wild values are kept
    closures: Closures | None  # None if zeros are taken as they come
    responses: ResponseState | None = None


@dataclass(frozen=True)
class Cleaning(Stage[CleaningState]):
    period: int = 1
    peaks: tuple[int, ...] | None = None  # periods of real peaks; None if wild values are kept
    clock: Clock | None = None  # None if closures and dips are kept
    calendar: CalendarShapes | None = None
    gates: tuple[Gate, ...] = ()  # that the series share
    seasons: tuple[int, ...] = ()
    responses: Responses | None = None
    # Future columns that no later stage sees, so that none can give their effect the wrong sign.
    hidden: tuple[int, ...] = ()
    holiday_kinds: HolidayKinds | None = None

    @classmethod
    def of(cls, panel: Panel, plan: CleaningPlan) -> "Cleaning":
        clock = panel.schema.clock
        rows = panel.series
        hidden = signed_columns(panel.schema, plan.signs)
        cleaning = cls(panel.period, seasons=panel.seasons, hidden=hidden)
        if plan.running_totals and restarts_of(panel):  # any rule would break up the totals' steps
            return cleaning
        if plan.wild_values:
            cleaning = replace(cleaning, peaks=peak_periods(clock, panel.seasons))
        if not rows or not plan.responses:
            return cleaning
        if plan.episodes:
            cleaning = cleaning.with_gates(rows, panel.schema)
        when_open = cleaning.when_open(rows)
        cleaning = replace(cleaning, responses=responses_of(panel.with_series(when_open), plan))
        if not (plan.calendar_shapes and days_in_a_row(clock)):
            return cleaning
        return replace(
            cleaning, calendar=learn_calendar(cleaning.without_effects(when_open), clock)
        )

    def with_gates(self, rows: Rows, schema: Schema) -> "Cleaning":
        clock = schema.clock
        holidays = schema.holidays if clock.step <= DAY else None
        sample = Rows.of(thinned(rows, MOST_SERIES))
        proper = without_substitutes(sample, holidays, clock) if holidays else sample
        cleaning = replace(self, clock=clock, gates=pooled_gates(proper))
        if holidays is None:
            return cleaning
        gates = own_gates(proper, cleaning.gates, clock)
        return replace(cleaning, holiday_kinds=HolidayKinds.of(sample, gates, holidays, clock))

    def start(self, flow: Flow) -> tuple[Flow, CleaningState]:
        given = flow.rows
        responses = self.first_responses(given)
        effect = self.effect_on(given, responses)
        zeros = self.scanned(given, self.first_closures(given, effect), effect, hindsight=True)
        plain, dips = self.without_dips(plain_rows(given, effect, zeros))
        plain, cut_short = self.without_unfinished(plain)
        plain = starting_on_a_value(plain, given)
        tame = Screened.untouched(plain)
        if self.peaks is not None:
            tame = screened_with_hindsight(plain, self.period, self.peaks)
        flow, state = cleaned(
            flow, Extents.start(len(given)), effect, zeros, plain, tame, responses
        )
        return self.hiding(flow).with_events(dips, cut_short), state

    def advance(self, flow: Flow, state: CleaningState) -> tuple[Flow, CleaningState]:
        effect = self.effect_on(flow.rows, state.responses)
        zeros = self.scanned(flow.rows, state.closures, effect, hindsight=False)
        plain = plain_rows(flow.rows, effect, zeros)
        tame = Screened.untouched(plain)
        if state.filters is not None:
            tame = screened(plain, state.filters, self.peaks or ())
        flow, state = cleaned(flow, state.extents, effect, zeros, plain, tame, state.responses)
        return self.hiding(flow), state

    def start_untouched(self, flow: Flow) -> tuple[Flow, CleaningState]:
        """As `start`, for series that show too little for any rule."""
        flow, state = Cleaning().start(flow)
        closures = self.first_closures(flow.rows, None)
        if closures is not None:
            state = replace(state, closures=closures.switched_off())
        if self.peaks is not None:
            filters = OutlierFilters.of(flow.rows, self.period, self.peaks)
            state = replace(state, filters=filters.switched_off())
        if self.responses:
            state = replace(state, responses=self.responses.start(flow.rows).switched_off())
        return self.hiding(flow), state

    def effect_on(self, rows: Rows, state: ResponseState | None) -> CalendarEffect | None:
        shapes = None if self.calendar is None else self.calendar.effect(rows)
        if self.responses is None or state is None:
            return shapes
        responses = self.responses.effect(rows, state)
        return shapes.within(responses) if shapes else responses

    def without_effects(self, history: Rows) -> Rows:
        return plain_rows(history, self.effect_on(history, self.first_responses(history)), None)

    def when_open(self, rows: Rows) -> Rows:
        return rows.masked(rows.on_rows(under_any(rows.future, self.gates)))

    def first_responses(self, history: Rows) -> ResponseState | None:
        return self.responses.start(self.when_open(history)) if self.responses else None

    @property
    def hidden_columns(self) -> tuple[int, ...]:
        return self.hidden + (self.responses.hidden if self.responses else ())

    def hiding(self, flow: Flow) -> Flow:
        if not self.hidden_columns:
            return flow
        future = flow.rows.future.copy()
        future[:, self.hidden_columns] = 0
        return replace(flow, rows=replace(flow.rows, future=future))

    def first_closures(self, rows: Rows, effect: CalendarEffect | None) -> Closures | None:
        if self.clock is None:
            return None
        kinds = self.holiday_kinds
        proper = without_substitutes(rows, kinds.holidays, self.clock) if kinds else rows
        gates = own_gates(proper, self.gates, self.clock)
        explained = (gated_steps(rows, gates, self.clock) > 0) | (
            effect.closed if effect else False
        )
        y = rows.masked(rows.on_rows(explained)).values
        return first_closures(y, rows.on_rows(rows.time), gates, self.clock, self.period)

    def scanned(
        self, rows: Rows, rules: Closures | None, effect: CalendarEffect | None, hindsight: bool
    ) -> Scanned | None:
        if self.clock is None or rules is None:
            return None
        when_open = rows.masked(rows.on_rows(effect.closed)) if effect else rows
        return scanned(when_open, self.clock, self.period, rules, hindsight, self.holiday_kinds)

    def without_unfinished(self, rows: Rows) -> tuple[Rows, Events]:
        if self.clock is None or self.clock.step < DAY:
            return rows, {}
        series = np.flatnonzero(unfinished(rows, self.period))
        times = rows.time[rows.steps.starts + rows.lengths - 1]
        events = {rows.ids[n]: (Event(int(times[n]), "unfinished"),) for n in series}
        return rows.masked(np.isin(np.arange(len(rows.y)), rows.spans.stops[series] - 1)), events

    def without_dips(self, rows: Rows) -> tuple[Rows, Events]:
        if self.clock is None or self.peaks is None:
            return rows, {}
        clock = self.clock
        week = clock.rows_in_a_week(self.period)
        returns = (*self.peaks, 52 * week) if clock.dated and week else self.peaks
        found = dips_of(rows, max(SHORTEST_DIP, week), (*self.seasons, self.period), returns)
        inside = np.zeros(len(rows.y), bool)
        events: dict[str, tuple[Event, ...]] = {}
        for number, dips in found.items():
            time = rows.time[rows.steps.starts[number] :]
            for start, stop in dips:
                inside[rows.spans.starts[number] :][start:stop] = True
                event = Event(int(time[start]), "dip", int(time[stop - 1]))
                events[rows.ids[number]] = (*events.get(rows.ids[number], ()), event)
        return rows.masked(inside), events


def responses_of(panel: Panel, plan: CleaningPlan) -> Responses | None:
    schema = panel.schema

    def causes_of(sample: Rows, in_logs: bool) -> list[Cause]:
        causes: list[Cause] = []
        if plan.of_covariates:
            causes += covariate_causes(schema, sample, plan.signs, in_logs)
        if plan.of_dates:
            causes += calendar_causes(schema.clock)
        return causes

    timing = Timing(schema.clock, schema.holidays, panel.period)
    return learn_responses(panel.series, timing, causes_of)


def cleaned(
    flow: Flow,
    before: Extents,
    effect: CalendarEffect | None,
    zeros: Scanned | None,
    plain: Rows,
    tame: Screened,
    responses: ResponseState | None,
) -> tuple[Flow, CleaningState]:
    given = flow.rows
    kept = given.masked(np.isnan(tame.y))
    extents = before.along(kept.values)
    expectations = zeros.expectations if zeros else None
    removed = Removed(kept, plain.y, tame.offset, tame.factor, extents, effect, expectations)
    flow = replace(flow, rows=given.with_values(tame.y), removed=removed)
    latest = extents.take(given.origins.stops - 1)
    closures = zeros.closures if zeros else None
    responses = None if responses is None else responses.after(given)
    state = CleaningState(latest, tame.filters, closures, responses)
    return flow.with_events(tame.events, zeros.events if zeros else {}), state


def plain_rows(rows: Rows, effect: CalendarEffect | None, zeros: Scanned | None) -> Rows:
    plain = rows.with_values(effect.at(rows.is_row).taken_out(rows.y)) if effect else rows
    return plain.masked(zeros.masked) if zeros else plain


def starting_on_a_value(plain: Rows, given: Rows) -> Rows:
    """Every model needs one to start from."""
    y = plain.values.with_values(plain.y.copy())
    for number in np.flatnonzero(np.isnan(plain.y[plain.spans.starts])):
        values = observed(y.at(number))
        y.at(number)[0] = values[0] if len(values) else given.y[given.spans.starts[number]]
    return plain.with_values(y.values)
