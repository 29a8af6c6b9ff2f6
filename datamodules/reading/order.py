"""Sort a long frame, and refuse or merge its repeated times."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log
from datamodules.reading.layout import covariate_key


def in_time_order(
    frame: pd.DataFrame, how: str, where: str, keys: Sequence[str] = ("ds",), advice: str = ""
) -> pd.DataFrame:
    """Return the frame sorted by series and time, with repeated times refused or merged."""
    by = ["unique_id", *keys]
    if len(frame) == 1:
        return frame.reset_index(drop=True)
    if len(keys) == 1 and frame.unique_id.dtype == "category":
        codes = frame.unique_id.cat.codes.to_numpy()
        if (codes[1:] < codes[:-1]).any():  # most often only the series are out of order
            order = codes.argsort(kind="stable")
            frame = pd.DataFrame({name: c.array[order] for name, c in frame.items()}, copy=False)
        if is_sorted(frame):
            return frame
    frame = frame.sort_values(by, kind="stable", ignore_index=True)
    repeated = np.ones(len(frame) - 1, bool)
    for column in by:
        repeated &= same_as_next(frame[column])
    if not repeated.any():
        return frame
    if how == "error":
        first = frame.iloc[int(repeated.argmax())]
        when = (
            f"{first.ds:g}"
            if isinstance(first.ds, float | int)
            else str(first.ds).removesuffix(" 00:00:00")
        )
        raise InputError(
            f'{where}: "{first.unique_id}" has {when} more than once ({repeated.sum():,} '
            "repeats in all); name the column that tells series apart with --id, or merge them "
            f"with --duplicates sum, mean, first or last. {advice}"
        )
    log.warning(f"{where}: merged {repeated.sum():,} repeated times ({how}).")
    return merged(frame, by, how)


def merged(frame: pd.DataFrame, by: list[str], how: str) -> pd.DataFrame:
    """Make one row of those that agree in `by`. Under a sum, a covariate is still a mean."""
    groups = frame.groupby(by, sort=False, observed=True)
    rows = groups.first() if how == "first" else groups.last()
    if how in ("sum", "mean"):
        numeric = [c for c in rows if rows[c].dtype.kind == "f"]
        amounts = [c for c in numeric if not c.startswith(covariate_key(""))]
        rows[numeric] = groups[numeric].mean()
        if how == "sum":
            rows[amounts] = groups[amounts].sum(min_count=1)
    return rows.reset_index()


def same_as_next(column: pd.Series) -> np.ndarray:
    values = column.cat.codes.to_numpy() if column.dtype == "category" else column.array
    return np.asarray(values[1:] == values[:-1], bool)


def is_sorted(frame: pd.DataFrame) -> bool:
    if frame.unique_id.dtype != "category":
        return False
    codes, times = frame.unique_id.cat.codes.to_numpy(), frame.ds.array
    return bool(
        ((codes[1:] > codes[:-1]) | (codes[1:] == codes[:-1]) & (times[1:] > times[:-1])).all()
    )
