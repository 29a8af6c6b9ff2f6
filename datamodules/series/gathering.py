"""`--every`: gather events, each with a time of its own, into regular periods."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log
from datamodules.numerics.arrays import BoolArray, IntArray
from datamodules.numerics.stacked import Spans
from datamodules.options import DataOptions
from datamodules.reading.order import merged
from datamodules.series.clock import DAY, SECOND, WEEK
from datamodules.series.periods import period_of, period_start

MINUTES = {"minute": 1, "5min": 5, "10min": 10, "15min": 15, "30min": 30, "hour": 60}
WEEKEND = 3 * DAY  # from a Friday's stamp to its week's end
FEWEST_TIMES = 10  # to tell that the rows are coarser than the period
UNEVEN = 3  # days by which months differ in length
LONGEST_LULL = 30  # days without an event that raise no doubt, however short the file
STRAY_DAYS = 3  # so few beyond a long lull are typing mistakes, and not another season


@dataclass(frozen=True)
class Periods:
    """Days and longer periods follow the local calendar. Shorter ones count real time."""

    every: str
    zone: object  # of the times, if they have one
    offset: int  # of that zone, within an hour

    @classmethod
    def of(cls, every: str, times: pd.Series) -> "Periods":
        zone = times.dt.tz
        seconds = int(times.iloc[0].utcoffset().total_seconds()) if zone else 0
        return cls(every, zone, seconds % 3600 * SECOND)

    @property
    def step(self) -> int:
        """0 for a period of the calendar."""
        return 60 * SECOND * MINUTES.get(self.every, 0)

    def ticks(self, times: pd.Series) -> IntArray:
        if times.dt.tz is not None:
            times = times.dt.tz_convert(None) if self.step else times.dt.tz_localize(None)
        return np.asarray(times.to_numpy("datetime64[us]").astype(np.int64))

    def numbers(self, ticks: IntArray) -> IntArray:
        return (ticks + self.offset) // self.step if self.step else period_of(ticks, self.every)

    def starts(self, numbers: IntArray) -> IntArray:
        return numbers * self.step - self.offset if self.step else period_start(numbers, self.every)

    def labels(self, numbers: IntArray) -> pd.DatetimeIndex:
        dates = pd.DatetimeIndex(self.starts(numbers).astype("datetime64[us]"))
        return dates.tz_localize("UTC").tz_convert(self.zone) if self.step and self.zone else dates

    def label(self, number: int) -> str:
        return str(self.labels(np.array([number]))[0]).removesuffix(" 00:00:00")


def way_of_merging(options: DataOptions) -> str:
    return "sum" if options.duplicates == "error" else options.duplicates


def gathered(frame: pd.DataFrame, options: DataOptions, where: str) -> pd.DataFrame:
    """Return a row for each series and period."""
    if frame.ds.dtype.kind != "M":
        raise InputError(f"{where}: --every needs dates; name their column with --time.")
    how = way_of_merging(options)
    periods = Periods.of(options.every, frame.ds)
    frame = frame.sort_values("ds", kind="stable", ignore_index=True)
    ticks = periods.ticks(frame.ds)
    events = np.unique(ticks[frame.y.notna().to_numpy()])
    rows = merged(frame.assign(ds=periods.numbers(ticks)), ["unique_id", "ds"], how)
    if len(events):  # a plan has none
        check_events(events, periods, where)
        if how == "sum":
            rows = with_zeros(rows, periods, where)
        rows["y"] = rows.y.mask(are_covered_in_part(rows.ds.to_numpy(), events, periods, where))
        empty = "is 0" if how == "sum" else "is missing"
        log.info(f"{where}: took each {options.every}'s {how}; one without a row {empty}.")
    return rows.assign(ds=periods.labels(rows.ds.to_numpy()))


def check_events(events: IntArray, periods: Periods, where: str) -> None:
    """Refuse what would be filled with false zeros."""
    if len(events) < FEWEST_TIMES:
        return
    steps = np.diff(np.unique(periods.numbers(events)))
    if len(steps) and steps.min() > 1 and (np.gcd.reduce(steps) > 1 or np.ptp(steps) <= UNEVEN):
        raise InputError(
            f"{where}: its rows come less often than --every {periods.every}; name a longer "
            "period, or leave it out."
        )
    days = np.unique(events // DAY)
    lulls = np.diff(days)
    if len(days) < FEWEST_TIMES or lulls.max() <= max(LONGEST_LULL, lulls.sum() / 2):
        return
    at = int(lulls.argmax())
    if min(at + 1, len(lulls) - at) <= STRAY_DAYS:
        before, after = days[at : at + 2].astype("datetime64[D]")
        raise InputError(
            f"{where}: has no row from {before} to {after}, which is most of its time; correct "
            "the date if it is mistyped, or delete the stray rows."
        )


def with_zeros(rows: pd.DataFrame, periods: Periods, where: str) -> pd.DataFrame:
    """A table is taken to hold all events of its span, from each series' first one on."""
    rows = rows.astype({"unique_id": object})
    observed = rows[rows.y.notna()]
    first = observed.groupby("unique_id").ds.min()
    spans = Spans(np.maximum(observed.ds.max() + 1 - first.to_numpy(), 0))
    limits.check_size(spans.total, limits.ROWS, f"rows by the {periods.every}", where)
    every_period = pd.DataFrame(
        {
            "unique_id": spans.each(first.index.to_numpy()),
            "ds": spans.each(first.to_numpy()) + spans.place,
        }
    )
    rows = every_period.merge(rows, "outer", indicator="side")
    rows["y"] = rows.y.mask(rows.pop("side") == "left_only", 0.0)
    return rows.astype({"unique_id": "category"})


def partial_periods(events: IntArray, periods: Periods) -> list[int]:
    """Return a first or last period of which the events lack more than they ever pause."""
    first, last = periods.numbers(events[[0, -1]]).tolist()
    start, end = periods.starts(np.array([first, last + 1]))
    shows_its_weekends = events[-1] - events[0] >= WEEK
    longest_pause = np.diff(events).max(initial=DAY if shows_its_weekends else WEEKEND)
    lacking = ((first, events[0] - start), (last, end - events[-1]))
    return sorted({number for number, time in lacking if time > longest_pause})


def are_covered_in_part(
    numbers: IntArray, events: IntArray, periods: Periods, where: str
) -> BoolArray:
    partial = partial_periods(events, periods)
    if len(partial) > np.ptp(periods.numbers(events[[0, -1]])):
        raise InputError(
            f"{where}: covers no whole {periods.every}; give all rows of each {periods.every} "
            "together."
        )
    for number in partial:
        log.warning(
            f"{where}: covers only part of the {periods.every} from {periods.label(number)}, so "
            f"that {periods.every} is left out."
        )
    return np.isin(numbers, partial)
