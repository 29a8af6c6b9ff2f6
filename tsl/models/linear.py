"""`--model linear`: one ridge regression for all series, from a window less its mean."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from datamodules.series.seasons import window_length
from datamodules.series.series import Series, ahead, best_lag, filled_by_season, mean_change
from tsl.models.effects import with_effects
from tsl.models.interface import Job, Model, Run

PENALTIES = 10.0 ** np.arange(-4, 1.1, 0.5)  # per row, against the inputs' mean square
MOST_WINDOWS = 100_000
BLOCK = 4_096
FEW_INPUTS = 200  # up to here, each step ahead is solved on all the rows that it has


@dataclass(frozen=True)
class Linear:
    length: int
    period: int
    penalty: float
    weights: np.ndarray  # (inputs, horizon)
    scales: dict[str, tuple[float, int]]  # the unit, and the lag that fills gaps

    def inputs(
        self, series: Series, state: Any, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        """Return each position's inputs and window mean, and the state after the rows."""
        unit, lag = self.scales[series.id]
        tail, past = (series.y[:0], np.zeros((1, series.past.shape[1]))) if state is None else state
        y = filled_by_season(np.r_[tail, series.y], lag)
        # Before its start a series is taken to have repeated its first season, or its first value.
        early = y[np.minimum(np.arange(len(tail) - self.length, 0) % lag, len(y) - 1)]
        windows = ahead(np.r_[early, y], self.length)[positions]
        if lag > 1 and len(tail) < lag:  # but not before that season has been seen
            unseen = positions + len(tail) < lag
            windows[unseen] = y[np.maximum(positions[unseen] + len(tail) - 1, 0), None]
        mean, past = windows.mean(axis=1, keepdims=True), np.r_[past, series.past]
        table = np.c_[(windows - mean) / unit, past[positions], series.calendar[positions]]
        return table, mean, (y[-self.length :].copy(), past[-1:].copy())

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        runs = []
        for one, state in zip(series, states, strict=True):
            paths = np.full((len(one) + 1, one.horizon), np.nan)
            for start in range(one.wanted_from, len(paths), 8 * BLOCK):
                positions = np.arange(start, min(start + 8 * BLOCK, len(paths)))
                table, mean, after = self.inputs(one, state, positions)
                paths[positions] = mean + self.scales[one.id][0] * (table @ self.weights)
            runs.append((paths, after))
        return runs

    def adopt(self, series: Sequence[Series]) -> "Linear":
        def scale(one: Series) -> tuple[float, int]:
            lag = self.period if one.train_end > 1.5 * self.period else 1
            unit = max(mean_change(one.training, lag), one.step_size() / 4)
            return unit, best_lag(one.training, self.period)

        return replace(self, scales=self.scales | {one.id: scale(one) for one in series})

    def describe(self) -> str:
        return f"a linear map of the last {self.length} values"

    def examples(
        self, series: Sequence[Series], training: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield blocks of inputs and targets, the targets NaN where they are not known."""
        stride, block, size = 1 + sum(map(len, series)) // MOST_WINDOWS, [], 0
        stride += stride > 1 and self.period > 1 and np.gcd(stride, self.period) > 1
        for one in series:
            first, stop = (
                (min(self.length, one.train_end // 3) or 1, one.train_end)
                if training
                else (one.train_end, len(one))
            )
            known, positions = one.rows(0, stop), np.arange(first, stop, stride)
            table, mean, _ = self.inputs(known, None, positions)
            block.append((table, (known.targets()[positions] - mean) / self.scales[one.id][0]))
            size += len(positions)
            if size > BLOCK or one is series[-1]:
                tables, targets = zip(*block, strict=True)
                yield np.concatenate(tables), np.concatenate(targets)
                block, size = [], 0


def solutions(shell: Linear, series: Sequence[Series], penalties: Sequence[float]) -> np.ndarray:
    """Return (penalties, inputs, horizon). A window with large moves counts for less."""
    gram: Any = 0
    cross: Any = 0
    for table, targets in shell.examples(series, training=True):
        weight = 1 / np.sqrt(1 + np.mean(table[:, : shell.length] ** 2, axis=1, keepdims=True) / 16)
        table, targets, known = table * weight, targets * weight, ~np.isnan(targets)
        whole = known.all(axis=1)
        products = (table[whole].T @ table[whole])[None]
        if table.shape[1] <= FEW_INPUTS or whole.mean() < 0.2:
            parts = (table[step & ~whole] for step in known.T)
            products, whole = (
                products + np.stack([part.T @ part for part in parts]),
                np.ones(len(table), bool),
            )
        gram, cross = gram + products, cross + table[whole].T @ np.nan_to_num(targets[whole])
    values, basis = np.linalg.eigh(gram)
    size = np.trace(gram[0]) / len(cross) + 1e-9
    pulls = (cross.T[:, None] @ basis)[:, 0]
    return np.stack(
        [(basis @ (pulls / (values + p * size))[..., None])[..., 0].T for p in penalties]
    )


def estimate(job: Job) -> Linear:
    series, period = job.panel.series, job.panel.period
    if job.catching_up:
        shell = job.previous.adopt(series)
        return replace(shell, weights=solutions(shell, series, [shell.penalty])[0])
    length = window_length(
        job.settings.horizon,
        job.panel.seasons or (period,),
        max(s.train_end for s in series) // 2,
        job.spans,
    )
    shell = Linear(length, period if period <= length else 1, 0.0, np.empty(0), {}).adopt(series)
    tried, losses = solutions(shell, series, PENALTIES.tolist()), np.zeros(len(PENALTIES))
    for table, targets in shell.examples(series, training=False):
        losses += [np.nansum(np.abs(targets - table @ weights)) for weights in tried]
    best = int(losses.argmin())
    return replace(shell, penalty=float(PENALTIES[best]), weights=tried[best])


def fit_linear(job: Job) -> Model:
    return with_effects(job, estimate)
