"""Any model, documented settings and clock give a finite forecast or one clear line."""

import tempfile
from dataclasses import fields

import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from tsl import Forecaster, InputError
from tsl.catalogue import CATALOGUE
from tsl.settings import Settings

CLOCKS = ["15min", "h", "D", "B", "W", "SMS", "MS", "ME", "QS", "YS", "steps", "zoned"]
WORDS = "head penalty weighting weighting_method init loss optimizer schedule seasonal basis "
WORDS += "criterion transform outliers gaps"
SWITCHES = "shared_alpha linear_path weight_backbone catch_up bidirectional calendar"
VALUES = {
    "order": [0, 1, 3],
    "level": [50, "80,99"],
    "floor": ["none", -1000.0],
    "ceiling": [1e6],
    "season": [1, 4, 30],
    "lags": [0, 1, 12],
    "split": ["0.8,0.2", "0.3,0.3"],
    "holidays": ["DE"],
    "past": ["visits"],
    "future": ["price", "promo,price"],
    "window": [2],
    "static": ["size"],
    "quantiles": ["0.05,0.5"],
    "preset": ["fast"],
    "degree": [0, 3],
    "warmup": [0, 1],
    "windows": ["6,3"],
    "members": ["ses,linear", "theta,regression@month", "varx,nbeats"],
    **{name: [True, False] for name in SWITCHES.split()},
    **{f.name: f.metadata["words"] for f in fields(Settings) if f.name in WORDS.split()},
}


@st.composite
def some_settings(draw):
    names = draw(st.lists(st.sampled_from(sorted(VALUES)), max_size=7, unique=True))
    return {name: draw(st.sampled_from(VALUES[name])) for name in names}


def times_on(clock, rows):
    if clock == "steps":
        return np.arange(rows)
    if clock == "zoned":
        return pd.date_range("2024-03-28", periods=rows, freq="h", tz="Europe/Berlin")
    return pd.date_range("1991-01-01", periods=rows, freq=clock)


def panel_of(clock, rows, series, seed):
    random, parts = np.random.default_rng(seed), []
    for name in "abc"[:series]:
        y = random.poisson(0.6, rows) if seed % 3 == 0 else 30 + random.normal(size=rows).cumsum()
        columns = {
            "y": np.where(random.random(rows) < 0.04 * (seed % 2), np.nan, y),
            "visits": random.normal(size=rows),
            "size": ord(name),
            "price": random.normal(size=rows),
            "promo": random.choice(["no", "yes"], rows),
        }
        parts.append(pd.DataFrame({"unique_id": name, "ds": times_on(clock, rows), **columns}))
    return pd.concat(parts)


def up_to(frame, rows, horizon):
    """Return the observed rows, with more than a horizon of future covariates after them."""
    part = frame[frame.index < rows + 2 * horizon].copy()
    part.loc[part.index >= rows, ["y", "visits"]] = np.nan
    return part


@settings(max_examples=15)
@given(
    model=st.sampled_from([name for name in CATALOGUE if name != "chronos"]),
    flags=some_settings(),
    clock=st.sampled_from(CLOCKS),
    rows=st.sampled_from([110, 60, 25, 6]),
    horizon=st.sampled_from([1, 2, 9]),
    series=st.integers(1, 2),
    seed=st.integers(0, 99),
)
def test_through_save_load_and_update(model, flags, clock, rows, horizon, series, seed):
    frame = panel_of(clock, rows + 30, series + 1, seed)
    known = frame[frame.unique_id.isin(list("ab"[:series]))]
    quick = {"hidden": 4, "trainer": {"max_epochs": 1}, "report": False, "jobs": 1}
    try:
        forecaster = Forecaster(model, horizon=horizon, **quick, **flags)
        first = forecaster.fit(up_to(known, rows, horizon)).predict()
    except InputError as error:
        assert "\n" not in str(error) and ";" in str(error)  # the cause, then the way out
        return
    with tempfile.TemporaryDirectory() as folder:
        forecaster.save(folder)
        forecaster = Forecaster.load(folder)
    pd.testing.assert_frame_equal(forecaster.predict(), first)
    later = forecaster.update(up_to(frame, rows + 10, horizon)).predict()
    assert len(later) == (series + 1) * horizon
    for forecast in (first, later):
        assert np.isfinite(forecast.iloc[:, 2:]).all(axis=None)
        assert (forecast.iloc[:, 3] <= forecast.forecast).all()
        assert (forecast.forecast <= forecast.iloc[:, 4]).all()
