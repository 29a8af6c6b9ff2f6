"""Numbers that stand for "missing", such as -999."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import log, some
from datamodules.options import listed
from datamodules.reading.cells import numbers_or_nan

NINES = re.compile(r"-9{2,}(\.9+)?|-9\.9+|9{3,}(\.9+)?|99\.99*|-?(8{4,}|7{4,}|32767|32768)")
ROUND = re.compile(r"-[1-9]0{2,}")


def stated(missing: Any) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """Return the numbers and the words that --missing names."""
    if missing == "auto":
        return (), ()
    words = listed(missing)
    numbers = numbers_or_nan(pd.Series(words, dtype=object)).dropna()
    return tuple(map(float, numbers)), words


def is_small_code(value: float, values: np.ndarray) -> bool:
    """-1 and 99 are often real, so they must repeat, and be out of place among the others."""
    if value not in (-1, 99):
        return False
    count, others = np.count_nonzero(values == value), values[(values != value) & ~np.isnan(values)]
    if count < 2 or len(others) < 20:
        return False
    if value == 99:  # among small measurements, not counts
        return bool(others.max() < 30 and (others % 1).any())
    near = np.count_nonzero((others > 0) & (others <= 3))
    return bool(others.min() >= 0 and np.median(others) > 20 and count > 2 + 2 * near)


def found_codes(values: np.ndarray) -> list[float]:
    """Return the extreme values that are written like codes, and lie far from all the others."""
    codes = []
    while not np.isnan(low := np.fmin.reduce(values, initial=np.nan)):
        texts = {value: f"{value:.10g}" for value in (low, np.fmax.reduce(values))}
        for value, text in texts.items():
            if is_small_code(value, values):
                codes.append(float(value))
                values = values[values != value]
                break
            if not (NINES.fullmatch(text) or ROUND.fullmatch(text)):
                continue
            rest = values[(values != value) & ~np.isnan(values)]
            others = rest[~np.isin(rest, list(texts))] if len(np.unique(rest[:1000])) > 3 else rest
            if len(others) < 5:
                continue
            gap, width = (
                np.abs(others - value).min(),
                np.subtract(*np.quantile(others, [0.98, 0.02])),
            )
            opposite = value < 0 <= others.min()
            repeated = np.count_nonzero(values == value) > 1
            # A round number or a positive one is more often real, so it needs more against it.
            usual = value < 0 and bool(NINES.fullmatch(text))
            if gap > (0.1 if opposite else 0.5 if usual else 1) * width and (usual or repeated):
                codes.append(float(value))
                values = rest
                break
        else:
            break
    return codes


def without_codes(
    column: pd.Series, missing: Any, known: Sequence[float], where: str
) -> tuple[pd.Series, list[float]]:
    """Return the column with codes as NaN, and the codes that were found in it."""
    found = found_codes(column.to_numpy()) if missing == "auto" else []
    codes = [*stated(missing)[0], *(known if missing == "auto" else ()), *found]
    if found:
        log.warning(
            f"{where}: {some(f'{code:g}' for code in found)} is read as missing; --missing none "
            "keeps it."
        )
    return column.mask(column.isin(codes)) if codes else column, found
