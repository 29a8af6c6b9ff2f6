"""Prediction intervals by adaptive conformal inference (Gibbs and Candès 2021).

An error's score is its size over the series' running error scale. Each step's quantiles come from
validation scores. The coverage that is asked of them then rises after a miss and falls after a
hit, so that the long-run share of misses is the one intended.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.batches.normalisation import smoothed

LEARNING_RATE = 0.01
SCALE_MEMORY = 0.03  # weight of the newest error in the running scale
SCALE_FLOOR = 0.05  # of the scale in training
FEWEST_SCORES = 5
# Past 1 the theory's interval is infinite; ours keeps widening.
COVERAGES = np.linspace(0, 1.5, 1501)


@dataclass(frozen=True)
class Tracker:
    """A series' state: its error scale, the coverage asked, and intervals not yet all resolved."""

    scale: float
    floor: float
    asked: np.ndarray  # (horizon, levels)
    centres: np.ndarray  # (horizon - 1, horizon)
    widths: np.ndarray  # (horizon - 1, horizon, levels)

    @classmethod
    def start(
        cls, errors: np.ndarray, size: float, horizon: int, levels: Sequence[float]
    ) -> "Tracker":
        """Start from in-sample errors or, with none to go by, from a tenth of the series' size."""
        known = np.abs(errors[~np.isnan(errors)])
        scale = float(known.mean()) if known.any() else 0.1 * abs(size) or 1.0
        asked = np.tile(np.array(levels) / 100, (horizon, 1))
        pending = np.full((horizon - 1, *asked.shape), np.nan)
        return cls(scale, SCALE_FLOOR * scale, asked, pending[..., 0], pending)

    def scales(self, errors: np.ndarray) -> np.ndarray:
        """Return the scale before each one-step error, and after the last."""
        seen = ~np.isnan(errors)
        running = np.r_[
            self.scale,
            smoothed(np.maximum(np.abs(errors[seen]), self.floor), SCALE_MEMORY, self.scale),
        ]
        return running[np.r_[0, seen.cumsum()]]


@dataclass(frozen=True)
class Calibration:
    levels: tuple[float, ...]
    quantiles: np.ndarray  # (horizon, len(COVERAGES))

    @classmethod
    def of(cls, scores: np.ndarray, levels: tuple[float, ...]) -> "Calibration":
        """Calibrate on held-out scores (rows, horizon), pooled over series."""
        table: list[np.ndarray] = []
        for step, column in enumerate(scores.T):
            ranked = np.sort(column[~np.isnan(column)])
            if len(ranked) < FEWEST_SCORES and table:  # grow as a random walk's would
                table.append(table[-1] * np.sqrt((step + 1) / step))
                continue
            top = max(ranked[-1], 1e-12)
            places = np.r_[np.arange(len(ranked) + 1) / (len(ranked) + 1), 1, COVERAGES[-1]]
            table.append(np.interp(COVERAGES, places, np.r_[0, ranked, 1.5 * top, 20 * top]))
        return cls(levels, np.array(table, np.float32))

    def lookup(self, asked: np.ndarray) -> np.ndarray:
        """Return the score quantile for each coverage in (..., horizon, levels)."""
        places = np.minimum(np.maximum(asked / COVERAGES[1] + 0.5, 0), len(COVERAGES) - 1).astype(
            int
        )
        return self.quantiles[np.arange(len(self.quantiles))[:, None], places]

    def widths(self, tracker: Tracker, levels: Sequence[float]) -> np.ndarray:
        """Return the next half-widths. An untracked level borrows the nearest's record."""
        tracked, wanted = np.array(self.levels), np.array(levels)
        nearest = np.abs(tracked[:, None] - wanted).argmin(axis=0)
        asked = 1 - (1 - tracker.asked[:, nearest]) * (100 - wanted) / (100 - tracked[nearest])
        widths = tracker.scale * self.lookup(asked)
        order = wanted.argsort()
        widths[:, order] = np.maximum.accumulate(widths[:, order], axis=1)
        return widths

    def follow(
        self, trackers: Sequence[Tracker], paths: Sequence[np.ndarray], ys: Sequence[np.ndarray]
    ) -> list[tuple[np.ndarray, Tracker]]:
        """Return the half-widths (n, horizon, levels) issued before each row, and the new state."""
        groups = defaultdict(list)  # series of about one length advance together
        for index, y in enumerate(ys):
            groups[len(y).bit_length()].append(index)
        results: dict[int, tuple[np.ndarray, Tracker]] = {}
        for group in groups.values():
            chosen = [trackers[i] for i in group], [paths[i] for i in group], [ys[i] for i in group]
            results.update(zip(group, self._follow_together(*chosen), strict=True))
        return [results[index] for index in range(len(ys))]

    def _follow_together(
        self, trackers: list[Tracker], paths: list[np.ndarray], ys: list[np.ndarray]
    ) -> list[tuple[np.ndarray, Tracker]]:
        horizon, rows = len(self.quantiles), max(map(len, ys))
        back, steps = horizon - 1, np.arange(horizon)
        actual, scales = np.full((2, rows + 1, len(ys)), np.nan)
        centres = np.full((back + rows, len(ys), horizon), np.nan)
        widths = np.full((*centres.shape, len(self.levels)), np.nan)
        for i, (tracker, path, y) in enumerate(zip(trackers, paths, ys, strict=True)):
            actual[: len(y), i], scales[: len(y) + 1, i] = y, tracker.scales(y - path[:-1, 0])
            centres[: back + len(y), i] = np.r_[tracker.centres, path[:-1]]
            widths[:back, i] = tracker.widths
        asked, intended = np.stack([t.asked for t in trackers]), np.array(self.levels) / 100
        order = np.argsort(self.levels)
        for row in range(rows):
            issued = scales[row, :, None, None] * self.lookup(asked)
            widths[back + row][..., order] = np.maximum.accumulate(issued[..., order], axis=2)
            made = back + row - steps  # where the forecasts of this row were issued
            excess = (
                np.abs(actual[row] - centres[made, :, steps])[..., None] - widths[made, :, steps]
            )
            change = np.where(np.isnan(excess), 0, intended - (excess <= 0))
            asked += LEARNING_RATE * change.swapaxes(0, 1)
        results = []
        for i, (tracker, y) in enumerate(zip(trackers, ys, strict=True)):
            kept = slice(len(y), len(y) + back)
            pending: dict[str, Any] = {
                "centres": centres[kept, i].copy(),
                "widths": widths[kept, i].copy(),
            }
            state = replace(tracker, scale=float(scales[len(y), i]), asked=asked[i], **pending)
            results.append((widths[back : back + len(y), i], state))
        return results
