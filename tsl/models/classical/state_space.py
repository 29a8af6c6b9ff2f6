"""Exponential smoothing in error-correction form, for many series and parameters at once.

With e the one-step error: level += alpha e, slope += beta e, season += gamma e. Under a
multiplicative season e is first divided by the other component (Hyndman et al. 2008).
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from datamodules.series.series import Series, interpolated
from tsl.models.classical.estimation import MOST_ROWS
from tsl.models.interface import Run

# A form is: alpha, beta, gamma, phi, whether the season multiplies, level, slope, season...
STATE = 5
TOGETHER = 256  # series in one pass, which keeps the arrays in the cache


def steps(y: np.ndarray, forms: np.ndarray, product: bool) -> Iterator[tuple[np.ndarray, ...]]:
    """Take y (rows, series) through forms (parts, ..., series).

    Yield, for each row, its forecast and error, then the level, slope and season term after it.
    """
    alpha, beta, gamma, phi, _, level, slope, *season = forms
    gaps = np.isnan(y).any(axis=1)
    for row, value in enumerate(y):
        term, slope = season[row % len(season)], phi * slope
        base = level + slope
        forecast = base * term if product else base + term
        error = np.where(np.isnan(value), 0, value - forecast) if gaps[row] else value - forecast
        change = error / term if product else error
        level, slope = base + alpha * change, slope + beta * change
        if product:
            term = np.maximum(term + gamma * (error / (np.abs(base) + 1e-300)).clip(-1, 1), 0.01)
        elif len(season) > 1:
            term = term + gamma * error
        season[row % len(season)] = term
        yield forecast, error, level, slope, term


def padded(values: Sequence[np.ndarray]) -> np.ndarray:
    table = np.full((max(map(len, values)), len(values)), np.nan)
    for column, one in enumerate(values):
        table[: len(one), column] = one
    return table


def alike(keys: Sequence[Any], lengths: Sequence[int]) -> Iterator[list[int]]:
    """Yield groups of series that have one key and about one length."""
    groups = defaultdict(list)
    for index in np.argsort(lengths, kind="stable").tolist():
        groups[keys[index], max(lengths[index].bit_length(), 6)].append(index)
    for group in groups.values():
        yield from (group[at : at + TOGETHER] for at in range(0, len(group), TOGETHER))


@dataclass(frozen=True)
class Smoothers:
    method: str  # "theta" or "ets"
    period: int
    forms: dict[str, np.ndarray]

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        forms = [
            self.forms[one.id] if state is None else np.r_[self.forms[one.id][:STATE], state]
            for one, state in zip(series, states, strict=True)
        ]
        runs: list[Any] = [None] * len(series)
        for group in alike([(len(form), form[4]) for form in forms], [len(one) for one in series]):
            stacked, y = (
                np.stack([forms[i] for i in group], axis=1),
                padded([series[i].y for i in group]),
            )
            product, period = bool(stacked[4, 0]), len(stacked) - STATE - 2
            after = np.empty((len(y), 3, len(group)))
            for row, found in enumerate(steps(y, stacked, product)):
                after[row] = found[2:]
            for column, i in enumerate(group):
                own, ahead = after[: len(series[i]), :, column], np.arange(series[i].horizon)
                levels, slopes = np.r_[forms[i][None, STATE : STATE + 2], own[:, :2]].T
                terms = np.r_[forms[i][STATE + 2 :], own[:, 2]]
                base = levels[:, None] + slopes[:, None] * np.cumsum(forms[i][3] ** (ahead + 1))
                season = terms[np.arange(len(levels))[:, None] + ahead % period]
                state = np.r_[levels[-1], slopes[-1], terms[-period:]]
                runs[i] = base * season if product else base + season, state
        return runs

    def adopt(self, series: Sequence[Series]) -> "Smoothers":
        estimate = import_module(f"tsl.models.classical.{self.method}").estimate
        return replace(self, forms=self.forms | estimated(series, self.period, estimate))

    def describe(self) -> str:
        def season(form: np.ndarray) -> str:
            return (
                "no" if len(form) == STATE + 3 else "a multiplicative" if form[4] else "an additive"
            )

        (usual, count), *others = Counter(map(season, self.forms.values())).most_common()
        name = "Theta" if self.method == "theta" else "ETS"
        return f"{name} with {usual} season" + f" in {count} of {len(self.forms)} series" * bool(
            others
        )


def estimated(
    series: Sequence[Series],
    period: int,
    estimate: Callable[[list[np.ndarray], int], list[np.ndarray]],
) -> dict[str, np.ndarray]:
    """Estimate on the latest training rows, in usual moves; return forms in the series' units."""
    skipped = [
        max(0, one.train_end - max(MOST_ROWS, 4 * period)) // period * period for one in series
    ]
    units = [one.step_size() for one in series]
    ys = [
        interpolated(one.training)[skip:] / unit
        for one, skip, unit in zip(series, skipped, units, strict=True)
    ]
    with np.errstate(all="ignore"):  # an unstable form just loses
        forms = estimate(ys, period)
    for form, one, skip, unit in zip(forms, series, skipped, units, strict=True):
        form[STATE : STATE + 2 if form[4] else None] *= unit
        if skip:  # the filter starts on earlier rows than the estimate did
            form[STATE] = np.nanmean(one.y[:period])
    return {one.id: form for one, form in zip(series, forms, strict=True)}


def seasonal_terms(y: np.ndarray, period: int, product: bool) -> np.ndarray:
    """Return the classical decomposition's season, from the first row on."""
    weights = np.ones(period) if period % 2 else np.r_[0.5, np.ones(period - 1), 0.5]
    trend = np.convolve(y, weights / period, "valid")
    rows = np.arange(len(trend)) + len(weights) // 2
    parts = y[rows] / trend if product else y[rows] - trend
    terms = np.bincount(rows % period, parts, period) / np.bincount(rows % period, None, period)
    return np.maximum(terms / terms.mean(), 0.01) if product else terms - terms.mean()


def adjusted(y: np.ndarray, terms: np.ndarray, product: bool) -> np.ndarray:
    return y / np.resize(terms, len(y)) if product else y - np.resize(terms, len(y))


def line_through(y: np.ndarray) -> tuple[float, float]:
    """Return the least-squares line's value just before the first row, and its slope."""
    t = np.arange(len(y)) - (len(y) - 1) / 2
    slope = t @ y / (t @ t) if len(y) > 1 else 0.0
    return y.mean() - slope * (len(y) + 1) / 2, slope
