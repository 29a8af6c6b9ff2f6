"""Numbered weeks as dates. Calendars differ on which years have a week 53, and that tells which."""

from dataclasses import dataclass

import pandas as pd

from datamodules.errors import InputError, log


@dataclass(frozen=True)
class WeekRule:
    day_in_first_week: int  # of January
    starts_on_sunday: bool
    note: str = ""

    def first_day(self, years: pd.Series) -> pd.Series:
        """Return the day on which week 1 starts."""
        parts = pd.DataFrame({"year": years, "month": 1, "day": self.day_in_first_week})
        days = pd.to_datetime(parts[years.between(1678, 2260)]).reindex(years.index)
        return days - pd.to_timedelta((days.dt.day_of_week + self.starts_on_sunday) % 7, "D")

    def starts(self, years: pd.Series, weeks: pd.Series) -> pd.Series:
        """Return NaT for a week that its year does not have."""
        weeks_gone = weeks.where(weeks.between(1, 54)) - 1
        dates = self.first_day(years) + pd.to_timedelta(7 * weeks_gone, "D")
        if self.day_in_first_week == 1:  # the new year cuts a week in two
            return dates.where(dates.dt.year <= years)
        return dates.where(dates < self.first_day(years + 1))


RULES = {
    "iso": WeekRule(4, False),
    "epi": WeekRule(4, True, "as epidemiological ones, which begin on Sunday"),
    "excel": WeekRule(1, True, "as Excel's WEEKNUM counts them, from Sunday"),
}


def likeliest_rule(years: pd.Series, weeks: pd.Series) -> str:
    """Return the first rule that has the most of these weeks, and skips the fewest."""

    def misfits(name: str) -> tuple[int, int]:
        dates = RULES[name].starts(years, weeks)
        steps = dates.dropna().drop_duplicates().sort_values().diff().dt.days
        return int(dates.isna().sum()), int((steps > 7).sum())

    standard = min(("iso", "epi"), key=misfits)
    name = "excel" if misfits("excel")[0] < misfits(standard)[0] else standard
    if RULES[name].note:
        log.warning(f"The weeks are read {RULES[name].note}.")
    return name


def check_no_week_is_cut(starts: pd.Series, years: pd.Series, where: str) -> None:
    years_of_week = years.groupby(starts).agg(["min", "max"])
    cut = years_of_week[years_of_week["min"] < years_of_week["max"]]
    if len(cut):
        raise InputError(
            f"{where}: week 53 of {cut['min'].iloc[0]:.0f} and the next week 1 are two parts of "
            "one week, as Excel counts them; join them with --duplicates sum, or mean."
        )
