"""Prediction intervals by adaptive conformal inference (Gibbs and Candès 2021).

An error's score is the error over the series' running spread. Each step has quantiles of held-out
scores above and below the forecast. The coverage that is asked of them rises after a miss and
falls after a hit, so that the long-run share of misses is the one intended.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from datamodules.batches.normalisation import smoothed

LEARNING_RATE = 0.01
SCALE_MEMORY = 0.03  # weight of the newest error in the running scale
SCALE_FLOOR = 0.05  # of the first scale
# Past 1 the theory's interval is infinite; ours keeps widening.
COVERAGES = np.linspace(0, 1.5, 1501)
MOST_NUMBERS = 4_000_000  # followed at once


def running(start: float, values: np.ndarray, memory: float) -> np.ndarray:
    """Return the running mean before each value and after the last, skipping missing ones."""
    seen = ~np.isnan(values)
    means = np.concatenate([[start], smoothed(values[seen], memory, start)])
    return means if seen.all() else means[np.r_[0, seen.cumsum()]]


@dataclass(frozen=True)
class Tracker:
    """A series' state: its error scale, the coverage asked, and intervals not yet all resolved."""

    scale: float
    floor: float
    asked: np.ndarray  # (horizon, levels)
    centres: np.ndarray  # (horizon - 1, horizon)
    widths: np.ndarray  # (horizon - 1, horizon, levels), above the centre
    below: np.ndarray | None = None  # the same as `widths` in format 1
    size: float = 0.0  # the running size of a series that is never negative
    growth: float = 0.0  # its spread grows by step ** growth more than the pool's
    memory: float = SCALE_MEMORY

    @classmethod
    def start(
        cls,
        scale: float,
        size: float,
        growth: float,
        memory: float,
        horizon: int,
        levels: Sequence[float],
    ) -> "Tracker":
        asked = np.tile(np.array(levels) / 100, (horizon, 1))
        pending = np.full((horizon - 1, *asked.shape), np.nan)
        return cls(
            scale,
            SCALE_FLOOR * scale,
            asked,
            pending[..., 0],
            pending,
            pending,
            size,
            growth,
            memory,
        )

    def spreads(
        self, paths: np.ndarray, y: np.ndarray, power: float
    ) -> tuple[np.ndarray, "Tracker"]:
        """Return the spread (n + 1, horizon) of each forecast, and the tracker after the rows."""
        scales = running(self.scale, np.maximum(np.abs(y - paths[:-1, 0]), self.floor), self.memory)
        spreads = scales[:, None] * np.arange(1, paths.shape[1] + 1) ** self.growth
        sizes = running(self.size, np.abs(y), self.memory) if self.size else np.zeros(1)
        if power and self.size:
            spreads = spreads * np.clip(paths / (sizes[:, None] + 1e-300), 0.3, 4) ** power
        return spreads, replace(self, scale=float(scales[-1]), size=float(sizes[-1]))


@dataclass(frozen=True)
class Calibration:
    levels: tuple[float, ...]
    quantiles: np.ndarray  # (horizon, len(COVERAGES)), above the forecast
    below: np.ndarray | None = None  # the same as `quantiles` in format 1
    power: float = 0.0  # the spread follows the forecast's size to this power
    skill: float = 1.0  # one-step errors against the naive forecast's, which starts a new series

    def __post_init__(self) -> None:
        if self.below is None:
            object.__setattr__(self, "below", self.quantiles)

    def lookup(self, asked: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Return (2, ..., horizon, levels): scores below and above, which grow with the level."""
        places = np.minimum(np.maximum(asked / COVERAGES[1] + 0.5, 0), len(COVERAGES) - 1).astype(
            int
        )
        if len(order) > 1:
            places[..., order] = np.maximum.accumulate(places[..., order], axis=-1)
        places += len(COVERAGES) * np.arange(len(self.quantiles))[:, None]
        return np.array([np.take(self.below, places), self.quantiles.take(places)])  # type: ignore[arg-type]

    def widths(self, tracker: Tracker, path: np.ndarray, levels: Sequence[float]) -> np.ndarray:
        """Return (2, horizon, levels). A new level borrows the nearest one's record."""
        tracked, wanted = np.array(self.levels), np.array(levels)
        nearest = np.abs(tracked[:, None] - wanted).argmin(axis=0)
        asked = 1 - (1 - tracker.asked[:, nearest]) * (100 - wanted) / (100 - tracked[nearest])
        spread = tracker.spreads(path[None], np.empty(0), self.power)[0][0]
        return spread[:, None] * self.lookup(asked, wanted.argsort())

    def follow(
        self, trackers: Sequence[Tracker], paths: Sequence[np.ndarray], ys: Sequence[np.ndarray]
    ) -> list[tuple[np.ndarray, Tracker]]:
        """Return the widths (2, n, horizon, levels) issued before each row, and the new state."""
        groups = defaultdict(list)  # series of about one length advance together
        for index, y in enumerate(ys):
            groups[len(y).bit_length()].append(index)
        results: dict[int, tuple[np.ndarray, Tracker]] = {}
        for bits, group in groups.items():
            size = 1 + MOST_NUMBERS // (len(self.quantiles) * (2**bits + len(self.quantiles)))
            for part in (group[at : at + size] for at in range(0, len(group), size)):
                chosen = (
                    [trackers[i] for i in part],
                    [paths[i] for i in part],
                    [ys[i] for i in part],
                )
                results.update(zip(part, self._follow_together(*chosen), strict=True))
        return [results[index] for index in range(len(ys))]

    def _follow_together(
        self, trackers: list[Tracker], paths: list[np.ndarray], ys: list[np.ndarray]
    ) -> list[tuple[np.ndarray, Tracker]]:
        horizon, rows = len(self.quantiles), max(map(len, ys))
        back, steps = horizon - 1, np.arange(horizon)
        actual, spreads = np.full((rows, len(ys)), np.nan), np.zeros((rows + 1, len(ys), horizon))
        centres = np.full((back + rows, len(ys), horizon), np.nan)
        widths = np.full((2, *centres.shape, len(self.levels)), np.nan)
        for i, (tracker, path, y) in enumerate(zip(trackers, paths, ys, strict=True)):
            actual[: len(y), i] = y
            spreads[: len(y) + 1, i], trackers[i] = tracker.spreads(path, y, self.power)
            centres[: back + len(y), i] = np.r_[tracker.centres, path[:-1]]
            widths[0, :back, i] = tracker.widths if tracker.below is None else tracker.below
            widths[1, :back, i] = tracker.widths
        asked, intended = np.stack([t.asked for t in trackers]), np.array(self.levels) / 100
        order = np.argsort(self.levels)
        for row in range(rows):
            widths[:, back + row] = spreads[row, ..., None] * self.lookup(asked, order)
            made = back + row - steps  # where the forecasts of this row were issued
            error = (actual[row] - centres[made, :, steps])[..., None]
            excess = np.maximum(
                -error - widths[0, made, :, steps], error - widths[1, made, :, steps]
            )
            asked += LEARNING_RATE * np.where(
                np.isnan(excess), 0, intended - (excess <= 0)
            ).swapaxes(0, 1)
        results = []
        for i, (tracker, y) in enumerate(zip(trackers, ys, strict=True)):
            kept = slice(len(y), len(y) + back)
            below, above = widths[:, kept, i].copy()
            state = replace(
                tracker, asked=asked[i], centres=centres[kept, i].copy(), widths=above, below=below
            )
            results.append((widths[:, back : back + len(y), i], state))
        return results
