"""Keep wild values and sudden shifts of level from the model.

The model sees (y - offset) / factor, with wild values missing. Rows that a fit is given are judged
with hindsight. Later rows are judged from the rows before them alone.
"""

from dataclasses import dataclass, replace

import numpy as np

from datamodules.series.clock import DAY, Clock
from datamodules.series.seasons import natural_periods
from datamodules.series.series import Series, filled_forward

CONTEXT = 32  # rows that a value is compared with, or two seasons if that is more
LONGEST_PERIOD = 400
FEWEST_NEIGHBOURS = 6
JUMP = 4  # usual moves; a smaller step is never looked at
WILD, SHIFTED, ABSURD = 3, 1.5, 10  # distances from the neighbours' range, in widths of that range

Scale = tuple[float, float]  # offset, factor
Event = tuple[int, str]  # a time, and "outlier" or "shift"


@dataclass(frozen=True)
class Screen:
    """A series' rules, and what they remember."""

    jump: float
    positive: bool  # so far from zero that a lost digit shows
    lag: int  # of the best naive forecast
    periods: tuple[int, ...]  # at which a peak may come round
    seen: np.ndarray  # the latest values on the model's scale, wild ones included
    wild: np.ndarray
    covariates: np.ndarray
    last: float = np.nan  # the latest value as given
    scale: Scale = (0.0, 1.0)
    former: Scale = (0.0, 1.0)


@dataclass(frozen=True)
class Cleaned:
    series: Series
    offset: np.ndarray  # (n + 1, 1): in force at each position
    factor: np.ndarray
    events: tuple[Event, ...]
    screen: Screen | None

    @classmethod
    def untouched(cls, series: Series, screen: Screen | None = None) -> "Cleaned":
        offset, factor = (
            np.broadcast_to(v, (len(series) + 1, 1))
            for v in (screen.scale if screen else (0.0, 1.0))
        )
        return cls(series, offset, factor, (), screen)

    def restored(self, paths: np.ndarray) -> np.ndarray:
        """Return the last so many paths in the series' own units."""
        return paths * self.factor[-len(paths) :] + self.offset[-len(paths) :]

    def as_seen(self, paths: np.ndarray) -> np.ndarray:
        return (paths - self.offset[-len(paths) :]) / self.factor[-len(paths) :]


def peak_periods(clock: Clock, seasons: tuple[int, ...]) -> tuple[int, ...]:
    periods = {*seasons, *natural_periods(clock)}
    if clock.dated and clock.step == DAY:  # month ends, and days of the year
        periods |= (
            {*range(20, 24), *range(250, 263)}
            if clock.open_slots
            else {*range(28, 32), *range(364, 367), 371}
        )
    elif 52 in periods:
        periods |= {51, 53}
    return tuple(sorted(period for period in periods if period <= LONGEST_PERIOD))


def usual_change(y: np.ndarray, lag: int) -> float:
    """Return a quantile of the changes, which unlike their mean no shift or typo moves."""
    changes = np.abs(y[lag:] - y[:-lag])
    changes = np.sort(changes[~np.isnan(changes)])
    return float(changes[int(0.7 * (len(changes) - 1))]) if len(changes) > 2 else np.inf


def cleaned_with_hindsight(series: Series, period: int, periods: tuple[int, ...]) -> Cleaned:
    """Clean a whole history. Earlier levels are moved to the latest one."""
    values = series.y[~np.isnan(series.y)]
    moves = np.sort(np.abs(np.diff(values)))
    moves = moves[moves > 0]
    usual = moves[int(0.75 * (len(moves) - 1))] if len(moves) > 2 else 0.0
    ranked, size = np.sort(values), max(CONTEXT, *(p + 1 for p in periods), 2 * min(period, 60) + 2)
    screen = Screen(
        JUMP * float(usual),
        bool(ranked[len(ranked) // 10] > 0.3 * ranked[len(ranked) // 2] > 0),
        period
        if period + 1 < size and usual_change(series.y, period) < usual_change(series.y, 1)
        else 1,
        periods,
        np.full(size, np.nan),
        np.zeros(size, bool),
        np.full((CONTEXT, series.past.shape[1] + series.future.shape[1]), np.nan, np.float32),
    )
    found = cleaned(series, screen, hindsight=True)
    assert found.screen is not None
    if not found.events:
        return found
    (offset, factor), y = found.screen.scale, found.series.y.copy()
    if np.isnan(y[0]):  # every model starts on a value
        y[0] = np.nanmedian(y[:CONTEXT])
    screen = replace(
        found.screen, seen=found.screen.seen * factor + offset, scale=(0.0, 1.0), former=(0.0, 1.0)
    )
    factors = found.factor / factor
    return Cleaned(
        replace(series, y=y * factor + offset),
        found.offset - offset * factors,
        factors,
        found.events,
        screen,
    )


def cleaned(series: Series, screen: Screen | None, hindsight: bool = False) -> Cleaned:
    if screen is None or not len(series):
        return Cleaned.untouched(series, screen)
    scan, size, y = Scan(series, screen, hindsight), len(screen.seen), series.y
    given = filled_forward(np.r_[screen.last, y], np.nan)
    jumps = np.abs(y - given[:-1])
    looked_at = (jumps > screen.jump) | screen.positive & (y < given[:-1] / 5)
    looked_at[0] |= hindsight
    # The row after a jump tells a wild value from a shift.
    looked_at |= np.r_[screen.wild[-1], looked_at[:-1]]
    for row in np.flatnonzero(looked_at & ~np.isnan(y)):
        scan.judge(size + int(row))
    after = replace(
        screen,
        seen=scan.seen[-size:].copy(),
        wild=scan.wild[-size:].copy(),
        covariates=scan.covariates[-CONTEXT:].copy(),
        last=float(given[-1]),
        scale=scan.scale,
        former=scan.former,
    )
    if not scan.events and screen.scale == (0, 1):
        return Cleaned.untouched(series, after)
    kept = np.where(scan.wild, np.nan, scan.seen)[size:]
    events = tuple((int(series.time[max(at - size, 0)]), kind) for at, kind in scan.events.items())
    return Cleaned(replace(series, y=kept), scan.scales[:, :1], scan.scales[:, 1:], events, after)


class Scan:
    """One pass over new rows, which stand after the remembered ones."""

    def __init__(self, series: Series, screen: Screen, hindsight: bool) -> None:
        self.screen, self.hindsight, self.size = screen, hindsight, len(screen.seen)
        self.scale, self.former, self.y = screen.scale, screen.former, series.y
        self.seen = np.r_[screen.seen, (series.y - self.scale[0]) / self.scale[1]]
        self.wild = np.r_[screen.wild, np.zeros(len(series), bool)]
        self.covariates = np.r_[screen.covariates, np.c_[series.past, series.future[: len(series)]]]
        self.scales = np.tile(self.scale, (len(series) + 1, 1))
        self.reach = min(self.size, max(CONTEXT, 2 * screen.lag + 2))
        self.events: dict[int, str] = {}

    def kept(self, start: int, stop: int) -> np.ndarray:
        values = self.seen[start:stop][~self.wild[start:stop]]
        return values[~np.isnan(values)]

    def judge(self, at: int) -> None:
        value, before = self.seen[at], self.kept(at - self.reach, at)
        later = self.kept(at + 1, at + 1 + self.reach * self.hindsight)
        early = len(before) < FEWEST_NEIGHBOURS
        near = np.r_[before, later] if early else before
        if len(near) < FEWEST_NEIGHBOURS or self.wild[at]:
            return
        low, high = near.min(), near.max()
        if np.count_nonzero(near == 0) > len(near) / 4:  # rare demand comes in lumps
            demand = np.abs(self.kept(at - self.size, at))
            if (
                np.count_nonzero(demand) >= 4
                and abs(value) > 2 * ABSURD * demand.max()
                and not (later > value / 4).any()
            ):
                self.set_aside(at)
            return
        middle = (low + high) / 2
        width = (
            max(high - low, self.screen.jump / JUMP / self.scale[1], 0.01 * abs(middle)) or np.inf
        )
        distance = max(value - high, low - value) / width
        far = distance > ABSURD or (distance > WILD and abs(value - middle) > abs(middle) / 2)
        far = far or (0 < high < 5 * low and value < low / 8)
        if not (far or distance > SHIFTED) or self.expected(at, middle, distance):
            return
        alike = (later - middle) / (value - middle) > 0.5
        if not self.hindsight:
            self.judge_new(at, far, middle, width)
        elif len(later) > (not far) and alike.all() and not early:
            if np.ptp(later) < abs(np.mean(later) - middle):  # a level, not a take-off
                self.shift(at, min(at + self.reach, len(self.seen)), at)
        elif far and alike.sum() <= 2 and not alike[: 1 + (distance > ABSURD)].cumprod()[-1:].any():
            self.set_aside(at)

    def judge_new(self, at: int, far: bool, middle: float, width: float) -> None:
        back = (self.y[at - self.size] - self.former[0]) / self.former[1]
        if self.former != self.scale and abs(back - middle) < width:  # the shift did not last
            self.rescale(at, self.former)
        elif (
            self.wild[at - 1] and 0.5 < (self.seen[at] - middle) / (self.seen[at - 1] - middle) < 2
        ):
            self.events.pop(at - 1, None)
            self.shift(at - 1, at + 1, at)
        elif far:
            self.set_aside(at)

    def expected(self, at: int, middle: float, distance: float) -> bool:
        """Say whether the peak comes round with a season, or with an unusual covariate."""
        periods = np.array(self.screen.periods, int)
        others = np.r_[at - periods, at + periods[: len(periods) * self.hindsight]]
        likeness = (self.seen[others[others < len(self.seen)]] - middle) / (self.seen[at] - middle)
        recurs = (likeness > 1 / 3) & (likeness < 3)
        # After a shift every later row is alike, which says nothing of seasons.
        lasting = (self.seen[min(at + 2, len(self.seen) - 1)] - middle) / (
            self.seen[at] - middle
        ) > 0.5
        if recurs[: len(periods) if lasting else None].any():
            return True
        row = at - self.size + CONTEXT
        earlier = self.covariates[row - CONTEXT : row]
        earlier = earlier[~np.isnan(earlier).any(axis=1)]
        if not earlier.size or (distance > ABSURD and abs(self.seen[at]) > 30 * abs(middle)):
            return False
        low, high = earlier.min(axis=0), earlier.max(axis=0)
        beyond = np.maximum(self.covariates[row] - high, low - self.covariates[row])
        return bool((beyond > (high - low) / 2).any())

    def set_aside(self, at: int) -> None:
        self.wild[at], self.events[at] = True, "outlier"

    def shift(self, start: int, stop: int, known_at: int) -> None:
        """Move the scale by how rows start..stop - 1 differ from their naive forecasts."""
        lag = self.screen.lag
        rows = np.arange(start, stop if lag > 1 else min(stop, start + 3))
        earlier = filled_forward(
            np.where(self.wild, np.nan, self.seen)[start + 1 - self.size : start], np.nan
        )
        pairs = np.c_[self.seen[rows], earlier[(rows - start) % lag - lag]]
        new, old = pairs[~np.isnan(pairs).any(axis=1)].T
        if not new.any():  # a series that has stopped stays at zero
            return
        offset, factor = float(np.median(new - old)), 1.0
        if min(new.min(), old.min()) > 0:
            ratio = float(np.median(new / old))
            fits = np.abs(new - ratio * old).sum() < np.abs(new - offset - old).sum()
            if fits if lag > 1 and len(new) > 3 else ratio < 0.5:
                offset, factor = 0.0, ratio
        self.rescale(known_at, (self.scale[0] + self.scale[1] * offset, self.scale[1] * factor))
        self.events[start] = "shift"

    def rescale(self, at: int, scale: Scale) -> None:
        row, self.former, self.scale = at - self.size, self.scale, scale
        self.seen[at:] = (self.y[row:] - scale[0]) / scale[1]
        self.scales[row + (not self.hindsight) :] = scale
