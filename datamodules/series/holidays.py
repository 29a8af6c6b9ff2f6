"""Public holidays and the days around them, as covariates that are known in advance."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from datetime import date
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from datamodules.errors import InputError, log, some
from datamodules.numerics.arrays import Array, IntArray
from datamodules.series.clock import DAY, Clock, DayRange
from datamodules.series.holiday_names import matched_by_days
from datamodules.series.series import Column

OFFSETS = (0, -1, 1)
FAR = 15  # days: a holiday may still act as the same weekday two weeks before
NO_HOLIDAY, SUBSTITUTE, UNNAMED = range(3)  # kinds of day, before those of the names
BRIDGE_DAY = "Day off (substituted"  # how the package begins the name of a day that is worked off


class Holiday(NamedTuple):
    day: int  # counted from 1970
    name: str


def day_number(day: date) -> int:
    return int(np.datetime64(day, "D").astype(int))


def years_of(days: IntArray) -> range:
    ends = np.array([days.min(), days.max()]).astype("datetime64[D]").astype("datetime64[Y]")
    first, last = ends.astype(int) + 1970
    return range(first, last + 1)


def place_of(code: str) -> tuple[str, str | None]:
    """Return the country and the region, as the package spells them."""
    from holidays import country_holidays

    country, _, region = code.upper().replace("_", "-").partition("-")
    try:
        regions = country_holidays(country).subdivisions
    except (NotImplementedError, TypeError):
        raise InputError(
            f'--holidays: there is no country "{country}"; use an ISO code, as DE or US-NY.'
        ) from None
    spelled = {name.upper(): name for name in regions}
    if region and region not in spelled:
        raise InputError(
            f'--holidays: {country} has no region "{region}"; use {country} alone, or one of '
            f"{some(regions, 20)}."
        )
    return country, spelled.get(region)


@cache
def published(code: str, year: int, observed: bool = True) -> Any:
    from holidays import country_holidays

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of years that it covers in part
        return country_holidays(*place_of(code), year, False, observed, language="en_US")


def named(calendar: Any) -> list[Holiday]:
    return [Holiday(day_number(d), n) for d in sorted(calendar) for n in calendar.get_list(d)]


def proper_holidays(code: str, years: range) -> list[Holiday]:
    """Leave out the days off that stand in for a holiday."""
    every = (h for year in years for h in named(published(code, year, observed=False)))
    return [holiday for holiday in every if not holiday.name.startswith(BRIDGE_DAY)]


def short_name(name: str) -> str:
    return re.sub(r" \(.*", "", name)


@cache
def holidays_in(code: str, year: int) -> tuple[Holiday, ...]:
    """A day off in place of a holiday has the name of the nearest holiday itself."""
    proper = proper_holidays(code, range(year - 1, year + 2))
    holidays = []
    for day, name in named(published(code, year)):
        if (day, name) not in proper and proper:
            in_its_name = [holiday for holiday in proper if holiday.name in name]
            name = min(in_its_name or proper, key=lambda holiday: abs(holiday.day - day)).name
        holidays.append(Holiday(day, short_name(name)))
    return tuple(holidays)


def days_by_name(code: str, years: range) -> dict[str, set[int]]:
    days: dict[str, set[int]] = {}
    for year in years:
        for day, name in holidays_in(code, year):
            days.setdefault(name, set()).add(day)
    return days


def working_weekend_days(code: str, years: range) -> list[int]:
    worked = (day for year in years for day in published(code, year).weekend_workdays)
    return sorted(set(map(day_number, worked)))


def note_uncovered(code: str, years: range) -> None:
    if uncovered := [year for year in years if not holidays_in(code, year)]:
        span = f"{uncovered[0]} to {uncovered[-1]}" if len(uncovered) > 1 else uncovered[0]
        log.warning(
            f"--holidays {code} knows no holidays in {span}; to have them, give a column of your "
            "own with --future."
        )


def note_regional(code: str, year: int) -> None:
    """Tell of holidays that most regions have, and the country as a whole lacks."""
    country, region = place_of(code)
    national = published(code, year)
    if region or not national.subdivisions:
        return
    regional = {name: holidays_in(f"{country}-{name}", year) for name in national.subdivisions}
    days = {holiday.day for holiday in holidays_in(code, year)}
    counts = Counter(h for found in regional.values() for h in set(found) if h.day not in days)
    common = sorted(holiday for holiday, count in counts.items() if 2 * count > len(regional))
    if common:
        example = next(name for name, found in regional.items() if common[0] in found)
        log.warning(
            f"--holidays {country} lacks {some((h.name for h in common), 3)}, which most of its "
            f"regions have; name yours, as {country}-{example}."
        )


@dataclass(frozen=True)
class Holidays:
    code: str
    names: tuple[str, ...]
    offsets: tuple[int, ...] = OFFSETS  # the days around each holiday that have features too
    by_period: bool = False  # or else each stamp counts as its period's start, as the model learnt
    working_weekends: bool = False
    # Those of each name at the fit, which identify it whatever it is called later.
    days: tuple[tuple[int, ...], ...] = field(default=(), compare=False)

    @classmethod
    def fit(cls, code: str, clock: Clock, times: IntArray) -> "Holidays":
        if not clock.dated:
            raise InputError("--holidays needs dates; name their column with --time.")
        code = str(code)
        years = years_of(clock.local(np.array([times.min(), times.max()])) // DAY)
        found = days_by_name(code, years)
        names = tuple(sorted(found))
        days = tuple(tuple(sorted(found[name])) for name in names)
        note_regional(code, years[-1])
        worked = bool(working_weekend_days(code, years))
        return cls(code, names, by_period=True, working_weekends=worked, days=days)

    @cached_property
    def places(self) -> dict[str, int]:
        """Where the names that the package has today stand among the run's."""
        days = [day for own in self.days for day in own]
        if not days:
            return {}
        present = days_by_name(self.code, years_of(np.array(days)))
        return matched_by_days(self.names, self.days, present)

    def first_days(self, place: int, years: range) -> IntArray:
        """Return the days on which the holiday at this place among the `names` begins."""
        proper = proper_holidays(self.code, years)
        days = [day for day, name in proper if self.places.get(short_name(name)) == place]
        return np.setdiff1d(np.array(days, int), np.array(days, int) + 1)

    @property
    def columns(self) -> tuple[Column, ...]:
        count = len(self.offsets) * (2 + len(self.names)) + self.working_weekends
        return (Column("holidays", "holiday"),) * count

    def days_of(self, clock: Clock, times: IntArray) -> DayRange:
        if self.by_period:
            return clock.days_covered(times)
        first = clock.local(times) // DAY
        return DayRange(first, first + max(1, round(clock.step / DAY)) - 1)

    def features(self, clock: Clock, times: IntArray) -> Array:
        """Count, within each step: any holiday, one at a weekend, and each by name."""
        covered = self.days_of(clock, times)
        note_uncovered(self.code, years_of(np.r_[covered.first, covered.last]))
        years = years_of(np.r_[covered.first - 1, covered.last + 1])
        counts = np.zeros((len(times), len(self.offsets), 2 + len(self.names)), np.float32)
        for day, name in (holiday for year in years for holiday in holidays_in(self.code, year)):
            for k, offset in enumerate(self.offsets):
                rows = covered.rows_with(day + offset)
                counts[rows, k, 0] += 1
                counts[rows, k, 1] += (day + offset + 3) % 7 >= 5
                if name in self.places:
                    counts[rows, k, 2 + self.places[name]] = 1
        features = counts.reshape(len(times), -1)
        if not self.working_weekends:
            return features
        worked = np.zeros(len(times), np.float32)
        for day in working_weekend_days(self.code, years):
            worked[covered.rows_with(day)] += 1
        return np.c_[features, worked]

    @property
    def kind_count(self) -> int:
        return UNNAMED + 1 + len(self.names)

    def kinds(self, clock: Clock, times: IntArray) -> IntArray:
        """Tell each holiday from the others, and from the days off in place of one.

        A day next to those alone is of their kind, as its features are those of a holiday's eve.
        """
        if not len(times):
            return np.zeros(0, int)
        days, places = np.unique(self.days_of(clock, times).first, return_inverse=True)
        years = years_of(np.r_[days - 1, days + 1])
        proper = {day: short_name(name) for day, name in proper_holidays(self.code, years)}
        listed = {day for year in years for day, _ in holidays_in(self.code, year)}

        def kind_of(day: int) -> int:
            if day in proper:
                return UNNAMED + 1 + self.places.get(proper[day], -1)
            near = {day - 1, day + 1}
            is_substitute = day in listed or (near & listed and not near & proper.keys())
            return SUBSTITUTE if is_substitute else NO_HOLIDAY

        return np.array(list(map(kind_of, days.tolist())))[places]

    def nearness(self, clock: Clock, times: IntArray) -> Array:
        """Return (times, 4), for trees: the holidays within each step, the days since the last
        and until the next, and the weekend days that are worked.
        """
        covered = self.days_of(clock, times)
        note_uncovered(self.code, years_of(np.r_[covered.first, covered.last]))
        years = years_of(np.r_[covered.first - FAR, covered.last + FAR])
        listed = [day for year in years for day, _ in holidays_in(self.code, year)]
        days = np.unique([-np.inf, *listed, np.inf])
        following = np.searchsorted(days, covered.first)
        latest = np.searchsorted(days, covered.last, side="right") - 1
        since = (covered.first - days[latest]).clip(0, FAR)
        until = (days[following] - covered.last).clip(0, FAR)
        worked = working_weekend_days(self.code, years)
        worked_before = np.searchsorted(worked, covered.first)
        worked_within = np.searchsorted(worked, covered.last, side="right") - worked_before
        return np.c_[latest - following + 1, since, until, worked_within]
