"""The values of the future covariates on an ordinary day, which effects are measured from."""

from collections.abc import Iterator

import numpy as np

from datamodules.numerics.arrays import Array, zero_filled
from datamodules.series.covariates import Encoding
from datamodules.series.series import Series

RECENT_ROWS = 100  # whose median is the usual price
OFTEN = 0.05  # a number that is zero on this share of the rows is off at zero
OFF = frozenset(["no", "n", "false", "none", "off", "0", "-"])


def blocks_of(encodings: tuple[Encoding, ...]) -> Iterator[tuple[Encoding, slice]]:
    """Yield each covariate with its columns."""
    start = 0
    for encoding in encodings:
        stop = start + len(encoding.columns)
        yield encoding, slice(start, stop)
        start = stop


def usual_number(encoding: Encoding, rows: Array, y: Array) -> Array:
    """Zero is off, unless the series is zero with it, as under a flag for being open."""
    numbers = encoding.number_of(rows[:, 0].astype(float))
    off = np.abs(numbers) < 1e-5 * (encoding.deviation + abs(encoding.mean or 0))
    if np.count_nonzero(off) / len(off) >= OFTEN and np.count_nonzero(zero_filled(y[off])):
        return rows[off.argmax()]
    recent = rows[-RECENT_ROWS:]
    return recent[recent[:, 0].argsort()[len(recent) // 2]]


def usual_label(encoding: Encoding, rows: Array, y: Array) -> Array:
    usual = np.zeros(rows.shape[1], np.float32)
    if not encoding.blank and len(usual):
        off = [label in OFF for label in encoding.categories] & (zero_filled(y) @ rows != 0)
        usual[off.argmax() if off.any() else rows.sum(axis=0).argmax()] = 1
    return usual


def usual_future(series: Series, encodings: tuple[Encoding, ...]) -> Array:
    """Return one encoded row. It has no holiday."""
    usual = np.zeros(series.future.shape[1], np.float32)
    for encoding, columns in blocks_of(encodings):
        of_its_kind = usual_label if encoding.mean is None else usual_number
        usual[columns] = of_its_kind(encoding, series.future[: len(series), columns], series.y)
    return usual
