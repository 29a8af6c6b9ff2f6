"""Call statsmodels without its warnings; the callers judge the results themselves."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from datamodules.series.series import Series, interpolated

MOST_ROWS = 1_500  # a few parameters gain nothing from more, and the latest matter most
FAILURES = (ValueError, ArithmeticError, IndexError, np.linalg.LinAlgError)


@contextmanager
def quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def latest_training(series: Series, period: int = 1) -> np.ndarray:
    return interpolated(series.training)[-max(MOST_ROWS, 4 * period) :]
