"""Judge one suspect value: is it wild, the start of a new level, or to be expected?

Distances are measured from the range of the value's neighbours, in widths of that range.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, filled_forward, observed
from datamodules.series.events import Event
from datamodules.series.series import Series
from datamodules.series.zeros import COMMON_ZEROS

CONTEXT = 32  # rows that a value is compared with, or two seasons if that is more
FEWEST_NEIGHBOURS = 6
JUMP = 4  # usual moves; a smaller step is never looked at
# Set so that clean noise, walks and seasons are left alone.
SHIFTED = 1.5  # a distance from which a new level is possible
WILD = 3  # and a wild value, if it also differs by half of the level
ABSURD = 10  # and a wild value, whatever the level
RETURNED = 0.5  # a value this near on the former scale, and not on the present one, is back there
DWARFS = 2 * ABSURD  # times the largest earlier lump of it
FEWEST_DEMANDS = 4  # before a lump of rare demand can be called too large
NO_COVARIATE_EXPLAINS = 30  # times the level


class Scale(NamedTuple):
    """The model sees (y - offset) / factor."""

    offset: float
    factor: float

    def as_seen(self, y: Array) -> Array:
        return (y - self.offset) / self.factor

    def restored(self, seen: Array) -> Array:
        return seen * self.factor + self.offset


UNSCALED = Scale(0.0, 1.0)


@dataclass(frozen=True)
class OutlierFilter:
    """A series' rules, and what they remember."""

    jump: float  # a smaller step is not looked at
    positive: bool  # so far from zero that a lost digit shows
    lag: int  # of the best naive forecast
    periods: tuple[int, ...]  # at which a peak may come round
    seen: Array  # the latest values on the model's scale, wild ones included
    wild: BoolArray
    covariates: Array  # the latest rows
    scale: Scale = UNSCALED
    former: Scale = UNSCALED  # before the last shift


@dataclass(frozen=True)
class Suspect:
    """A value against the range of its neighbours."""

    value: float
    middle: float
    width: float
    distance: float
    far: bool  # enough to be wild, and not only shifted

    def likeness(self, values: Array) -> Array:
        """Return 0 for a value at the neighbours' middle, and 1 for one like this."""
        return (values - self.middle) / (self.value - self.middle)


def range_width(low: Array, high: Array, usual_move: Array | float) -> Array:
    width = np.maximum(np.maximum(high - low, usual_move), 0.01 * np.abs((low + high) / 2))
    return np.where(width > 0, width, np.inf)


def lost_a_digit(value: Array | float, low: Array, high: Array) -> BoolArray:
    return (high > 0) & (high < 5 * low) & (value < low / 8)


class Scan:
    """One pass over new rows. They stand after the remembered ones, and `at` counts both."""

    def __init__(self, series: Series, rules: OutlierFilter, hindsight: bool) -> None:
        self.series = series
        self.rules = rules
        self.hindsight = hindsight
        self.remembered = len(rules.seen)
        self.context = len(rules.covariates)
        self.reach = min(self.remembered, max(self.context, 2 * rules.lag + 2))
        self.scale = rules.scale
        self.former = rules.former
        self.seen = np.r_[rules.seen, rules.scale.as_seen(series.y)]
        self.wild = np.r_[rules.wild, np.zeros(len(series), bool)]
        self.covariates = np.r_[rules.covariates, series.covariates()]
        self.offsets = np.full(len(series) + 1, rules.scale.offset)
        self.factors = np.full(len(series) + 1, rules.scale.factor)
        self.verdicts: dict[int, str] = {}

    def events(self) -> tuple[Event, ...]:
        times = self.series.time
        return tuple(
            Event(int(times[max(at - self.remembered, 0)]), kind)
            for at, kind in self.verdicts.items()
        )

    def tame_values(self, start: int, stop: int) -> Array:
        return observed(self.seen[start:stop][~self.wild[start:stop]])

    def judge_all(self, suspects: list[int]) -> None:
        """A new row that follows a wild value is judged too, in this call as in the next."""
        judged = -1
        for row in suspects:
            while judged < row < len(self.series) and not np.isnan(self.series.y[row]):
                self.judge(row)
                judged = row
                if self.wild[self.remembered + row] and not self.hindsight:
                    row += 1

    def judge(self, row: int) -> None:
        at = self.remembered + row
        earlier = self.tame_values(at - self.reach, at)
        later = self.tame_values(at + 1, at + 1 + self.reach) if self.hindsight else np.empty(0)
        at_start = len(earlier) < FEWEST_NEIGHBOURS
        neighbours = np.r_[earlier, later] if at_start else earlier
        if len(neighbours) < FEWEST_NEIGHBOURS or self.wild[at]:
            return
        if np.count_nonzero(neighbours == 0) > COMMON_ZEROS * len(neighbours):
            self.judge_rare_demand(at, later)
            return
        if self.is_back(at, neighbours):
            self.rescale(at, self.former)
            self.former = self.scale
            self.verdicts[at] = "return"
            return
        suspect = self.measured(self.seen[at], neighbours)
        if not suspect.far and suspect.distance <= SHIFTED:
            return
        if self.comes_round(at, suspect) or self.covariate_explains(at, suspect):
            return
        if self.hindsight:
            self.judge_with_hindsight(at, suspect, later, at_start)
        else:
            self.judge_new(at, suspect)

    def is_back(self, at: int, neighbours: Array) -> bool:
        """Say whether a new row fits the scale from before the last shift, and not the present."""
        if self.hindsight or self.former == self.scale:
            return False
        low, high = np.quantile(neighbours, [0.1, 0.9])
        readings = np.array(
            [self.seen[at], self.former.as_seen(self.series.y[at - self.remembered])]
        )
        if low > 0 and readings.min() > 0:  # a fall by a factor is as far as such a rise
            low, high, readings = np.log(low), np.log(high), np.log(readings)
        now, formerly = np.maximum(readings - high, low - readings)
        return bool(formerly < RETURNED * (high - low) < now)

    def measured(self, value: float, neighbours: Array) -> Suspect:
        low = neighbours.min()
        high = neighbours.max()
        middle = (low + high) / 2
        width = float(range_width(low, high, self.rules.jump / JUMP / self.scale.factor))
        distance = max(value - high, low - value) / width
        wild = distance > WILD and abs(value - middle) > abs(middle) / 2
        far = distance > ABSURD or wild or bool(lost_a_digit(value, low, high))
        return Suspect(value, middle, width, distance, far)

    def judge_rare_demand(self, at: int, later: Array) -> None:
        """Rare demand comes in lumps, so only one that dwarfs all others is wild."""
        value = self.seen[at]
        demand = np.abs(self.tame_values(at - self.remembered, at))
        if np.count_nonzero(demand) < FEWEST_DEMANDS or (later > value / 4).any():
            return
        if abs(value) > DWARFS * demand.max():
            self.set_aside(at)

    def judge_with_hindsight(self, at: int, suspect: Suspect, later: Array, at_start: bool) -> None:
        alike = suspect.likeness(later) > 0.5
        fewest_later = 1 if suspect.far else 2
        if len(later) >= fewest_later and alike.all() and not at_start:
            if np.ptp(later) < abs(np.mean(later) - suspect.middle):  # a level, not a take-off
                self.shift(at, min(at + self.reach, len(self.seen)), at)
            return
        # A run of such values is real. An absurd value needs two more to make one.
        followers = alike[: 2 if suspect.distance > ABSURD else 1]
        starts_run = len(followers) > 0 and followers.all()
        if suspect.far and alike.sum() <= 2 and not starts_run:
            self.set_aside(at)

    def judge_new(self, at: int, suspect: Suspect) -> None:
        if self.wild[at - 1] and 0.5 < suspect.likeness(self.seen[at - 1]) < 2:
            self.verdicts.pop(at - 1, None)  # a second such value makes it a shift
            self.shift(at - 1, at + 1, at)
        elif suspect.far:
            self.set_aside(at)

    def comes_round(self, at: int, suspect: Suspect) -> bool:
        """Say whether a like value stands a season away."""
        periods = np.array(self.rules.periods, int)
        rows = at - periods
        # After a shift every later row is alike, which says nothing of seasons.
        lasting = suspect.likeness(self.seen[min(at + 2, len(self.seen) - 1)]) > 0.5
        if self.hindsight and not lasting:
            rows = np.r_[rows, at + periods]
        likeness = suspect.likeness(self.seen[rows[rows < len(self.seen)]])
        return bool(((likeness > 1 / 3) & (likeness < 3)).any())

    def covariate_explains(self, at: int, suspect: Suspect) -> bool:
        """Say whether some covariate is far outside its recent range on this row."""
        row = at - self.remembered + self.context
        earlier = self.covariates[row - self.context : row]
        earlier = earlier[~np.isnan(earlier).any(axis=1)]
        huge = abs(suspect.value) > NO_COVARIATE_EXPLAINS * abs(suspect.middle)
        if not earlier.size or (suspect.distance > ABSURD and huge):
            return False
        low = earlier.min(axis=0)
        high = earlier.max(axis=0)
        beyond = np.maximum(self.covariates[row] - high, low - self.covariates[row])
        return bool((beyond > (high - low) / 2).any())

    def set_aside(self, at: int) -> None:
        self.wild[at] = True
        self.verdicts[at] = "outlier"

    def shift(self, start: int, stop: int, known_at: int) -> None:
        """Move the scale by how rows start..stop - 1 differ from their naive forecasts."""
        lag = self.rules.lag
        rows = np.arange(start, stop if lag > 1 else min(stop, start + 3))
        tame = np.where(self.wild, np.nan, self.seen)[start + 1 - self.remembered : start]
        naive = filled_forward(tame, np.nan)[(rows - start) % lag - lag]
        paired = ~np.isnan(self.seen[rows]) & ~np.isnan(naive)
        new = self.seen[rows][paired]
        if not new.any():  # a series that has stopped stays at zero
            return
        by_factor = self.rules.positive and not self.hindsight
        change = scale_between(naive[paired], new, lag > 1, by_factor)
        offset = self.scale.offset + self.scale.factor * change.offset
        self.rescale(known_at, Scale(offset, self.scale.factor * change.factor))
        self.verdicts[start] = "shift"

    def rescale(self, at: int, scale: Scale) -> None:
        row = at - self.remembered
        self.former = self.scale
        self.scale = scale
        self.seen[at:] = scale.as_seen(self.series.y[row:])
        first_origin = row if self.hindsight else row + 1  # a new row shows only once it has come
        self.offsets[first_origin:] = scale.offset
        self.factors[first_origin:] = scale.factor


def scale_between(old: Array, new: Array, seasonal: bool, by_factor: bool) -> Scale:
    """Return the offset or the factor that takes the old level to the new one.

    Two new rows cannot tell which it is, and a factor keeps a positive series so: `by_factor`.
    """
    offset = float(np.median(new - old))
    if min(new.min(), old.min()) <= 0:
        return Scale(offset, 1.0)
    ratio = float(np.median(new / old))
    if seasonal and len(new) > 3:  # the season's swing shows which it is
        multiplies = np.abs(new - ratio * old).sum() < np.abs(new - offset - old).sum()
    else:
        multiplies = by_factor or ratio < 0.5
    return Scale(0.0, ratio) if multiplies else Scale(offset, 1.0)
