"""Another tool's forecasts and actuals, under the online head and the drift detector.

Old rows are settled: folded into the head's state for good. The latest are kept as they came, and
are run again for each answer, so the order in which they arrive does not matter.
"""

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
from tsl.pipeline.correcting.ledger_head import LedgerHead
from tsl.uncertainty.rolling import group_of, latest_scores

OPEN_ROWS = (64, 400)  # how late an actual may be: a fortnight, within these numbers of steps
SETTLED_AT_ONCE = 16  # steps; settling a few costs no more than settling one
ROW = ["series", "ds"]
KEY = [*ROW, "cutoff"]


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

    A forecast is `fresh` until the head has corrected it, then `waiting` until its actual is due,
    and then leaves a score. In `waiting`, `next` is the first time that it did not know. With
    covariates, a fresh forecast also has what was `known` in advance.
    """

    clock: Clock
    head: LedgerHead
    names: tuple[str, ...] = ()
    settled: tuple[Settled, ...] = ()
    actuals: ArrayTable = field(default_factory=lambda: empty("series ds", "y"))
    fresh: ArrayTable = field(default_factory=lambda: empty("series ds cutoff", "forecast"))
    waiting: ArrayTable = field(
        default_factory=lambda: empty("series ds cutoff lead next", "forecast shift scale")
    )
    scores: ArrayTable = field(default_factory=lambda: empty("ds group", "score"))
    alarms: tuple[Alarm, ...] = ()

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
        return Ledger(self.clock, head, self.names, (Settled(),) * len(self.names))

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
        oldest_open = newest - self.open_rows * self.clock.step
        until = oldest_open - oldest_open % (SETTLED_AT_ONCE * self.clock.step)
        if not (self.actuals.ds <= until).any():
            return self, self.no_corrections()
        ledger, corrected = self.advanced(until)
        return replace(ledger, scores=latest_scores(ledger.scores)), corrected

    def no_corrections(self) -> ArrayTable:
        return self.waiting[:0].assign(
            y=np.empty(0), shares=np.empty((0, len(self.head.proposals)))
        )

    def advanced(self, until: int | None = None) -> tuple["Ledger", ArrayTable]:
        """Return the ledger with its rows `until` a time folded in, and their corrections."""
        ledger = self
        corrected = self.no_corrections()
        horizon = self.head.horizon
        placed = self.placed(until)
        # The head's horizon grows at the cutoff of the first forecast that needs it, and no sooner.
        while longer := placed.first_longer(horizon):
            cutoff, longest = longer
            if horizon:
                ledger, earlier = ledger.folding_in(ledger.placed(cutoff), horizon)
                corrected = corrected.then(earlier)
                placed = ledger.placed(until)
            horizon = longest
        ledger, latest = ledger.folding_in(placed, max(horizon, 1))
        return ledger, corrected.then(latest)

    def placed(self, until: int | None) -> Placed:
        return Placed.of(
            self.actuals, self.fresh, self.names, self.settled_until, self.clock, until
        )

    def folding_in(self, placed: Placed, horizon: int) -> tuple["Ledger", ArrayTable]:
        if not (placed.rows.spans.total or placed.cells.spans.total):
            return self, self.no_corrections()
        ledger, corrected = self.through_the_head(placed, horizon)
        ends = ledger.settled_until
        rows = self.waiting.then(corrected.without("shares"))
        rows = rows.assign(y=rows.looked_up(self.actuals, ROW, "y"))
        due = rows.ds <= ends[rows.series]
        scored = rows[due & ~np.isnan(rows.y)].sorted_by(KEY)
        ledger = replace(
            ledger.watching(scored),
            actuals=self.actuals[self.actuals.ds > ends[self.actuals.series]],
            waiting=rows[~due].without("y"),
            scores=self.scores.then(scores_of(scored)),
        )
        return ledger, corrected.assign(y=rows.y[len(self.waiting) :])

    def through_the_head(self, placed: Placed, horizon: int) -> tuple["Ledger", ArrayTable]:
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
        ends = placed.rows.spans.reduced(np.maximum, placed.rows.values.time, NEVER).tolist()
        settled = tuple(
            replace(series, last=max(series.last, end))
            for series, end in zip(self.settled, ends, strict=True)
        )
        fresh = self.fresh[np.delete(np.arange(len(self.fresh)), cells.row)]
        return replace(self, head=head, settled=settled, fresh=fresh), corrected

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
        scored_groups = np.unique(self.scores.group)
        to_come = rows.ds > self.settled_until[rows.series]
        is_unlearnt = to_come & ~np.isin(group_of(rows.lead), scored_groups) & (rows.scale > 0)
        if not (self.head.is_mixture and is_unlearnt.any() and 0 in scored_groups):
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


def scores_of(scored: ArrayTable) -> ArrayTable:
    score = (scored.y - scored.forecast - scored.shift) / scored.scale
    scores = ArrayTable(ds=scored.ds, group=group_of(scored.lead), score=score)
    return scores[~np.isnan(score)].sorted_by(["ds"])


def implied_cutoffs(rows: ArrayTable, actuals: ArrayTable, clock: Clock, horizon: int) -> IntArray:
    """Return the time `horizon` rows before each, or that of the last actual if it is earlier."""
    cutoffs = clock.shifted(rows.ds, np.array([-horizon]))
    if clock.irregular or clock.closures:
        earlier = rows.places_in(actuals, ROW) - horizon
        found = np.flatnonzero(earlier >= 0)
        found = found[actuals.series[earlier[found]] == rows.series[found]]
        cutoffs[found] = actuals.ds[earlier[found]]
    newest = actuals[~np.isnan(actuals.y)].last_of_each(["series"])
    newest_times = np.append(newest.ds, -NEVER)  # the last stands for a series with no actual
    return np.minimum(cutoffs, newest_times[rows.places_in(newest, ["series"])])
