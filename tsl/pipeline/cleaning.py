"""The first stage: take out of a series all that its model should not have to learn.

closures → the calendar's shapes → dips → wild values and shifts of level
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.numerics.arrays import BoolArray
from datamodules.series.calendar.learning import learn_calendar
from datamodules.series.calendar.shapes import CalendarEffect, CalendarShapes
from datamodules.series.cleaning import Cleaned, cleaned, cleaned_with_hindsight, peak_periods
from datamodules.series.clock import WEEK, Clock
from datamodules.series.closure_rules import first_closures, gates_of, own_gates
from datamodules.series.closures import Closures, Gate, Scanned, scanned
from datamodules.series.dips import dips_of
from datamodules.series.events import Event
from datamodules.series.panel import Panel
from datamodules.series.series import Series
from tsl.pipeline.stages import Prepared, SeriesState
from tsl.settings import Settings
from tsl.uncertainty.limits import Extent

SHORTEST_DIP = 3  # rows, or a week if that is more


@dataclass(frozen=True)
class Cleaning:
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
        cleaning = cls(panel.period, seasons=panel.seasons)
        if settings.outliers == "auto":
            cleaning = replace(cleaning, peaks=peak_periods(clock, panel.seasons))
        if not settings.catch_up or not panel.series:
            return cleaning
        if settings.outliers == "auto":
            cleaning = replace(cleaning, clock=clock, gates=gates_of(panel.series))
        if not settings.calendar:
            return cleaning
        gated = Closures(cleaning.gates).gated
        when_open = [masked(s, gated(s.future[: len(s)])) for s in panel.series]
        return replace(cleaning, calendar=learn_calendar(when_open, clock))

    def applied(self, series: Series) -> Prepared:
        """Clean a whole history, with hindsight."""
        effect = self.effect_on(series)
        zeros = self.scanned(series, self.first_closures(series, effect), effect, hindsight=True)
        plain, dips = self.without_dips(plain_rows(series, effect, zeros))
        plain = starting_on_a_value(plain, series)
        if self.peaks is None:
            clean = Cleaned.untouched(plain)
        else:
            clean = cleaned_with_hindsight(plain, self.period, self.peaks)
        return Prepared.of(series, clean.after(effect, zeros, dips), Extent())

    def continued(self, series: Series, state: SeriesState) -> Prepared:
        """Clean new rows, each from the rows before it alone."""
        effect = self.effect_on(series)
        zeros = self.scanned(series, state.closures, effect, hindsight=False)
        clean = cleaned(plain_rows(series, effect, zeros), state.outlier_filter)
        return Prepared.of(series, clean.after(effect, zeros, ()), state.extent)

    def effect_on(self, series: Series) -> CalendarEffect | None:
        if self.calendar is None:
            return None
        return self.calendar.effect(series.id, series.time, series.horizon)

    def first_closures(self, series: Series, effect: CalendarEffect | None) -> Closures | None:
        if self.clock is None:
            return None
        gates = own_gates(series, self.gates)
        explained = known_to_be_shut(series, Closures(gates), effect)[: len(series)]
        y = masked(series, explained).y
        return first_closures(y, series.time, gates, self.clock, self.period)

    def scanned(
        self, series: Series, rules: Closures | None, effect: CalendarEffect | None, hindsight: bool
    ) -> Scanned | None:
        if self.clock is None or rules is None:
            return None
        slots = self.clock.slots(series.time, self.period)
        y = masked(series, effect.closed[: len(series)]).y if effect else series.y
        return scanned(y, series.time, slots, rules.gated(series.future), rules, hindsight)

    def without_dips(self, series: Series) -> tuple[Series, tuple[Event, ...]]:
        if self.clock is None or self.peaks is None or np.isnan(series.y).all():
            return series, ()
        clock = self.clock
        week = len(clock.open_slots) or (WEEK // clock.step if clock.dated else self.period)
        season = max((p for p in (*self.seasons, self.period) if 3 * p <= len(series)), default=1)
        returns = (*self.peaks, 52 * week) if clock.dated and week else self.peaks
        dips = dips_of(series.y, series.covariates(), max(SHORTEST_DIP, week), season, returns)
        inside = np.zeros(len(series), bool)
        for start, stop in dips:
            inside[start:stop] = True
        time = series.time
        events = tuple(Event(int(time[start]), "dip", int(time[stop - 1])) for start, stop in dips)
        return masked(series, inside), events


def masked(series: Series, rows: BoolArray) -> Series:
    return replace(series, y=np.where(rows, np.nan, series.y)) if rows.any() else series


def known_to_be_shut(series: Series, rules: Closures, effect: CalendarEffect | None) -> BoolArray:
    gated = rules.gated(series.future)
    return gated | effect.closed if effect else gated


def plain_rows(series: Series, effect: CalendarEffect | None, zeros: Scanned | None) -> Series:
    plain = replace(series, y=effect.taken_out(series.y)) if effect else series
    return masked(plain, zeros.masked) if zeros else plain


def starting_on_a_value(plain: Series, given: Series) -> Series:
    """Every model needs one to start from."""
    if not np.isnan(plain.y[0]):
        return plain
    values = plain.y[~np.isnan(plain.y)]
    return replace(plain, y=np.r_[values[0] if len(values) else given.y[0], plain.y[1:]])
