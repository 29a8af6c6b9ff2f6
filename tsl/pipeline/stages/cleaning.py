"""The first stage: take out of each series all that its model should not have to learn.

closures → the calendar's shapes → dips → wild values and shifts of level
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import observed
from datamodules.numerics.stacked import Stacked
from datamodules.series.calendar.learning import learn_calendar
from datamodules.series.calendar.shapes import CalendarEffect, CalendarShapes
from datamodules.series.clock import Clock
from datamodules.series.closure_rules import first_closures
from datamodules.series.closures import Closures, Scanned, scanned
from datamodules.series.dips import dips_of
from datamodules.series.events import Event, Events
from datamodules.series.gates import Gate, gated_steps, own_gates, pooled_gates, under_any
from datamodules.series.panel import Panel
from datamodules.series.rows import Rows
from datamodules.series.screening import (
    OutlierFilters,
    Screened,
    peak_periods,
    screened,
    screened_with_hindsight,
)
from tsl.pipeline.stages.flow import Flow, Removed, Stage
from tsl.settings import Settings
from tsl.uncertainty.limits import Extents

SHORTEST_DIP = 3  # rows, or a week if that is more


@dataclass(frozen=True)
class CleaningState(Stacked):
    extents: Extents
    filters: OutlierFilters | None  # None if wild values are kept
    closures: Closures | None  # None if zeros are taken as they come


@dataclass(frozen=True)
class Cleaning(Stage[CleaningState]):
    period: int = 1
    peaks: tuple[int, ...] | None = None  # periods of real peaks; None if wild values are kept
    clock: Clock | None = None  # None if closures and dips are kept
    calendar: CalendarShapes | None = None
    gates: tuple[Gate, ...] = ()  # that the series share
    seasons: tuple[int, ...] = ()

    @classmethod
    def of(cls, panel: Panel, settings: Settings) -> "Cleaning":
        """The papers' protocol has no episodes, and no shapes of the calendar."""
        clock = panel.schema.clock
        rows = panel.series
        cleaning = cls(panel.period, seasons=panel.seasons)
        if settings.outliers == "auto":
            cleaning = replace(cleaning, peaks=peak_periods(clock, panel.seasons))
        if not settings.catch_up or not rows:
            return cleaning
        if settings.outliers == "auto":
            cleaning = replace(cleaning, clock=clock, gates=pooled_gates(rows))
        if not settings.calendar:
            return cleaning
        when_open = rows.masked(rows.on_rows(under_any(rows.future, cleaning.gates)))
        return replace(cleaning, calendar=learn_calendar(when_open, clock))

    def start(self, flow: Flow) -> tuple[Flow, CleaningState]:
        given = flow.rows
        effect = self.effect_on(given)
        zeros = self.scanned(given, self.first_closures(given, effect), effect, hindsight=True)
        plain, dips = self.without_dips(plain_rows(given, effect, zeros))
        plain = starting_on_a_value(plain, given)
        tame = Screened.untouched(plain)
        if self.peaks is not None:
            tame = screened_with_hindsight(plain, self.period, self.peaks)
        flow, state = cleaned(flow, Extents.start(len(given)), effect, zeros, tame)
        return flow.with_events(dips), state

    def advance(self, flow: Flow, state: CleaningState) -> tuple[Flow, CleaningState]:
        effect = self.effect_on(flow.rows)
        zeros = self.scanned(flow.rows, state.closures, effect, hindsight=False)
        plain = plain_rows(flow.rows, effect, zeros)
        tame = Screened.untouched(plain)
        if state.filters is not None:
            tame = screened(plain, state.filters, self.peaks or ())
        return cleaned(flow, state.extents, effect, zeros, tame)

    def start_untouched(self, flow: Flow) -> tuple[Flow, CleaningState]:
        """As `start`, for series that show too little for any rule."""
        flow, state = Cleaning().start(flow)
        closures = self.first_closures(flow.rows, None)
        if closures is not None:
            state = replace(state, closures=closures.switched_off())
        if self.peaks is not None:
            filters = OutlierFilters.of(flow.rows, self.period, self.peaks)
            state = replace(state, filters=filters.switched_off())
        return flow, state

    def effect_on(self, rows: Rows) -> CalendarEffect | None:
        return None if self.calendar is None else self.calendar.effect(rows)

    def first_closures(self, rows: Rows, effect: CalendarEffect | None) -> Closures | None:
        if self.clock is None:
            return None
        gates = own_gates(rows, self.gates)
        explained = (gated_steps(rows, gates) > 0) | (effect.closed if effect else False)
        y = rows.masked(rows.on_rows(explained)).values
        return first_closures(y, rows.on_rows(rows.time), gates, self.clock, self.period)

    def scanned(
        self, rows: Rows, rules: Closures | None, effect: CalendarEffect | None, hindsight: bool
    ) -> Scanned | None:
        if self.clock is None or rules is None:
            return None
        slots = self.clock.slots(rows.time, self.period)
        when_open = rows.masked(rows.on_rows(effect.closed)) if effect else rows
        return scanned(when_open, slots, self.clock.cycle(self.period).rows, rules, hindsight)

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


def cleaned(
    flow: Flow,
    before: Extents,
    effect: CalendarEffect | None,
    zeros: Scanned | None,
    tame: Screened,
) -> tuple[Flow, CleaningState]:
    given = flow.rows
    extents = before.along(given.masked(np.isnan(tame.y)).values)
    expectations = zeros.expectations if zeros else None
    removed = Removed(tame.offset, tame.factor, extents, effect, expectations)
    flow = replace(flow, rows=given.with_values(tame.y), removed=removed)
    latest = extents.take(given.origins.stops - 1)
    state = CleaningState(latest, tame.filters, zeros.closures if zeros else None)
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
