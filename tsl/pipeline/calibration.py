"""Calibrate the intervals on held-out errors, pooled over series."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtrit

from datamodules.series.series import Series, best_lag, mean_change
from tsl.pipeline.intervals import COVERAGES, SCALE_MEMORY, Calibration, Tracker

POWERS = (0.0, 0.5, 0.75)
SHORT_ROWS, SHORT_MEMORY = 400, 0.1  # few rows span much time, so their scale must move faster
RECENT_ROWS = 48  # that give a series its first spread
PRIOR_SCORES = 15  # a Student's t counts as this many independent scores
SYMMETRY_SCORES = 50
MOST_LEAN = 0.75  # part of the held-out errors' bias belongs to their period alone
OWN_GROWTH = 0.7  # how far a series' own history sets the growth of its spread
MOST_SERIES = 2_000


def first_tracker(
    y: np.ndarray, period: int, skill: float, horizon: int, levels: Sequence[float]
) -> Tracker:
    """Start from the naive forecast's errors or, with none, from a tenth of the series' size."""
    lag, recent = best_lag(y, period), y[-max(RECENT_ROWS, 3 * period) :]
    naive = mean_change(recent, lag) or mean_change(y, 1)
    size = float(np.abs(y[~np.isnan(y)][-RECENT_ROWS:]).mean())
    far = mean_change(y, min(-(-horizon // lag), max(len(y) // (2 * lag), 1)) * lag)
    growth = (
        np.log(far / mean_change(y, lag)) / np.log(horizon)
        if far and naive and horizon > 1 and mean_change(y, lag)
        else 0.0
    )
    scale = skill * naive or 0.1 * size or 1.0
    return Tracker.start(
        scale,
        size * (np.nanmin(y) >= 0),
        OWN_GROWTH * float(np.clip(growth, 0, 1)),
        SHORT_MEMORY if len(y) < SHORT_ROWS else SCALE_MEMORY,
        horizon,
        levels,
    )


def calibrate(
    series: Sequence[Series],
    paths: Sequence[np.ndarray],
    period: int,
    levels: tuple[float, ...],
    horizon: int,
) -> tuple[Calibration, list[Tracker]]:
    """Return the calibration and each series' state. `paths` cover the last rows of each series."""
    starts = [len(one) + 1 - len(own) for one, own in zip(series, paths, strict=True)]
    given = list(zip(series, paths, starts, strict=True))
    sample = given[:: 1 + len(given) // MOST_SERIES]
    errors = [(one.targets()[start:] - own)[:-1] for one, own, start in sample]

    def trackers(chosen: Sequence[tuple[Series, np.ndarray, int]], skill: float) -> list[Tracker]:
        return [
            first_tracker(one.y[:start], period, skill, horizon, levels) for one, _, start in chosen
        ]

    ratios = [
        np.nanmean(np.abs(e[:, 0])) / t.scale
        for e, t in zip(errors, trackers(sample, 1), strict=True)
        if (~np.isnan(e[:, 0])).any()
    ]
    count = sum(
        len(own) for own in errors
    )  # one more, of no skill, keeps a few lucky ones in check
    skill = float((count * np.median(ratios or [1]) + 1 / (1 + count)) / (count + 1 / (1 + count)))
    first = trackers(sample, skill)

    def spreads(power: float) -> np.ndarray:
        found = (
            t.spreads(own, one.y[start:], power)[0][:-1]
            for t, (one, own, start) in zip(first, sample, strict=True)
        )
        return np.concatenate([np.empty((0, horizon)), *found])

    flat = np.concatenate([np.empty((0, horizon)), *errors])
    known, tried = ~np.isnan(flat), {power: spreads(power) for power in POWERS}

    def deviance(power: float) -> float:
        """Of a Laplace distribution, with a small price on following the size at all."""
        if not known.any():
            return power
        scores = np.abs(flat / tried[power])[known]
        return (
            np.log(scores.mean() + 1e-12) + np.log(tried[power][known]).mean() + power / len(flat)
        )

    power = min(POWERS, key=deviance)
    growth = float(np.mean([tracker.growth for tracker in first] or [0]))
    below, above = quantile_tables(flat / tried[power], growth)
    after = [
        t.spreads(own, one.y[start:], power)[1]
        for t, (one, own, start) in zip(trackers(given, skill), given, strict=True)
    ]
    return Calibration(levels, above, below, power, skill), after


def step_sizes(scores: np.ndarray, growth: float) -> np.ndarray:
    """Return each step's mean absolute score, or a power of the step where scores are few."""
    steps, counts = np.arange(1, scores.shape[1] + 1), np.count_nonzero(~np.isnan(scores), axis=0)
    sizes = np.log((np.nansum(np.abs(scores).clip(max=50), axis=0) + 1) / (counts + 1))
    weights, logs = counts / np.sqrt(steps), np.log(steps)
    # The line starts at 1, the scale of a one-step error, and leans to the series' own growth.
    slope = ((weights * logs) @ sizes + 3 * growth) / ((weights * logs) @ logs + 3)
    share = weights / (weights + PRIOR_SCORES)
    return np.exp(share * sizes + (1 - share) * max(slope, 0) * logs)


def quantile_tables(scores: np.ndarray, growth: float) -> np.ndarray:
    """Return (2, horizon, coverages): how far below and above the forecast an interval reaches."""
    horizon, sizes = scores.shape[1], step_sizes(scores, growth)
    tails = np.clip((1 - COVERAGES) / 2, 5e-4, None)
    beyond = 1 + 30 * np.maximum(COVERAGES - 1, 0)
    tables = np.empty((2, horizon, len(COVERAGES)), np.float32)
    for step in range(horizon):
        # Neighbouring steps lend their scores to one that has few.
        reach = horizon if len(scores) < 1_000 else 0
        near = slice(max(0, step - reach), step + reach + 1)
        own = (scores[:, near] / sizes[near]).ravel()
        own = np.sort(own[~np.isnan(own)])
        count = np.count_nonzero(~np.isnan(scores[:, step])) / np.sqrt(step + 1)
        sides = np.tile(1.08 * stdtrit(5, 1 - tails) * np.sqrt(1 + 2 / (count + 2)), (2, 1))
        if len(own):
            places = np.arange(1, len(own) + 1) / (len(own) + 1)
            found = np.array([-np.interp(tails, places, own), np.interp(1 - tails, places, own)])
            lean = MOST_LEAN * count / (count + SYMMETRY_SCORES)
            found = lean * found + (1 - lean) * np.interp(
                1 - 2 * tails, places, np.sort(np.abs(own))
            )
            sides += count / (count + PRIOR_SCORES) * (found - sides)
        tables[:, step] = (
            sizes[step]
            * np.maximum.accumulate(np.maximum(sides, 0.02 * COVERAGES), axis=1)
            * beyond
        )
    return tables
