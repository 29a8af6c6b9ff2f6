"""Another tool's forecasts and actuals, under the online head and the drift detector.

Old rows are settled: folded into the head's state for good. The latest are kept as they came, and
are run again for each answer, so the order in which they arrive does not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.clock import DAY, Clock
from tsl.autoregression.drift import DriftDetector
from tsl.heads.delay import NEVER
from tsl.pipeline.correcting.ledger_feeds import Layout, Placed, feed_of
from tsl.pipeline.correcting.ledger_head import LedgerHead, seasons_for
from tsl.pipeline.correcting.ledger_spread import KEY, LedgerSpread
from tsl.settings import AuditSettings
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.recent import Arrivals

OPEN_ROWS = (64, 400)  # how late an actual may be: a fortnight, within these numbers of steps
SETTLED_AT_ONCE = 16  # steps; settling a few costs no more than settling one
ROW = ["series", "ds"]
NO_TIME = -NEVER  # after all others


def open_rows(clock: Clock) -> int:
    fortnight = 14 * DAY // clock.step if clock.dated else 0
    return int(np.clip(fortnight, *OPEN_ROWS))


def empty(whole: str, real: str) -> ArrayTable:
    kinds = dict.fromkeys(whole.split(), np.int64) | dict.fromkeys(real.split(), float)
    return ArrayTable(**{name: np.empty(0, kind) for name, kind in kinds.items()})


@dataclass(frozen=True)
class Settled:
    """What is left of a series' rows up to the time `last`."""

    last: int = NEVER
    drift: DriftDetector = field(default_factory=DriftDetector.start)


class Alarm(NamedTuple):
    series: int
    time: int
    kind: str


@dataclass(frozen=True)
class Ledger:
    """One model's record. Times are the clock's ticks, and `series` indexes `names`.

    A forecast is `fresh` until the head has corrected it, then `waiting` until its actual is due.
    In `waiting`, `next` is the first time that it did not know. With
    covariates, a fresh forecast also has what was `known` in advance.
    """

    clock: Clock
    head: LedgerHead
    spread: LedgerSpread
    names: tuple[str, ...] = ()
    settled: tuple[Settled, ...] = ()
    actuals: ArrayTable = field(default_factory=lambda: empty("series ds", "y"))
    fresh: ArrayTable = field(default_factory=lambda: empty("series ds cutoff", "forecast"))
    waiting: ArrayTable = field(
        default_factory=lambda: empty("series ds cutoff lead next", "forecast shift scale")
    )
    scored_leads: IntArray = field(default_factory=lambda: np.empty(0, int))
    alarms: tuple[Alarm, ...] = ()

    @classmethod
    def of(cls, settings: AuditSettings, clock: Clock, horizon: int, series: int) -> "Ledger":
        head = LedgerHead.of(settings, clock, horizon, series)
        period = min(seasons_for(settings, clock).periods, default=1)
        return cls(clock, head, LedgerSpread.of(period, series, horizon))

    @property
    def open_rows(self) -> int:
        return open_rows(self.clock)

    @property
    def settled_until(self) -> IntArray:
        return np.array([series.last for series in self.settled])

    def entering(
        self, rows: ArrayTable, horizon: int, where: str, renew: bool
    ) -> tuple["Ledger", ArrayTable]:
        """Enter sorted rows of unique_id, ds, y, forecast and perhaps cutoff, and return them.

        A forecast that is already there is replaced only to `renew` it.
        """
        ledger, rows = self.numbering(rows)
        settled_until = ledger.settled_until[rows.series]
        is_open = rows.ds > settled_until
        actuals = latest_actuals(self.actuals.then(rows.only([*ROW, "y"])[is_open]))
        key = KEY if "cutoff" in rows else ROW
        if "cutoff" not in rows:
            rows = rows.assign(cutoff=implied_cutoffs(rows, actuals, self.clock, horizon))
        if (rows.cutoff >= rows.ds).any():
            raise InputError(
                f"{where}: a cutoff is not before the time that it forecasts; check --cutoff and "
                "--time."
            )
        new = rows.without("y")[(rows.cutoff >= settled_until) & ~np.isnan(rows.forecast)]
        if not renew:
            new = new[new.places_in(self.fresh, key) < 0]
        fresh = self.fresh.then(new).last_of_each(KEY)
        return replace(ledger, actuals=actuals, fresh=fresh), rows

    def emptied(self) -> "Ledger":
        """Return it as before its first row."""
        head = LedgerHead(self.head.name, self.head.recipe, given=self.head.given)
        settled = (Settled(),) * len(self.names)
        return Ledger(self.clock, head, self.spread.emptied(), self.names, settled)

    def numbering(self, rows: ArrayTable) -> tuple["Ledger", ArrayTable]:
        """Return the ledger with any new series, and the rows with `series` for `unique_id`."""
        codes, given = pd.factorize(rows.unique_id)
        names = tuple(dict.fromkeys([*self.names, *given]))
        number_of = {name: number for number, name in enumerate(names)}
        series = np.array([number_of[name] for name in given])[codes]
        settled = self.settled + (Settled(),) * (len(names) - len(self.names))
        ledger = replace(self, names=names, settled=settled)
        return ledger, rows.without("unique_id").assign(series=series)

    def settling(self) -> tuple["Ledger", ArrayTable]:
        """Settle the rows that are old enough."""
        newest = int(self.actuals.ds[~np.isnan(self.actuals.y)].max(initial=NEVER))
        until = int(self.rounded_down(np.array(newest - self.open_rows * self.clock.step)))
        if not (self.actuals.ds <= until).any():
            return self, self.no_corrections()
        ledger, corrected = self.advanced(until)
        return replace(ledger, spread=ledger.spread.settled(until)), corrected

    def rounded_down(self, times: IntArray) -> IntArray:
        """Rows are settled, and intervals calibrated, at these times."""
        return times - times % (SETTLED_AT_ONCE * self.clock.step)

    def widths(self, rows: ArrayTable, levels: Sequence[float]) -> Array:
        """Return (2, rows, levels), for forecasts that `advanced` was asked about."""
        return self.spread.widths(rows, self.rounded_down(rows.cutoff), levels)

    def no_corrections(self) -> ArrayTable:
        return self.waiting[:0].assign(
            y=np.empty(0), shares=np.empty((0, len(self.head.proposals)))
        )

    def advanced(
        self, until: int | None = None, asked_from: int = NO_TIME
    ) -> tuple["Ledger", ArrayTable]:
        """Return the ledger with its rows `until` a time folded in, and their corrections.

        It can give intervals for the forecasts whose cutoffs are `asked_from` a time on.
        """
        ledger = self
        corrected = self.no_corrections()
        horizon = self.head.horizon
        placed = self.placed(until)
        # The head's horizon grows at the cutoff of the first forecast that needs it, and no sooner.
        while longer := placed.first_longer(horizon):
            cutoff, longest = longer
            if horizon:
                ledger, earlier = ledger.folding_in(ledger.placed(cutoff), horizon, asked_from)
                corrected = corrected.then(earlier)
                placed = ledger.placed(until)
            horizon = longest
        ledger, latest = ledger.folding_in(placed, max(horizon, 1), asked_from)
        return ledger, corrected.then(latest)

    def placed(self, until: int | None) -> Placed:
        return Placed.of(
            self.actuals, self.fresh, self.names, self.settled_until, self.clock, until
        )

    def folding_in(
        self, placed: Placed, horizon: int, asked_from: int
    ) -> tuple["Ledger", ArrayTable]:
        if not (placed.rows.spans.total or placed.cells.spans.total):
            return self, self.no_corrections()
        ledger, corrected = self.through_the_head(placed, horizon, asked_from)
        ends = ledger.settled_until
        rows = self.waiting.then(corrected.without("shares"))
        rows = rows.assign(y=rows.looked_up(self.actuals, ROW, "y"))
        due = rows.ds <= ends[rows.series]
        scored = rows[due & ~np.isnan(rows.y)].sorted_by(KEY)
        is_open = self.actuals.ds > ends[self.actuals.series]
        ledger = replace(
            ledger.watching(scored),
            actuals=self.actuals[is_open],
            waiting=rows[~due].without("y"),
            spread=ledger.spread.scored(self.actuals[~is_open]),
            scored_leads=np.unique(np.r_[self.scored_leads, scored.lead[~np.isnan(scored.scale)]]),
        )
        return ledger, corrected.assign(y=rows.y[len(self.waiting) :])

    def through_the_head(
        self, placed: Placed, horizon: int, asked_from: int
    ) -> tuple["Ledger", ArrayTable]:
        cells = placed.cells.values
        taken = self.fresh[cells.row]
        layout = Layout.of(placed.cells)
        errors = self.latest_errors(placed, taken)
        feed = feed_of(placed, layout, taken, errors, self.clock, horizon)
        head = self.head.with_room_for(len(self.names), horizon)
        head, corrections = head.advance(self.clock, feed)
        corrected = taken.without("known").assign(
            lead=cells.lead,
            next=cells.first_unknown,
            shift=corrections.shifts[layout.forecast, layout.step],
            scale=corrections.scale[layout.forecast],
            shares=corrections.shares[layout.forecast],
        )
        forecast = Forecast(feed.origins, feed.forecast + corrections.shifts)
        values = feed.rows.with_values(feed.values)
        arrivals = Arrivals(values, values, forecast, feed.scored)
        is_drawn = self.spread.are_drawn(taken, self.names)
        kept = taken.assign(place=layout.forecast, step=layout.step, is_drawn=is_drawn)
        spread = self.spread.along(arrivals, kept[is_drawn | (taken.cutoff >= asked_from)])
        ends = placed.rows.spans.reduced(np.maximum, placed.rows.values.time, NEVER).tolist()
        settled = tuple(
            replace(series, last=max(series.last, end))
            for series, end in zip(self.settled, ends, strict=True)
        )
        fresh = self.fresh[np.delete(np.arange(len(self.fresh)), cells.row)]
        return replace(self, head=head, spread=spread, settled=settled, fresh=fresh), corrected

    def latest_errors(self, placed: Placed, taken: ArrayTable) -> Array:
        """Return the error of the last forecast that was made of each placed row, or NaN."""
        columns = [*KEY, "forecast"]
        latest = self.waiting.only(columns).then(taken.only(columns)).last_of_each(ROW)
        rows = ArrayTable(series=placed.rows.spans.owner, ds=placed.rows.values.time)
        return placed.rows.values.y - rows.looked_up(latest, ROW, "forecast")

    def watching(self, scored: ArrayTable) -> "Ledger":
        """Give the drift detectors the error of each row's latest forecast."""
        nearest = scored.last_of_each(ROW)
        errors = nearest.y - nearest.forecast
        settled = list(self.settled)
        alarms = list(self.alarms)
        for rows in nearest.groups(["series"]):
            series = int(nearest.series[rows[0]])
            drift, rung = settled[series].drift.advance(nearest.ds[rows], errors[rows])
            settled[series] = replace(settled[series], drift=drift)
            alarms += [Alarm(series, event.time, event.kind) for event in rung]
        return replace(self, settled=tuple(settled), alarms=tuple(alarms))

    def carried_forward(self, rows: ArrayTable) -> ArrayTable:
        """Correct steps that were never scored, by iterating the AR model of the first step."""
        to_come = rows.ds > self.settled_until[rows.series]
        is_unlearnt = to_come & ~np.isin(rows.lead, self.scored_leads) & (rows.scale > 0)
        if not (self.head.is_mixture and is_unlearnt.any() and 1 in self.scored_leads):
            return rows
        model = self.head.one_step_model()
        shifts = rows.shift.copy()
        unlearnt = np.flatnonzero(is_unlearnt)
        for places in rows[unlearnt].groups(["series", "cutoff"]):
            made = rows[unlearnt[places]]
            known = np.nan_to_num(self.head.errors_until(made.series[0], made.cutoff[0]))
            expected = model.iterated(known / made.scale[0], made.lead.max())
            trust = made.shares.sum(axis=1)
            shifts[unlearnt[places]] = trust * made.scale * expected[made.lead - 1]
        return rows.assign(shift=shifts)


def latest_actuals(rows: ArrayTable) -> ArrayTable:
    """Return each row once, sorted, with the last value that was given for it."""
    blanks_first = np.argsort(~np.isnan(rows.y), kind="stable")
    return rows[blanks_first].last_of_each(ROW)


def implied_cutoffs(rows: ArrayTable, actuals: ArrayTable, clock: Clock, horizon: int) -> IntArray:
    """Return the time `horizon` rows before each, or that of the last actual if it is earlier."""
    cutoffs = clock.shifted(rows.ds, np.array([-horizon]))
    if clock.irregular or clock.closures:
        earlier = rows.places_in(actuals, ROW) - horizon
        found = np.flatnonzero(earlier >= 0)
        found = found[actuals.series[earlier[found]] == rows.series[found]]
        cutoffs[found] = actuals.ds[earlier[found]]
    newest = actuals[~np.isnan(actuals.y)].last_of_each(["series"])
    newest_times = np.append(newest.ds, NO_TIME)  # the last stands for a series with no actual
    return np.minimum(cutoffs, newest_times[rows.places_in(newest, ["series"])])
