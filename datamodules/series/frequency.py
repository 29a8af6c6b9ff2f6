"""Infer the clock from the times that a table has."""

from dataclasses import replace

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log
from datamodules.series.clock import DAY, MONTH, MONTH_ENDS, SECOND, WEEK, Clock, day_in, month_of

HOLIDAYS = 6  # the longest run of business days on which a market closes
PAUSE = 30  # steps without a row that raise no doubt, however few the rows
ROUND_SECONDS = (1, 2, 5, 10, 15, 20, 30)
ROUND_MINUTES = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 360, 720, 1440)
ROUND_STEPS = SECOND * np.r_[ROUND_SECONDS, 60 * np.array(ROUND_MINUTES)]
EXCEPTIONAL = 0.2  # a slot with rows in so few weeks, against the usual slot, counts as closed
KEPT_TIMETABLE = 0.8  # the share of a timetable's slots that must have their rows
FEWEST_BUSINESS_DAYS = 5  # on fewer days a week, a day that is left out is a gap


def infer_clock(times: pd.Series, same_series: np.ndarray, ignore_gaps: bool) -> Clock:
    """Return the clock of sorted times; `same_series[i]` says that rows i and i + 1 are of one."""
    dated = times.dtype.kind == "M"
    clock = Clock(DAY if dated else SECOND, dated, zone=zone_name(times) if dated else "")
    ticks = clock.encode(times)
    steps = np.diff(ticks)[same_series]
    if not (steps > 0).any():
        return clock
    clock = replace(clock, step=usual_step(steps[steps > 0], dated))
    if dated and clock.step >= 27 * DAY and (monthly := monthly_clock(clock, ticks, steps)):
        return replace(monthly, irregular=ignore_gaps)
    if (
        (steps == clock.step).all()
        and not clock.zone
        and len(steps) * clock.step > WEEK * (1 + (~same_series).sum())
    ):
        return replace(clock, irregular=ignore_gaps)  # nothing is ever skipped
    if dated and clock.step > 4 * DAY and (days := days_of_each_month(np.unique(ticks))):
        return replace(clock, step=MONTH // len(days), month_days=days, irregular=ignore_gaps)
    if dated:
        distinct = np.unique(ticks)
        clock = on_a_timetable(clock, distinct) or with_opening_hours(clock, distinct)
    if clock.zone and clock.step < DAY and not clock.open_slots:
        clock = replace(clock, wall=False)
        steps = np.diff(clock.encode(times))[same_series]
    ratio = steps / clock.step
    on_beat = (np.abs(ratio - np.rint(ratio)) < 0.3) & (ratio > 0.5)
    irregular = on_beat.mean() < 0.9
    if irregular:
        log.warning("The times follow no regular step, so rows are taken as they come.")
    return replace(clock, irregular=bool(irregular or ignore_gaps))


def zone_name(times: pd.Series) -> str:
    zone = times.dt.tz
    if zone is None:
        return ""
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    offset = times.iloc[-1].strftime("%z")
    return str(name or f"{offset[:3]}:{offset[3:5]}")


def usual_step(steps: np.ndarray, dated: bool) -> int:
    if steps.min() == steps.max():
        return int(steps[0])
    values, counts = np.unique(steps, return_counts=True)
    smallest = values[counts >= 0.2 * counts.max()][0]
    if (steps % smallest == 0).mean() > 0.9 and np.median(steps) <= 4 * smallest:
        return int(smallest)
    median = np.median(steps)
    if dated:  # a logger that is a little early or late
        nearest = ROUND_STEPS[np.abs(np.log(ROUND_STEPS / median)).argmin()]
        if abs(nearest / median - 1) < 0.1:
            return int(nearest)
    return int(np.quantile(steps, 0.5, method="lower"))


def monthly_clock(clock: Clock, ticks: np.ndarray, steps: np.ndarray) -> Clock | None:
    months = np.rint(steps / MONTH).astype(np.int64)
    if (steps % WEEK == 0).all() and len(steps) > 3 and len(np.unique(steps)) == 1:
        return None  # every four weeks
    if (months < 1).any() or (np.abs(steps - months * MONTH) > 6 * DAY).any():
        return None
    distinct = np.unique(ticks)
    midnights, month = distinct // DAY * DAY, month_of(distinct)
    usual_day = int(np.bincount((midnights - day_in(month, 1)) // DAY + 1).argmax())
    anchors: list[int | str] = [*MONTH_ENDS[:1], usual_day, *MONTH_ENDS[1:]]
    anchor = max(anchors, key=lambda which: (day_in(month, which) == midnights).sum())
    return replace(clock, step=int(np.gcd.reduce(months)) * MONTH, day_of_month=anchor)


def days_of_each_month(distinct: np.ndarray) -> tuple[int, ...]:
    """Return the two to four days on which all times fall, month after month, if there are such."""
    months, midnights = month_of(distinct), distinct // DAY * DAY
    days = (midnights - day_in(months, 1)) // DAY + 1
    found = np.unique(np.where(midnights == day_in(months, "last day"), 31, days))
    repeated = 2 <= len(found) <= 4 and len(distinct) > 2 * len(found)
    return tuple(found.tolist()) if repeated and (np.diff(distinct) % WEEK).any() else ()


def usual_slots(distinct: np.ndarray, step: int) -> np.ndarray:
    slots, counts = np.unique(distinct % WEEK // step, return_counts=True)
    return slots[counts >= EXCEPTIONAL * np.median(counts)]


def on_a_timetable(clock: Clock, distinct: np.ndarray) -> Clock | None:
    """Notice rows at uneven times that come round each week, as Tuesday, Thursday and Saturday."""
    step = int(np.gcd.reduce(np.r_[np.diff(distinct), DAY]))
    weeks = (distinct[-1] - distinct[0]) / WEEK
    if not 60 * SECOND <= step < clock.step < WEEK or weeks < 2:
        return None
    slots = usual_slots(distinct, step)
    uneven = np.mean(np.diff(distinct) % clock.step != 0) > EXCEPTIONAL / 2
    if not uneven or len(distinct) < KEPT_TIMETABLE * weeks * len(slots):
        return None
    return replace(clock, step=step, open_slots=tuple(slots.tolist()))


def with_opening_hours(clock: Clock, distinct: np.ndarray) -> Clock:
    """Notice steps of the week that never have a row: weekends, nights."""
    if clock.step > DAY or WEEK % clock.step or clock.step < 60 * SECOND:
        return clock
    slots = usual_slots(distinct, clock.step)
    weeks = (distinct[-1] - distinct[0]) / WEEK
    if len(slots) == WEEK // clock.step or weeks < 2:
        return clock
    # By chance alone a slot would stay empty every week this rarely.
    share = len(distinct) / (weeks * WEEK / clock.step + 1)
    unseen = 1 - len(slots) * clock.step / WEEK
    if unseen < 0.1 or (unseen < 3 * (1 - share) ** weeks and share / (1 - unseen) < 0.8):
        return clock
    per_day = len(np.unique(distinct % DAY // clock.step))
    clock = replace(clock, open_slots=tuple(slots.tolist()))
    in_business = len(clock.open_weekdays()) >= FEWEST_BUSINESS_DAYS
    return replace(clock, closures=HOLIDAYS * per_day) if in_business else clock


def check_gaps(
    clock: Clock, ticks: np.ndarray, same_series: np.ndarray, where: str, allowed: int = PAUSE
) -> int:
    """Return the number of gap rows; refuse a jump that dwarfs the data before it is filled."""
    if ((np.diff(ticks) == clock.step) | ~same_series).all():
        return 0
    skipped = clock.skipped(ticks) * same_series
    if skipped.size and skipped.max() > allowed and skipped.max() > len(np.unique(ticks)):
        at = int(skipped.argmax())
        raise InputError(
            f"{where}: the times jump from {clock.label(ticks[at])} to "
            f"{clock.label(ticks[at + 1])}, "
            f"{skipped[at]:,} steps. If one is mistyped, correct it; --gaps ignore takes the rows "
            "as they come."
        )
    limits.check_size(len(ticks) + int(skipped.sum()), limits.ROWS, "rows with gaps", where)
    return int(skipped.sum())
