"""Simulated panels in which an interval must differ from one situation to the next.

Each returns scored forecasts, with a column for every situation that only it knows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from datamodules.numerics.arrays import Array
from tsl import Corrector, Forecaster

LEVELS = (80, 90)
SERIES = 100
WEEK = np.array([0.9, 0.85, 0.9, 1.0, 1.15, 1.3, 0.9])
Settings = dict[str, Any]


def long_frame(y: Array, frequency: str = "D", **columns: np.ndarray) -> pd.DataFrame:
    """All arrays are (series, rows)."""
    series, rows = y.shape
    return pd.DataFrame(
        {
            "unique_id": np.repeat([f"s{number}" for number in range(series)], rows),
            "ds": np.tile(pd.date_range("2022-01-03", periods=rows, freq=frequency), series),
            "y": y.ravel(),
        }
        | {name: np.broadcast_to(values, y.shape).ravel() for name, values in columns.items()}
    )


def weekly_sales(random: np.random.Generator, rows: int) -> Array:
    return random.lognormal(4.5, 0.5, (SERIES, 1)) * np.resize(WEEK, rows)


def backtest(frame: pd.DataFrame, settings: Settings, **more: Any) -> pd.DataFrame:
    return Forecaster(**settings, **more, level=LEVELS).fit(frame).predictions


def in_service(frame: pd.DataFrame, settings: Settings, fitted_rows: int) -> pd.DataFrame:
    """Forecast each week, and then take its rows."""
    frame = frame.dropna(subset="y")
    days = np.sort(frame.ds.unique())
    forecaster = Forecaster(**settings, horizon=7, level=LEVELS)
    forecaster.fit(frame[frame.ds < days[fitted_rows]])
    forecasts = []
    for first in range(fitted_rows, len(days) - 6, 7):
        forecasts.append(forecaster.predict().assign(cutoff=days[first - 1]))
        forecaster.update(frame[frame.ds.isin(days[first : first + 7])])
    return pd.concat(forecasts).merge(frame)


def quiet_nights(random: np.random.Generator, settings: Settings) -> pd.DataFrame:
    is_day = np.isin(np.arange(60 * 24) % 24, range(6, 18))
    noise = np.where(is_day, 10, 1) * random.normal(size=(20, len(is_day)))
    return backtest(long_frame(20 + 80 * is_day + noise, "h"), settings, horizon=24)


def persistent(random: np.random.Generator, alpha: float, rows: int) -> Array:
    return 500 + lfilter([1], [1, -alpha], random.normal(size=(SERIES, rows)))


def walks(random: np.random.Generator, settings: Settings) -> pd.DataFrame:
    """Half of the series wander, and half stay near their level."""
    y = np.where(np.arange(SERIES)[:, None] % 2, *(persistent(random, a, 500) for a in (1, 0.5)))
    return backtest(long_frame(y), settings, horizon=14)


def late_plans(random: np.random.Generator, settings: Settings) -> pd.DataFrame:
    y = np.vstack([persistent(random, alpha, 500) for alpha in (1, 1, 1, 0.9)])
    frame = long_frame(y + 0.5 * random.normal(size=y.shape))
    days = frame.ds.unique()
    forecaster = Forecaster(**settings, horizon=7, level=LEVELS).fit(frame[frame.ds < days[400]])
    forecasts = []
    for late in (0, 7, 28, 60):
        rows = frame[frame.ds.isin(days[400 + late :][:7])]
        forecast = forecaster.predict(plan=rows.drop(columns="y")).merge(rows)
        forecasts.append(forecast.assign(cutoff=days[399], late=f"{late} steps"))
    return pd.concat(forecasts)


def offers(random: np.random.Generator, settings: Settings) -> pd.DataFrame:
    """An offer lifts sales by half, and makes them three times as noisy."""
    offer = 1.0 * (random.random((SERIES, 72)) < 0.15).repeat(7, axis=1)
    noise = 0.06 * (1 + 2 * offer) * random.normal(size=offer.shape)
    y = weekly_sales(random, offer.shape[1]) * (1 + offer / 2) * np.exp(noise)
    frame = long_frame(y, offer=offer)
    forecasts = backtest(frame, settings, horizon=7, future="offer").merge(frame.drop(columns="y"))
    return forecasts.assign(offer=np.where(forecasts.offer, "on", "off"))


def launches(random: np.random.Generator, settings: Settings) -> pd.DataFrame:
    rows = 420
    y = weekly_sales(random, rows) * np.exp(0.1 * random.normal(size=(SERIES, rows)))
    first = np.where(np.arange(SERIES) < 25, 0, random.integers(280, 340, SERIES))[:, None]
    age = np.arange(rows) - first
    frame = long_frame(np.where(age >= 0, y, np.nan))
    forecasts = in_service(frame, settings, 280).merge(long_frame(y, age=age))
    known = forecasts.age - (forecasts.ds - forecasts.cutoff).dt.days + 1
    labels = ["1-7 rows", "8-14 rows", "15-28 rows", "29-100 rows", "older"]
    return forecasts.assign(age=pd.cut(known, [0, 7, 14, 28, 100, np.inf], labels=labels))


def jumps(random: np.random.Generator, settings: Settings, of_noise: bool) -> pd.DataFrame:
    """The level moves by half, or the noise grows tenfold."""
    rows = 420
    since = np.arange(rows) - random.integers(290, 330, (SERIES, 1)) + 1
    has_jumped = since > 0
    noise = (0.01 + 0.09 * has_jumped) if of_noise else 0.05
    level = 1 if of_noise else 1.5 ** (has_jumped * random.choice([-1, 1], (SERIES, 1)))
    y = weekly_sales(random, rows) * level * (1 + noise * random.normal(size=since.shape))
    frame = long_frame(y)
    forecasts = in_service(frame, settings, 280).merge(long_frame(y, since=since))
    known = forecasts.since - (forecasts.ds - forecasts.cutoff).dt.days
    labels = ["before", "1-3 rows", "4-7 rows", "8-14 rows", "15-28 rows", "later"]
    forecasts["jump"] = pd.cut(known, [-np.inf, 0, 3, 7, 14, 28, np.inf], labels=labels)
    return forecasts[(known > 0) | (forecasts.since <= 0)]  # no method foresees the jump itself


def young_correctors(random: np.random.Generator, _: Settings) -> pd.DataFrame:
    """Each corrector has one series, and is scored on the row after its last error."""
    forecasts = []
    for errors in (12, 30, 100):
        for number in range(4 * SERIES):
            rows = long_frame(100 + random.normal(size=(1, errors + 1)), forecast=np.array(100.0))
            rows["unique_id"] = f"s{number}"
            corrector = Corrector(level=LEVELS).fit(rows[:-1])
            corrected = corrector.correct(rows[-1:].drop(columns="y"))
            forecasts.append(corrected.assign(y=rows.y.iloc[-1], age=f"{errors} errors"))
    return pd.concat(forecasts)


Simulation = Callable[[np.random.Generator, Settings], pd.DataFrame]
SIMULATIONS: dict[str, Simulation] = {
    "quiet nights": quiet_nights,
    "walks": walks,
    "late plans": late_plans,
    "offers": offers,
    "launches": launches,
    "jumps of level": lambda random, settings: jumps(random, settings, of_noise=False),
    "jumps of noise": lambda random, settings: jumps(random, settings, of_noise=True),
    "young correctors": young_correctors,
}
