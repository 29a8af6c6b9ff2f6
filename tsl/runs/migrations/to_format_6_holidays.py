"""Formats 1 to 3 knew a holiday by its name alone, which the holidays package may have changed."""

from collections.abc import Collection, Sequence
from datetime import date
from difflib import get_close_matches
from typing import Any

from datamodules.errors import log, some
from datamodules.series.holidays import days_by_name
from tsl.runs.codec import Record

RECENT_YEARS = 15  # in which the names are looked for


def matched_by_spelling(names: Sequence[str], present: Collection[str]) -> dict[str, str]:
    """Return what the package calls each name now.

    >>> matched_by_spelling(["Labor Day", "Thanksgiving"], ["Thanksgiving Day", "Labor Day"])
    {'Labor Day': 'Labor Day', 'Thanksgiving': 'Thanksgiving Day'}
    """
    matched = {name: name for name in names if name in present}
    for name in names:
        unclaimed = [other for other in present if other not in matched.values()]
        if name not in matched and (near := get_close_matches(name, unclaimed, 1)):
            matched[name] = near[0]
    return matched


def with_days(holidays: dict[str, Any]) -> Record:
    names = holidays["names"]
    if holidays.get("days") or not names:
        return Record("holidays", holidays)
    year = date.today().year
    present = days_by_name(holidays["code"], range(year - RECENT_YEARS, year + 1))
    matched = matched_by_spelling(names, present)
    lost = [name for name in names if name not in matched]
    if lost and len(matched) < len(present):
        log.warning(
            f"The holidays package no longer has {some(lost, 5)} under that name. If it was "
            "renamed, it now counts as any holiday; refit the run to learn it again."
        )
    days = tuple(tuple(sorted(present[matched[name]])) if name in matched else () for name in names)
    return Record("holidays", holidays | {"days": days})
