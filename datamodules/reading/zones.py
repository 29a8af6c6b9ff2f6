"""Daylight saving: find the zone behind a column of offsets, or of repeated local hours."""

from contextlib import suppress
from datetime import timedelta
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log
from datamodules.reading.order import is_sorted

# Zones with the same rules are alike to us, so the best-known ones are tried first.
USUAL_ZONES = (
    "Europe/Berlin Europe/London Europe/Athens America/New_York America/Chicago America/Denver "
    "America/Los_Angeles Australia/Sydney Pacific/Auckland America/Santiago"
).split()


def zone_of_offsets(instants: pd.DatetimeIndex, offsets: list[timedelta]) -> str:
    """Return a zone that has these offsets at these instants."""
    if len(set(offsets)) == 1:
        minutes = int(offsets[0].total_seconds() // 60)
        return f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"
    local = instants.tz_localize(None) + pd.TimedeltaIndex(offsets)
    for zone in (*USUAL_ZONES, *sorted(available_timezones())):
        # The system may list zones that pandas 2 does not know, as "Factory" and "localtime".
        with suppress(KeyError):
            if (instants.tz_convert(zone).tz_localize(None) == local).all():
                return zone
    return "UTC"


def localised(frame: pd.DataFrame, zone: str | None, where: str) -> pd.DataFrame:
    """Return a long frame with its local times placed in `zone`, or in the zone they betray."""
    times = frame.ds
    if not pd.api.types.is_datetime64_any_dtype(times):
        return frame
    if zone:
        try:
            placed = times.dt.tz_convert(zone) if times.dt.tz else in_zone(frame, zone)
        except (KeyError, ValueError, OSError, TypeError):
            raise InputError(f'No time zone "{zone}"; use a name like Europe/Berlin.') from None
        if (
            placed.isna().any() and frame.y[placed.isna()].isna().all()
        ):  # an empty row for that hour
            return frame.assign(ds=placed)[placed.notna()].reset_index(drop=True)
        if placed.isna().any():
            raise InputError(
                f"{where}: {times[placed.isna()].iloc[0]} does not exist in {zone}, whose clocks "
                "skip that hour; check --timezone."
            )
        return frame.assign(ds=placed)
    if times.dt.tz is not None or is_sorted(frame) or times.is_unique:
        return frame
    if not (times.dt.hour > 0).any():
        return frame
    repeated = frame.duplicated(["unique_id", "ds"], keep=False)
    for guess in USUAL_ZONES if 0 < repeated.mean() < 0.1 else ():
        placed = frame.assign(ds=in_zone(frame, guess))
        placed = placed[placed.ds.notna() | placed.y.notna()].reset_index(drop=True)
        if placed.ds.notna().all() and not placed.duplicated(["unique_id", "ds"]).any():
            log.warning(f"{where}: an hour repeats as in {guess}; --timezone names another zone.")
            return placed
    return frame


def in_zone(frame: pd.DataFrame, zone: str) -> pd.Series:
    """Times open their periods, unless the changes of the clocks fit only if they close them."""
    newest_first = bool(frame.ds.iloc[0] > frame.ds.iloc[-1])
    later = frame.duplicated(["unique_id", "ds"], keep="last" if newest_first else "first")

    def placed(back: pd.Timedelta) -> pd.Series:
        inside = frame.ds - back
        return inside.dt.tz_localize(zone, ambiguous=~np.asarray(later), nonexistent="NaT") + back

    def misfits(times: pd.Series) -> int:
        repeated = frame.assign(ds=times).duplicated(["unique_id", "ds"])
        return int(((times.isna() & frame.y.notna()) | (times.notna() & repeated)).sum())

    starts = placed(pd.Timedelta(0))
    if not misfits(starts):
        return starts
    ends = placed(pd.Timedelta(seconds=1))
    return starts if misfits(ends) else ends
