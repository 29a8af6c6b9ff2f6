"""Find seasonal periods from the rows before the test split."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.signal import correlate
from scipy.stats import f

from datamodules.series.clock import DAY, WEEK, YEAR, Clock
from datamodules.series.series import Series, interpolated

MOST_SERIES = 30
MOST_ROWS = 20_000


def find_seasons(series: Sequence[Series], clock: Clock) -> tuple[int, ...]:
    """Return up to two periods, shortest first, that at least a third of the series show."""
    sample = series[:: max(1, len(series) // MOST_SERIES)]
    votes: Counter[int] = Counter()
    for one in sample:
        y = interpolated(one.y[: one.validation_end])[-MOST_ROWS:]
        natural = natural_periods(clock)
        found = [period for period in natural if repeats(y, period)]
        # A peak beside a natural period is that cycle seen through noise: the calendar has it.
        votes.update(
            found or [p for p in strongest_period(y) if all(abs(p / n - 1) > 0.1 for n in natural)]
        )
    return tuple(
        sorted(period for period, count in votes.most_common(2) if 3 * count >= len(sample))
    )


def natural_periods(clock: Clock) -> list[int]:
    if not clock.dated or clock.irregular or clock.closures:
        days = len({slot * clock.step // DAY for slot in clock.open_slots})
        periods = [len(clock.open_slots) // max(days, 1), len(clock.open_slots)]
    else:
        periods = [round(cycle / clock.step) for cycle in (DAY, WEEK, YEAR)]
    return [period for period in periods if 2 <= period <= 1000]


def repeats(y: np.ndarray, period: int) -> bool:
    """Say whether the moves have a mean for each phase, by a one-way F test at 0.1%."""
    moves = np.diff(y)
    cycles = len(moves) // period
    if cycles < 2:
        return False
    table = moves[-cycles * period :].reshape(cycles, period)
    between = cycles * table.mean(axis=0).var(ddof=1)
    within = table.var(axis=0, ddof=1).mean()
    return bool(between > f.isf(0.001, period - 1, period * (cycles - 1)) * within)


def strongest_period(y: np.ndarray) -> list[int]:
    """Return the first strong peak in the autocorrelation of the moves, or of the levels."""
    steps = np.arange(len(y))
    detrended = y - np.polyval(np.polyfit(steps, y, 1), steps)
    for values in (np.diff(y) - np.diff(y).mean(), detrended):
        longest = min(len(values) // 3, 1000)
        if longest < 3 or not values.any():
            continue
        acf = correlate(values, values)[len(values) - 1 :][: longest + 2] / (values @ values)
        rise = acf - np.minimum.accumulate(acf)
        floor = max(0.25, 3.5 / np.sqrt(len(values)))
        peaks = [
            lag
            for lag in range(2, longest + 1)
            if acf[lag - 1] < acf[lag] >= acf[lag + 1]
            and acf[lag] > floor
            and rise[lag] > 1.5 * floor
        ]
        if peaks:
            first = next(lag for lag in peaks if acf[lag] >= 0.8 * acf[peaks].max())
            return [max((lag for lag in peaks if first <= lag < 1.5 * first), key=acf.__getitem__)]
    return []
