"""`tsl.Head`: what a model of the errors has to provide."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor


class Head(ABC):
    """Predicts a backbone's next errors from its latest one-step errors.

    It keeps nothing itself: `fit` returns the parameters, which tsl stores and hands back. Errors
    are in units of each series' usual move. If the constructor takes `orders`, it gets those that
    `--order` and `--max_order` allow.
    """

    lags: int = 1  # how many errors it reads
    # If false, a series is corrected from its own errors, and may be shown with any others. Each
    # parameter then has a row for every series, or one row for all. If true, all series are always
    # shown, in one order and at the same times.
    across_series: bool = False

    @abstractmethod
    def fit(self, past: np.ndarray, errors: np.ndarray) -> dict[str, np.ndarray]:
        """Return the parameters.

        `past` is (origins, series, lags), the newest first, and 0 from a missing error back.
        `errors` is (origins, series, horizon): those that followed, and NaN where unknown.
        """

    @abstractmethod
    def correction(self, parameters: dict[str, Tensor], past: Tensor) -> Tensor:
        """Return the expected errors, (origins, series, horizon).

        It is written in torch, since a network that trains in turns needs its gradient.
        """

    def diagnostics(self, parameters: dict[str, np.ndarray], ids: Sequence[str]) -> dict[str, Any]:
        """Return plain values for metrics.json. Numbers also go to the loggers."""
        return {}
