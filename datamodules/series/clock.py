"""The clock of a set of series. Times are int64 millionths: of a second, or of a plain step."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import IntArray

SECOND = 1_000_000
DAY = 86_400 * SECOND
WEEK = 7 * DAY
MONTH = 2_629_746 * SECOND
YEAR = 12 * MONTH
UNITS = {"year": YEAR, "month": MONTH, "week": WEEK, "day": DAY, "hour": DAY // 24}
UNITS |= {"minute": 60 * SECOND, "second": SECOND, "microsecond": 1}
MONTH_ENDS = ("last day", "last business day", "first business day")
WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()
FRIDAY = 4


class Cycle(NamedTuple):
    slots: int  # places in it, of which some may never have a row
    rows: int  # until a slot comes round; 0 if none does


class DayRange(NamedTuple):
    """The days that each row stands for, counted from 1970."""

    first: IntArray
    last: IntArray

    def rows_with(self, day: int) -> slice:
        return slice(np.searchsorted(self.last, day), np.searchsorted(self.first, day, "right"))


@dataclass(frozen=True)
class Clock:
    step: int
    dated: bool = True
    day_of_month: int | str = 0  # a number, or one of MONTH_ENDS; 0 when steps are of equal length
    open_slots: tuple[int, ...] = ()  # the steps of each week that have rows, if not all do
    closures: int = 0  # up to this many skipped steps in a row are holidays, not gaps
    irregular: bool = False  # rows are taken as they come
    zone: str = ""
    wall: bool = True  # times are local, not UTC: days stay days and opening hours stay put
    month_days: tuple[int, ...] = ()  # several days of each month, as (1, 15); 31 is the last

    def encode(self, times: pd.Series) -> np.ndarray:
        if not self.dated:
            return np.rint(times.to_numpy(float) * SECOND).astype(np.int64)
        if times.dt.tz is not None:
            zone = (self.zone or times.dt.tz) if self.wall else "UTC"
            times = times.dt.tz_convert(zone).dt.tz_localize(None)
        return times.to_numpy("datetime64[us]").astype(np.int64)

    def decode(self, times: np.ndarray) -> pd.Index:
        if not self.dated:
            return pd.Index(times / SECOND if (times % SECOND).any() else times // SECOND)
        dates = pd.DatetimeIndex(times.astype("datetime64[us]"))
        if len(times) == 0 or np.abs(times).max() < 9e15:
            dates = dates.as_unit("ns")
        if not self.zone:
            return dates
        if self.wall:
            summer = np.ones(len(dates), bool)
            return dates.tz_localize(self.zone, ambiguous=summer, nonexistent="shift_forward")
        return dates.tz_localize("UTC").tz_convert(self.zone)

    def decode_local(self, times: np.ndarray) -> pd.Index:
        return replace(self, wall=True).decode(times)

    def label(self, time: int) -> str:
        return str(self.decode(np.array([time]))[0]).removesuffix(" 00:00:00")

    def local(self, times: np.ndarray) -> np.ndarray:
        if self.wall:
            return times
        return self.decode(times).tz_localize(None).to_numpy("datetime64[us]").astype(np.int64)

    @property
    def has_week_slots(self) -> bool:
        fits = 60 * SECOND <= self.step <= DAY and WEEK % self.step == 0
        return self.dated and not self.irregular and fits

    def rows_in_a_week(self, undated: int = 0) -> int:
        """Return 0 for rows that are longer than a week."""
        return len(self.open_slots) or (WEEK // self.step if self.dated else undated)

    def cycle(self, period: int = 1) -> Cycle:
        """Return the week, the year of months, or else a `period` of numbered steps."""
        if self.has_week_slots:
            return Cycle(WEEK // self.step, len(self.open_slots) or WEEK // self.step)
        if self.day_of_month and self.step < YEAR:
            return Cycle(12, YEAR // self.step)
        return Cycle(1, 0) if self.dated or period == 1 else Cycle(period, period)

    def slots(self, times: np.ndarray, period: int = 1) -> np.ndarray:
        """Return each time's place in the `cycle`, by the local clock."""
        if self.has_week_slots:
            return self.local(times) % WEEK // self.step
        turns = month_of(times) if self.day_of_month else times // self.step
        return turns % self.cycle(period).slots

    def open_weekdays(self) -> list[int]:
        """Return those that have rows, with 0 for Monday."""
        days = {int(weekday_of(slot * self.step // DAY)) for slot in self.open_slots}
        return sorted(days) or list(range(7))

    def days_covered(self, times: np.ndarray) -> DayRange:
        """A stamp at a month's end, or from Friday to Sunday, closes its period. Others open it."""
        days = self.local(times) // DAY
        if self.day_of_month:
            months = month_of(times)
            length = self.step // MONTH
            first = months - length + 1 if self.day_of_month in MONTH_ENDS[:2] else months
            return DayRange(day_in(first, 1) // DAY, day_in(first + length, 1) // DAY - 1)
        if self.month_days:
            before, after = (self.shifted(times, np.array([side])) // DAY for side in (-1, 1))
            at_month_end = self.month_days[-1] == 31
            return DayRange(before + 1, days) if at_month_end else DayRange(days, after - 1)
        length = max(1, round(self.step / DAY))
        closes = (self.step % WEEK == 0) & (weekday_of(days) >= FRIDAY)
        first_days = np.where(closes, days - length + 1, days)
        return DayRange(first_days, first_days + length - 1)

    def steps_between(self, earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        if self.open_slots or self.month_days:
            return self._slot_number(later) - self._slot_number(earlier)
        return np.rint((later - earlier) / self.step).astype(np.int64)

    def shifted(self, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the times that lie so many steps after these."""
        if self.day_of_month:
            months = month_of(times) + steps * (self.step // MONTH)
            return day_in(months, self.day_of_month) + times % DAY
        if self.month_days:
            months, rank = np.divmod(self._slot_number(times) + steps, len(self.month_days))
            return day_in(months, np.array(self.month_days)[rank]) + times % DAY
        if self.open_slots:
            weeks, rank = np.divmod(self._slot_number(times) + steps, len(self.open_slots))
            return weeks * WEEK + np.array(self.open_slots)[rank] * self.step + times % self.step
        return times + steps * self.step

    def _slot_number(self, times: np.ndarray) -> np.ndarray:
        if self.month_days:
            months = month_of(times)
            passed = sum(day_in(months, day) <= times for day in self.month_days)
            return months * len(self.month_days) + passed - 1
        rank = np.searchsorted(self.open_slots, times % WEEK // self.step, side="right") - 1
        return times // WEEK * len(self.open_slots) + rank

    def skipped(self, times: np.ndarray) -> np.ndarray:
        """Return the number of gap rows after each time but the last."""
        missing = self.steps_between(times[:-1], times[1:]) - 1
        return np.where((missing > self.closures) & (not self.irregular), missing, 0)

    def filled(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the times with their gaps filled in, and where the given ones now stand."""
        skipped = self.skipped(times)
        places = np.arange(len(times))
        if not np.count_nonzero(skipped):
            return times, places
        places[1:] += skipped.cumsum()
        before = np.repeat(np.arange(len(times)), np.r_[skipped, 0] + 1)
        grid = self.shifted(times[before], np.arange(len(before)) - places[before])
        grid[places] = times
        return grid, places

    def numbers(self, times: np.ndarray) -> np.ndarray:
        """Count the steps from 1970 to these times, so that all series agree on the count."""
        if self.open_slots or self.month_days:
            return self._slot_number(times)
        if self.day_of_month:
            return month_of(times) // (self.step // MONTH)
        return times // self.step

    def describe(self) -> str:
        if not self.dated:
            return "numbered steps"
        if self.irregular:
            return "rows taken as they come"
        if self.month_days:
            return f"days {', '.join(map(str, self.month_days))} of each month".replace(
                "31", "last"
            )
        if self.open_slots and self.step == DAY:
            days = [WEEKDAYS[day] for day in self.open_weekdays()]
            return "business days" if days == WEEKDAYS[:5] else f"every {', '.join(days)}"
        unit = next(name for name, size in UNITS.items() if self.step % size == 0)
        count = self.step // UNITS[unit]
        every = f"every {unit}" if count == 1 else f"every {count} {unit}s"
        return every + " in opening hours" * bool(self.open_slots)


def weekday_of(days: np.ndarray | int) -> np.ndarray:
    """Return 0 for Monday. Days are counted from 1 January 1970, a Thursday."""
    return np.asarray(days + 3) % 7


def month_of(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)


def day_in(months: np.ndarray, which: int | str | np.ndarray) -> np.ndarray:
    """Return the midnight that starts a given day of each month."""
    first = months.astype("datetime64[M]").astype("datetime64[D]")
    last = (months + 1).astype("datetime64[M]").astype("datetime64[D]") - 1
    if not isinstance(which, str):
        days = np.minimum(first + (which - 1), last)
    elif which == "last day":
        days = last
    elif which == "last business day":
        days = np.busday_offset(last, 0, roll="backward")
    else:
        days = np.busday_offset(first, 0, roll="forward")
    return days.astype(np.int64) * DAY
