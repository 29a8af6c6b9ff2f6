"""Another tool's forecasts and actuals, under the online head and the drift detector.

Old rows are settled: folded into the head's state for good. The latest are kept as they came, and
are run again for each answer, so the order in which they arrive does not matter.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log
from datamodules.numerics.arrays import IntArray
from datamodules.series.clock import DAY, Clock
from datamodules.series.frequency import check_gaps
from tsl.autoregression.drift import DriftDetector
from tsl.autoregression.feeds import NEVER, Memory
from tsl.autoregression.online import OnlineHead
from tsl.pipeline.ledger_feeds import Placed, placed_feeds
from tsl.uncertainty.rolling import KEPT_SCORES, group_of

OPEN_ROWS = (64, 400)  # how late an actual may be: a fortnight, within these numbers of steps
LONGEST_PAUSE = 1_000  # steps
ROW = ["series", "ds"]
KEY = [*ROW, "cutoff"]


def empty(whole: str, real: str) -> pd.DataFrame:
    kinds = dict.fromkeys(whole.split(), np.int64) | dict.fromkeys(real.split(), float)
    return pd.DataFrame({name: np.empty(0, kind) for name, kind in kinds.items()})


@dataclass(frozen=True)
class Settled:
    """What is left of a series' rows up to the time `last`."""

    last: int = NEVER
    memory: Memory | None = None
    drift: DriftDetector = field(default_factory=DriftDetector.start)


class Alarm(NamedTuple):
    series: int
    time: int
    kind: str


@dataclass(frozen=True)
class Ledger:
    """One model's record. Times are the clock's ticks, and `series` indexes `names`.

    A forecast is `fresh` until the head has corrected it, then `waiting` until its actual is due,
    and then leaves a score. In `waiting`, `next` is the first time that it did not know.
    """

    clock: Clock
    head: OnlineHead
    names: tuple[str, ...] = ()
    settled: tuple[Settled, ...] = ()
    actuals: pd.DataFrame = field(default_factory=lambda: empty("series ds", "y"))
    fresh: pd.DataFrame = field(default_factory=lambda: empty("series ds cutoff", "forecast"))
    waiting: pd.DataFrame = field(
        default_factory=lambda: empty("series ds cutoff lead next", "forecast shift scale")
    )
    scores: pd.DataFrame = field(default_factory=lambda: empty("ds group", "score"))
    alarms: tuple[Alarm, ...] = ()

    @property
    def open_rows(self) -> int:
        fortnight = 14 * DAY // self.clock.step if self.clock.dated else 0
        return int(np.clip(fortnight, *OPEN_ROWS))

    @property
    def settled_until(self) -> IntArray:
        return np.array([series.last for series in self.settled])

    def entering(
        self, rows: pd.DataFrame, horizon: int, where: str, renew: bool
    ) -> tuple["Ledger", pd.DataFrame]:
        """Enter sorted rows of unique_id, ds, y, forecast and perhaps cutoff, and return them.

        A forecast that is already there is replaced only to `renew` it.
        """
        names = tuple(dict.fromkeys([*self.names, *rows.unique_id.unique()]))
        settled = self.settled + (Settled(),) * (len(names) - len(self.names))
        ledger = replace(self, names=names, settled=settled)
        rows = rows.assign(series=pd.Index(names).get_indexer(rows.unique_id))
        settled_until = ledger.settled_until[rows.series]

        actuals = pd.concat([self.actuals, rows.loc[rows.ds > settled_until, [*ROW, "y"]]])
        actuals = actuals.groupby(ROW, as_index=False).last()
        if self.names:
            same_series = np.diff(actuals.series) == 0
            check_gaps(self.clock, actuals.ds.to_numpy(), same_series, where, LONGEST_PAUSE)

        key = KEY if "cutoff" in rows else ROW
        if "cutoff" not in rows:
            rows["cutoff"] = implied_cutoffs(rows, actuals, self.clock, horizon)
        if (rows.cutoff >= rows.ds).any():
            raise InputError(
                f"{where}: a cutoff is not before the time that it forecasts; check --cutoff and "
                "--time."
            )
        new = rows.loc[(rows.cutoff >= settled_until) & rows.forecast.notna(), [*KEY, "forecast"]]
        if not renew and len(self.fresh):
            entered = pd.MultiIndex.from_frame(self.fresh[key])
            new = new[~pd.MultiIndex.from_frame(new[key]).isin(entered)]
        fresh = pd.concat([self.fresh, new]).drop_duplicates(KEY, keep="last")

        if late := int(((rows.ds <= settled_until) & rows.y.notna()).sum()):
            log.info(
                f"{where}: skipped {late:,} actuals from more than {self.open_rows} steps back."
            )
        return replace(
            ledger, actuals=actuals, fresh=fresh.sort_values(KEY, ignore_index=True)
        ), rows

    def settling(self) -> tuple["Ledger", pd.DataFrame]:
        """Settle the rows that are old enough."""
        newest = self.actuals.ds[self.actuals.y.notna()].max()
        if pd.isna(newest):
            return self, self.no_corrections()
        ledger, corrected = self.advanced(int(newest) - self.open_rows * self.clock.step)
        return replace(ledger, scores=ledger.scores.groupby("group").tail(KEPT_SCORES)), corrected

    def no_corrections(self) -> pd.DataFrame:
        return self.waiting[:0].assign(y=np.nan)

    def advanced(self, until: int | None = None) -> tuple["Ledger", pd.DataFrame]:
        """Return the ledger with its rows `until` a time folded in, and their corrections."""
        placed = placed_feeds(
            self.actuals, self.fresh, self.names, self.settled_until, self.clock, until
        )
        if not placed:
            return self, self.no_corrections()
        ledger, corrected = self.through_the_head(placed)
        ends = ledger.settled_until
        rows = pd.concat([self.waiting, corrected]).merge(self.actuals, "left", ROW)
        due = (rows.ds <= ends[rows.series]).to_numpy()
        scored = rows[due & rows.y.notna()].sort_values(KEY)
        ledger = replace(
            ledger.watching(scored),
            actuals=self.actuals[self.actuals.ds > ends[self.actuals.series]],
            fresh=self.fresh.drop(corrected.index),
            waiting=rows[~due].drop(columns="y"),
            scores=pd.concat([self.scores, scores_of(scored)], ignore_index=True),
        )
        return ledger, rows[len(self.waiting) :]

    def through_the_head(self, placed: list[Placed]) -> tuple["Ledger", pd.DataFrame]:
        feeds = [part.feed for part in placed]
        before = [self.settled[part.series].memory for part in placed]
        head, answers, memories = self.head.advance(feeds, before)
        settled = list(self.settled)
        for part, memory in zip(placed, memories, strict=True):
            last = int(part.feed.time[-1])
            settled[part.series] = replace(settled[part.series], last=last, memory=memory)
        corrected = self.fresh.iloc[np.concatenate([part.rows for part in placed])].assign(
            lead=np.concatenate([feed.lead for feed in feeds]),
            next=np.concatenate([part.first_unknown for part in placed]),
            shift=np.concatenate([answer.shift for answer in answers]),
            scale=np.concatenate([answer.scale for answer in answers]),
        )
        return replace(self, head=head, settled=tuple(settled)), corrected

    def watching(self, scored: pd.DataFrame) -> "Ledger":
        """Give the drift detectors the error of each row's latest forecast."""
        nearest = scored.drop_duplicates(ROW, keep="last")
        times = nearest.ds.to_numpy()
        errors = (nearest.y - nearest.forecast).to_numpy()
        settled = list(self.settled)
        alarms = list(self.alarms)
        for series, rows in nearest.groupby("series").indices.items():
            drift, rung = settled[series].drift.advance(times[rows], errors[rows])
            settled[series] = replace(settled[series], drift=drift)
            alarms += [Alarm(int(series), event.time, event.kind) for event in rung]
        return replace(self, settled=tuple(settled), alarms=tuple(alarms))

    def carried_forward(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Correct steps that were never scored, by iterating the AR model of the first step."""
        scored_groups = self.scores.group.unique()
        to_come = rows.ds > self.settled_until[rows.series]
        unlearnt = to_come & ~np.isin(group_of(rows.lead), scored_groups)
        model = self.head.autoregression()
        if not unlearnt.any() or 0 not in scored_groups or not model.trust:
            return rows
        rows = rows.copy()
        for (series, cutoff), made in rows[unlearnt & (rows.scale > 0)].groupby(
            ["series", "cutoff"]
        ):
            memory = self.settled[series].memory
            known = np.nan_to_num(memory.errors[memory.time <= cutoff]) / made.scale.iloc[0]
            largest = self.head.design.largest
            expected = model.iterated(known, made.lead.max()).clip(-largest, largest)
            rows.loc[made.index, "shift"] = model.trust * made.scale * expected[made.lead - 1]
        return rows


def scores_of(scored: pd.DataFrame) -> pd.DataFrame:
    score = (scored.y - scored.forecast - scored["shift"]) / scored.scale
    scores = pd.DataFrame({"ds": scored.ds, "group": group_of(scored.lead), "score": score})
    return scores.dropna().sort_values("ds", kind="stable")


def implied_cutoffs(
    rows: pd.DataFrame, actuals: pd.DataFrame, clock: Clock, horizon: int
) -> IntArray:
    """Return the time `horizon` rows before each, or that of the last actual if it is earlier."""
    cutoffs = clock.shifted(rows.ds.to_numpy(), np.array([-horizon]))
    if clock.irregular or clock.closures:
        shifted = actuals.ds.astype("Int64").groupby(actuals.series).shift(horizon)
        earlier = rows[ROW].merge(actuals.assign(earlier=shifted), "left", ROW).earlier
        cutoffs = np.where(earlier.notna(), earlier.fillna(0).to_numpy(np.int64), cutoffs)
    newest = actuals[actuals.y.notna()].groupby("series").ds.max()
    return np.minimum(cutoffs, newest.reindex(rows.series, fill_value=-NEVER).to_numpy())
