"""Under `--every`, a period stays open: a file's events join those that the run has of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.errors import log, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.reading.long import LINE
from datamodules.reading.order import merged
from datamodules.series.clock import Clock
from datamodules.series.edges import differs
from datamodules.series.gathering import Periods, partial_periods, way_of_merging
from datamodules.series.schema import Schema
from tsl.runs.history import EVENT, History, covariates_in, frame_of, no_rows, rows_of
from tsl.runs.intake.sorting import Revising
from tsl.runs.run import Run
from tsl.runs.tables.keys import ROW, are_in, codes_of, joined, last_of_each

IN_PERIOD = ("unique_id", "period")


def events_of(frame: pd.DataFrame, schema: Schema, periods: Periods) -> ArrayTable:
    events = rows_of(frame, schema).assign(ds=periods.ticks(frame.ds))
    return events.assign(period=periods.numbers(events.ds))


def counted_off(rows: ArrayTable, key: tuple[str, ...]) -> IntArray:
    """Return how many earlier rows have each one's key."""
    codes = codes_of(rows, key)
    return pd.Series(codes).groupby(codes).cumcount().to_numpy(copy=True)


def sums_at(rows: ArrayTable, others: ArrayTable, key: tuple[str, ...] = ROW) -> IntArray:
    """Return how many of the others have each row's key."""
    both = codes_of(joined([rows.only(key), others.only(key)]), key)
    codes, distinct = pd.factorize(both)
    return np.bincount(codes[len(rows) :], minlength=len(distinct))[codes[: len(rows)]]


def with_events(history: History, events: ArrayTable) -> History:
    """Add all events of some moments, of which the history has none."""
    kept = events[~np.isnan(events.y)].without("period", "line")
    return replace(
        history, events=history.events.appended(kept.assign(rank=counted_off(kept, ROW)))
    )


@dataclass(frozen=True)
class Matching:
    """Events have no names. One is known if another has its series, time and cells."""

    given: ArrayTable  # that have a value
    held: ArrayTable
    revise: bool

    @cached_property
    def likes(self) -> tuple[ArrayTable, ArrayTable]:
        def like(events: ArrayTable) -> ArrayTable:
            cells = events.only(["y", *covariates_in(self.given)]).to_frame()
            rounded = cells.astype(dict.fromkeys(cells.select_dtypes(float), np.float32))
            content = pd.util.hash_pandas_object(rounded, index=False).to_numpy()
            keys = events.only(ROW).assign(content=content)
            return keys.assign(rank=counted_off(keys, (*ROW, "content")))

        return like(self.given), like(self.held)

    @cached_property
    def is_known(self) -> BoolArray:
        given, held = self.likes
        return are_in(given, held, (*EVENT, "content"))

    @cached_property
    def is_repeated(self) -> BoolArray:
        given, held = self.likes
        return are_in(held, given, (*EVENT, "content"))

    @cached_property
    def is_further_part(self) -> BoolArray:
        """Many events share a moment where only dates are given, and a file may have some."""
        given = sums_at(self.given, self.given)
        held = sums_at(self.given, self.held)
        known = sums_at(self.given, self.given[self.is_known])
        is_mostly_other = (known < held) & (2 * known < given) & (given + held > 2)
        is_as_many = (given == held)[is_mostly_other].all()  # as when all amounts are corrected
        return is_mostly_other & (not (self.revise or is_as_many))

    @cached_property
    def is_changed(self) -> BoolArray:
        """Mark the events that stand in place of others of their moment."""
        lacked = self.held[~self.is_repeated]
        return ~self.is_known & are_in(self.given, lacked) & ~self.is_further_part

    @property
    def added(self) -> ArrayTable:
        is_taken = ~self.is_known & (self.revise | ~self.is_changed)
        return self.given[is_taken | self.is_further_part]

    @property
    def is_dropped(self) -> BoolArray:
        """A file that repeats some events of a period has all that are left, as far as it goes."""
        held = self.held
        if not (self.revise and len(self.given)):
            return np.zeros(len(held), bool)
        is_spanned = (held.ds >= self.given.ds.min()) & (held.ds <= self.given.ds.max())
        is_exported_again = is_spanned & are_in(held, held[self.is_repeated], IN_PERIOD)
        return ~self.is_repeated & (is_exported_again | are_in(held, self.given[self.is_changed]))


@dataclass(frozen=True)
class Gathered:
    rows: ArrayTable  # by period, with no zeros for those that have no event
    history: History  # with the events, and not yet the rows
    partial: list[int]  # the periods that have no value yet, as too much of them is lacking


@dataclass(frozen=True)
class Gathering:
    run: Run
    periods: Periods
    where: str
    revising: Revising

    def times_of(self, numbers: IntArray) -> IntArray:
        return self.run.predictor.schema.clock.encode(pd.Series(self.periods.labels(numbers)))

    def numbers_of(self, times: IntArray) -> IntArray:
        dates = pd.Series(self.run.predictor.schema.clock.decode(times))
        return self.periods.numbers(self.periods.ticks(dates))

    def values_at(self, rows: ArrayTable) -> np.ndarray:
        """Return the history's for each row's period."""
        keys = ArrayTable(unique_id=rows.unique_id, ds=self.times_of(rows.period))
        return self.run.history.rows.at(keys.assign(y=rows.y), keys).y

    def held_around(self, given: ArrayTable) -> ArrayTable:
        """Return the events of these periods, and of the one before, which may be whole now."""
        first, stop = self.periods.starts(
            np.array([given.period.min() - 1, given.period.max() + 1])
        )
        columns = no_rows(self.run.predictor.schema)
        like = columns.without("given", "valued").assign(rank=columns.ds)
        held = self.run.history.events.between(like, first, stop - 1)
        return held.assign(period=self.periods.numbers(held.ds))

    def of(self, frame: pd.DataFrame) -> Gathered:
        given = events_of(frame, self.run.predictor.schema, self.periods)
        given = given.assign(line=frame[LINE].to_numpy())
        held = self.held_around(given)
        if self.are_totals(given, held):
            return self.of_totals(given, held)
        is_closed = self.are_closed(given, held)
        history, events = self.with_given(given[~is_closed], held)
        every = joined([given[is_closed], events])
        rows = self.by_period(every)
        known = self.values_at(rows)
        partial = self.partial_among(every, given, rows.period[~np.isnan(known)])
        is_partial = np.isin(rows.period, partial)
        is_open = ~are_in(rows, given[is_closed], IN_PERIOD)
        rows = rows.assign(y=np.where(is_partial, np.nan, rows.y), is_open=is_open)
        is_news = np.isnan(known) | (are_in(rows, given, IN_PERIOD) & ~is_partial)
        return Gathered(rows[is_news], history, partial)

    def are_totals(self, given: ArrayTable, held: ArrayTable) -> bool:
        """Say whether the rows are periods already, as the history's own are."""
        starts = self.periods.starts
        if (given.ds != starts(given.period)).any() or counted_off(given, ROW).any():
            return False
        own = held[are_in(held, given, IN_PERIOD)]
        has_finer_events = len(own) > 0 and (own.ds != starts(own.period)).all()
        return bool(np.ptp(given.period) > 0 or has_finer_events)

    def of_totals(self, given: ArrayTable, held: ArrayTable) -> Gathered:
        """A total that is taken closes its period, since the events no longer add up to it."""
        known = self.values_at(given)
        may_change = np.isnan(known) | (self.revising is not Revising.NO)
        says_something = ~np.isnan(given.y) | (self.revising is Revising.YES)
        taken = given[may_change & says_something & differs(given.y, known)]
        history = self.run.history
        events = history.events.without(held[are_in(held, taken, IN_PERIOD)])
        is_open = (known == 0) & ~are_in(given, held, IN_PERIOD)
        rows = given.assign(ds=self.times_of(given.period), is_open=is_open)
        return Gathered(last_of_each(rows), replace(history, events=events), [])

    def are_closed(self, given: ArrayTable, held: ArrayTable) -> BoolArray:
        """Mark the events of periods whose value the run has, without their events."""
        known = self.values_at(given)
        is_past = self.times_of(given.period) <= self.run.ends.time_of(given.unique_id)
        has_value = np.where(np.isnan(known), is_past & (not self.run.history.is_whole), known != 0)
        return has_value & ~are_in(given, held, IN_PERIOD)

    def with_given(self, given: ArrayTable, held: ArrayTable) -> tuple[History, ArrayTable]:
        """Return the history with these events, and all that it has around them."""
        is_blank = np.isnan(given.y)
        matching = Matching(given[~is_blank], held, self.revising is not Revising.NO)
        is_dropped = matching.is_dropped
        if self.revising is Revising.YES:
            is_dropped |= ~matching.is_repeated & are_in(held, given[is_blank])
        if self.revising is Revising.NO and (changed := matching.given[matching.is_changed]):
            log.warning(
                f"{self.where}: {len(changed):,} known event(s) of "
                f"{some(np.unique(changed.unique_id), 5)} have changed. An update keeps the old "
                "values, unless it has revise=True (--revise)."
            )
        added = matching.added
        events = joined([added[:0], held[~is_dropped].without("rank"), added])
        touched = joined([added.only(ROW), held[is_dropped].only(ROW)])
        history = self.run.history
        history = replace(history, events=history.events.without(held[are_in(held, touched)]))
        history = with_events(history, events[are_in(events, touched)])
        return history, joined([events, given[is_blank]])

    def by_period(self, events: ArrayTable) -> ArrayTable:
        events = events[np.argsort(events.ds, kind="stable")]
        frame = frame_of(events, Clock(1)).assign(ds=events.period, line=events.line.clip(0))
        frame = merged(frame, ["unique_id", "ds"], way_of_merging(self.run.settings))
        numbers = frame.ds.to_numpy()
        rows = rows_of(frame.assign(ds=self.periods.labels(numbers)), self.run.predictor.schema)
        return last_of_each(rows.assign(period=numbers, line=frame.line.to_numpy()))

    def partial_among(self, events: ArrayTable, given: ArrayTable, counted: IntArray) -> list[int]:
        """A period that has counted once is whole, however its events are revised."""
        times = np.unique(events.ds[~np.isnan(events.y)])
        partial = partial_periods(times, self.periods) if len(times) else []
        partial = np.setdiff1d(partial, counted).tolist()
        every = self.periods.every
        for number in set(partial) & set(given.period.tolist()):
            log.warning(
                f"{self.where}: the {every} from {self.periods.label(number)} is covered only in "
                "part, and counts once its other rows have come."
            )
        return partial
