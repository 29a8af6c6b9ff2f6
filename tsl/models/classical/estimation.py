"""Call statsmodels without its warnings; the callers judge the results themselves."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from datamodules.numerics.arrays import Array, interpolated_by_season

MOST_ROWS = 1_500  # a few parameters gain nothing from more, and the latest matter most
FEWEST_SEASONS = 4  # are kept, however long they are
FAILURES = (ValueError, ArithmeticError, IndexError, np.linalg.LinAlgError)


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def rows_to_estimate_on(period: int) -> int:
    return max(MOST_ROWS, FEWEST_SEASONS * period)


def latest_values(y: Array, period: int = 1) -> Array:
    return interpolated_by_season(y, period)[-rows_to_estimate_on(period) :]
