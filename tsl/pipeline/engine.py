"""Model, error head and intervals as one filter. The backtest and `update` both run through it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from datamodules.errors import InputError
from datamodules.series.series import Series
from tsl.autoregression.head import ErrorHead
from tsl.models.interface import Model, Run
from tsl.models.per_series import MovingAverage
from tsl.pipeline.intervals import Calibration, Tracker

NAIVE = MovingAverage(1)


@dataclass(frozen=True)
class Cursor:
    """All that is carried from one row of a series to the next."""

    model: Any
    errors: np.ndarray | None
    tracker: Tracker


@dataclass(frozen=True)
class Stretch:
    """The forecasts over n rows of a series."""

    backbone: np.ndarray  # (n + 1, horizon)
    forecast: np.ndarray  # (n + 1, horizon)
    widths: np.ndarray  # (n, horizon, levels)
    cursor: Cursor


@dataclass(frozen=True)
class Engine:
    model: Model
    head: ErrorHead
    calibration: Calibration

    def backbone(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        """Run the model on the series that it was fitted to, and the naive forecast on others."""
        known = [i for i, one in enumerate(series) if one.id in self.head.alpha]
        runs = (
            self.model.run([series[i] for i in known], [states[i] for i in known]) if known else []
        )
        found = dict(zip(known, runs, strict=True))
        return [
            found[i] if i in found else NAIVE.run(series[i], states[i]) for i in range(len(series))
        ]

    def advance(self, series: Sequence[Series], cursors: Sequence[Cursor]) -> list[Stretch]:
        runs = self.backbone(series, [cursor.model for cursor in cursors])
        corrected = [
            self.head.correct(one.id, paths, one.y, cursor.errors)
            for one, (paths, _), cursor in zip(series, runs, cursors, strict=True)
        ]
        for one, (paths, _) in zip(series, corrected, strict=True):
            if not np.isfinite(paths).all():
                raise InputError(
                    f'The forecasts of "{one.id}" overflow; try another --model or --transform.'
                )
        intervals = self.calibration.follow(
            [cursor.tracker for cursor in cursors],
            [paths for paths, _ in corrected],
            [one.y for one in series],
        )
        return [
            Stretch(backbone, forecast, widths, Cursor(state, errors, tracker))
            for (backbone, state), (forecast, errors), (widths, tracker) in zip(
                runs, corrected, intervals, strict=True
            )
        ]

    def start(self, series: Series) -> Cursor:
        """Return the cursor after the rows of a series that the model was not fitted to."""
        _, state = NAIVE.run(series, None)
        levels = self.calibration.levels
        return Cursor(
            state, None, Tracker.start(np.diff(series.y), series.y[0], series.horizon, levels)
        )
