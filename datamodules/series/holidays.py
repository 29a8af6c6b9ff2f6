"""Public holidays and the days around them, as covariates that are known in advance."""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np

from datamodules.errors import InputError, some
from datamodules.series.clock import DAY, Clock
from datamodules.series.series import Column

OFFSETS = (0, -1, 1)


@cache
def holidays_in(code: str, year: int) -> tuple[tuple[int, str], ...]:
    """Return (day number, name). A day off in place of a holiday has that holiday's name."""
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
    found = country_holidays(country, spelled.get(region), year, language="en_US")
    return tuple(
        (int(np.datetime64(day, "D").astype(int)), re.sub(r" \(.*", "", name))
        for day in sorted(found)
        for name in found.get_list(day)
    )


def holidays_near(code: str, days: np.ndarray, length: int) -> list[tuple[int, str]]:
    ends = np.array([days.min() - 1, days.max() + length]).astype("datetime64[D]")
    first, last = ends.astype("datetime64[Y]").astype(int) + 1970
    return [found for year in range(first, last + 1) for found in holidays_in(code, year)]


@dataclass(frozen=True)
class Holidays:
    code: str
    names: tuple[str, ...]
    offsets: tuple[int, ...] = OFFSETS  # the days around each holiday that have features too

    @classmethod
    def fit(cls, code: str, clock: Clock, times: np.ndarray) -> "Holidays":
        if not clock.dated:
            raise InputError("--holidays needs dates; name their column with --time.")
        found = holidays_near(str(code), times // DAY, 0)
        return cls(str(code), tuple(sorted({name for _, name in found})))

    @property
    def columns(self) -> tuple[Column, ...]:
        return (Column("holidays", "holiday"),) * (len(self.offsets) * (2 + len(self.names)))

    def features(self, clock: Clock, times: np.ndarray) -> np.ndarray:
        """Count, within each step: any holiday, one at a weekend, and each by name."""
        days, length = clock.local(times) // DAY, max(1, round(clock.step / DAY))
        counts = np.zeros((len(times), len(self.offsets), 2 + len(self.names)), np.float32)
        for day, name in holidays_near(self.code, days, length):
            for k, offset in enumerate(self.offsets):
                rows = slice(*np.searchsorted(days, [day + offset - length, day + offset], "right"))
                counts[rows, k, 0] += 1
                counts[rows, k, 1] += (day + offset + 3) % 7 >= 5
                if name in self.names:
                    counts[rows, k, 2 + self.names.index(name)] = 1
        return counts.reshape(len(times), -1)
