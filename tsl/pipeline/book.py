"""Another tool's forecasts and actuals under the online head.

Old rows are folded into the head's state. The latest are kept as they came and are run again for
each answer, so the order in which they arrive does not matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log
from datamodules.series.clock import DAY, Clock
from datamodules.series.frequency import check_gaps
from tsl.autoregression.drift import Watch
from tsl.autoregression.online import GROUPS, NEVER, OnlineHead
from tsl.autoregression.regressors import Feed, Memory

OPEN_ROWS = (64, 400)  # how late an actual may be: a fortnight, within these numbers of steps
KEPT_SCORES = 1_000
KEY = ["series", "ds", "cutoff"]


def empty(whole: str, real: str) -> pd.DataFrame:
    kinds = dict.fromkeys(whole.split(), np.int64) | dict.fromkeys(real.split(), float)
    return pd.DataFrame({name: np.empty(0, kind) for name, kind in kinds.items()})


@dataclass(frozen=True)
class Folded:
    """What is left of a series' rows up to `last`."""

    last: int = NEVER
    memory: Memory | None = None
    watch: Watch = field(default_factory=Watch.start)


@dataclass(frozen=True)
class Book:
    """One model's record. Times are the clock's ticks, and `series` indexes `names`."""

    clock: Clock
    head: OnlineHead
    names: tuple[str, ...] = ()
    folded: tuple[Folded, ...] = ()
    actuals: pd.DataFrame = field(default_factory=lambda: empty("series ds", "y"))
    fresh: pd.DataFrame = field(default_factory=lambda: empty("series ds cutoff", "forecast"))
    waiting: pd.DataFrame = field(
        default_factory=lambda: empty("series ds cutoff lead next", "forecast shift scale")
    )
    scores: pd.DataFrame = field(default_factory=lambda: empty("ds group", "score"))
    alarms: tuple[tuple[int, int, str], ...] = ()  # series, time, kind

    def taking(
        self, rows: pd.DataFrame, horizon: int, where: str, renew: bool
    ) -> tuple["Book", pd.DataFrame]:
        """Enter sorted rows of unique_id, ds, y, forecast and perhaps cutoff, and return them.

        A forecast that is already there is replaced only to `renew` it.
        """
        names = tuple(dict.fromkeys([*self.names, *rows.unique_id.unique()]))
        folded = self.folded + (Folded(),) * (len(names) - len(self.names))
        rows = rows.assign(series=pd.Index(names).get_indexer(rows.unique_id))
        last = np.array([one.last for one in folded])[rows.series]
        actuals = pd.concat([self.actuals, rows.loc[rows.ds > last, ["series", "ds", "y"]]])
        actuals = actuals.groupby(["series", "ds"], as_index=False).last()
        same_series = np.diff(actuals.series) == 0
        if self.names:
            check_gaps(self.clock, actuals.ds.to_numpy(), same_series, where, 1_000)
        key = KEY if "cutoff" in rows else KEY[:2]
        if "cutoff" not in rows:
            rows["cutoff"] = implied_cutoffs(rows, actuals, self.clock, horizon)
        if (rows.cutoff >= rows.ds).any():
            raise InputError(
                f"{where}: a cutoff is not before the time that it forecasts; check --cutoff and "
                "--time."
            )
        new = rows.loc[(rows.cutoff >= last) & rows.forecast.notna(), [*KEY, "forecast"]]
        if not renew and len(self.fresh):
            new = new[
                ~pd.MultiIndex.from_frame(new[key]).isin(pd.MultiIndex.from_frame(self.fresh[key]))
            ]
        fresh = (
            pd.concat([self.fresh, new])
            .drop_duplicates(KEY, keep="last")
            .sort_values(KEY, ignore_index=True)
        )
        if late := int(((rows.ds <= last) & rows.y.notna()).sum()):
            log.info(
                f"{where}: skipped {late:,} actuals from more than {self.open_rows} steps back."
            )
        return replace(self, names=names, folded=folded, actuals=actuals, fresh=fresh), rows

    @property
    def open_rows(self) -> int:
        return int(np.clip(14 * DAY // self.clock.step * self.clock.dated, *OPEN_ROWS))

    def settled(self) -> tuple["Book", pd.DataFrame]:
        """Fold in the rows that are old enough."""
        newest = self.actuals.ds[self.actuals.y.notna()].max()
        if pd.isna(newest):
            return self, self.waiting[:0].assign(y=np.nan)
        return self.advanced(int(newest) - self.open_rows * self.clock.step)

    def advanced(self, until: int | None = None) -> tuple["Book", pd.DataFrame]:
        """Return the book with its rows `until` a time folded in, and their corrections."""
        feeds, active, places = self.feeds(until)
        if not feeds:
            return self, self.waiting[:0].assign(y=np.nan)
        head, shifts, memories = self.head.advance(feeds, [self.folded[i].memory for i in active])
        which, following = map(np.concatenate, zip(*places, strict=True))
        lead, (shift, scale) = (
            np.concatenate([feed.lead for feed in feeds]),
            np.concatenate(shifts).T,
        )
        done = self.fresh.iloc[which].assign(lead=lead, next=following, shift=shift, scale=scale)
        ends = np.array([one.last for one in self.folded])
        ends[active] = [feed.time[-1] for feed in feeds]
        rows = pd.concat([self.waiting, done]).merge(self.actuals, "left", ["series", "ds"])
        due = (rows.ds <= ends[rows.series]).to_numpy()
        scored = rows[due & rows.y.notna()].sort_values(KEY)
        nearest = scored.drop_duplicates(KEY[:2], keep="last")
        times, errors = nearest.ds.to_numpy(), (nearest.y - nearest.forecast).to_numpy()
        starts, folded, alarms = (
            np.searchsorted(nearest.series, np.arange(len(ends) + 1)),
            list(self.folded),
            list(self.alarms),
        )
        for i, memory in zip(active, memories, strict=True):
            watch, rung = folded[i].watch.advance(errors[starts[i] : starts[i + 1]])
            alarms += [(i, int(times[starts[i] + row]), kind) for row, kind in rung]
            folded[i] = Folded(int(ends[i]), memory, watch)
        score = (scored.y - scored.forecast - scored["shift"]) / scored.scale
        scores = pd.DataFrame(
            {"ds": scored.ds, "group": group_of(scored.lead), "score": score}
        ).dropna()
        scores = pd.concat(
            [self.scores, scores.sort_values("ds", kind="stable")], ignore_index=True
        )
        book = replace(
            self,
            head=head,
            folded=tuple(folded),
            actuals=self.actuals[self.actuals.ds > ends[self.actuals.series]],
            fresh=self.fresh.drop(self.fresh.index[which]),
            waiting=rows[~due].drop(columns="y"),
            scores=scores if until is None else scores.groupby("group").tail(KEPT_SCORES),
            alarms=tuple(alarms),
        )
        return book, rows[len(self.waiting) :]

    def feeds(
        self, until: int | None
    ) -> tuple[list[Feed], list[int], list[tuple[np.ndarray, np.ndarray]]]:
        """Return feeds, their series, and their forecasts' places and first unknown times."""
        series, clock = np.arange(len(self.names) + 1), self.clock
        actual_at, fresh_at = (
            np.searchsorted(frame.series, series) for frame in (self.actuals, self.fresh)
        )
        all_times, all_y = self.actuals.ds.to_numpy(), self.actuals.y.to_numpy()
        ds, cutoff, forecast = (
            self.fresh[name].to_numpy() for name in ("ds", "cutoff", "forecast")
        )
        feeds, active, places = [], [], []
        for i in np.flatnonzero(np.diff(actual_at)).tolist():
            times, own = all_times[actual_at[i] : actual_at[i + 1]], np.arange(*fresh_at[i : i + 2])
            if (last := self.folded[i].last) == NEVER:  # the first cutoffs lie before the first row
                reach = clock.steps_between(
                    cutoff[own].min(initial=times[0], keepdims=True), times[:1]
                )
                back = 1 if clock.irregular else int(np.clip(reach[0], 1, limits.HORIZON + 1))
                last = int(clock.shifted(times[:1], np.array([-back]))[0])
            grid, at = clock.filled(np.r_[last, times])
            y = np.full(len(grid), np.nan)
            y[at[1:]] = all_y[actual_at[i] : actual_at[i + 1]]
            origin = np.searchsorted(grid[1:], cutoff[own], side="right")
            lead = np.searchsorted(grid, ds[own]) - origin
            limits.check_size(
                int(lead.max(initial=0)), limits.HORIZON, "steps ahead", self.names[i]
            )
            rows = max(np.flatnonzero(~np.isnan(y)).max(initial=0), origin.max(initial=0))
            if until is not None:
                rows = min(rows, np.searchsorted(grid[1:], until, side="right"))
            kept = origin < rows + (until is None)
            if rows or kept.any():
                feeds.append(
                    Feed(
                        self.names[i],
                        grid[: rows + 1],
                        y[1 : rows + 1],
                        origin[kept],
                        lead[kept],
                        forecast[own[kept]],
                    )
                )
                active.append(i)
                places.append((own[kept], grid[origin[kept] + 1]))
        return feeds, active, places

    def carried_forward(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Correct steps that were never scored, by iterating the AR model of the first step."""
        scored = self.scores.group.unique()
        unlearnt = ~np.isin(group_of(rows.lead), scored) & (
            rows.ds > np.array([one.last for one in self.folded])[rows.series]
        )
        (bias, *alpha), trust = self.head.autoregression()
        if not unlearnt.any() or 0 not in scored or not trust:
            return rows
        rows = rows.copy()
        for (i, cutoff), own in rows[unlearnt & (rows.scale > 0)].groupby(["series", "cutoff"]):
            memory = self.folded[i].memory
            errors = [0.0] * len(alpha) + list(
                np.nan_to_num(memory.errors[memory.time <= cutoff]) / own.scale.iloc[0]
            )
            start = len(errors)
            for _ in range(own.lead.max()):
                errors.append(bias + np.dot(alpha, errors[: -len(alpha) - 1 : -1]))
            rows.loc[own.index, "shift"] = (
                trust * own.scale * np.clip(errors, -6, 6)[start + own.lead - 1]
            )
        return rows

    def reaches(self, rows: pd.DataFrame, levels: Sequence[float]) -> np.ndarray:
        """Return (2, rows, levels): the ends of each interval, from the corrected forecast.

        They are quantiles of the latest scores that were known at the cutoff.
        """
        tails, found = (
            (1 - np.array(levels) / 100) / 2,
            np.full((2, len(rows), len(levels)), np.nan),
        )
        by_group = {
            group: (own.ds.to_numpy(), own.score.to_numpy())
            for group, own in self.scores.groupby("group")
        }
        groups = rows.groupby([group_of(rows.lead), rows.cutoff]).indices if by_group else {}
        for (group, cutoff), which in groups.items():
            nearest = min(by_group, key=lambda other, group=group: abs(other - group))  # type: ignore[misc]
            times, scores = by_group[nearest]
            if len(scores := scores[times <= cutoff][-KEPT_SCORES:]):
                ends = np.quantile(scores, [tails, 1 - tails], method="weibull")
                found[:, which] = ends[:, None] * np.sqrt(max(GROUPS[group] / GROUPS[nearest], 1))
        found = found * rows.scale.fillna(0).to_numpy()[:, None]
        return np.array([np.minimum(found[0], 0), np.maximum(found[1], 0)])


def group_of(leads: pd.Series) -> np.ndarray:
    return np.searchsorted(GROUPS, leads.to_numpy(), side="right") - 1


def implied_cutoffs(
    rows: pd.DataFrame, actuals: pd.DataFrame, clock: Clock, horizon: int
) -> np.ndarray:
    """Return the time `horizon` rows before each, or that of the last actual if it is earlier."""
    cutoffs = clock.shifted(rows.ds.to_numpy(), np.array([-horizon]))
    if clock.irregular or clock.closures:
        earlier = actuals.assign(
            earlier=actuals.ds.astype("Int64").groupby(actuals.series).shift(horizon)
        )
        found = rows[["series", "ds"]].merge(earlier, "left", ["series", "ds"]).earlier
        cutoffs = np.where(found.notna(), found.fillna(0).to_numpy(np.int64), cutoffs)
    newest = actuals[actuals.y.notna()].groupby("series").ds.max()
    return np.minimum(cutoffs, newest.reindex(rows.series, fill_value=-NEVER).to_numpy())
