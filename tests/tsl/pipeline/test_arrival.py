"""However rows arrive, they give the same forecasts, intervals and alarms."""

import copy
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.simulate import autoregressive, frame_of
from tsl import Forecaster
from tsl.autoregression.drift import KINDS
from tsl.pipeline.serving.receipt import Receipt
from tsl.runs.shards import in_shards

FITTED, NEW = 330, 42  # days
DAYS = pd.date_range("2020-01-01", periods=FITTED + NEW)
# With these series, and default settings otherwise.
CASES = {
    "default": (3, {}),
    "fast": (6, {"model": "auto", "preset": "fast", "horizon": 7}),
    "fast, skipping origins": (36, {"model": "auto", "preset": "fast", "horizon": 14}),
    "good": (3, {"model": "auto", "horizon": 7}),
    "online head": (6, {"model": "theta", "horizon": 3, "head": "online"}),
}


def sales(series):
    """Steady levels, walks and small counts, all with a week."""
    week = 1 + 0.3 * (DAYS.day_of_week > 4)
    random = np.random.default_rng(0)
    kinds = (
        lambda k: 100 * week + 3 * autoregressive([0.7], len(DAYS), k),
        lambda k: 200 * week + random.normal(size=len(DAYS)).cumsum(),
        lambda k: 1.0 * random.poisson(3 * week),
    )
    return np.array([kinds[k % 3](k) for k in range(series)])


def long(table):
    parts = (frame_of(y, unique_id=f"shop {k:02}") for k, y in enumerate(table))
    return pd.concat(parts, ignore_index=True)


def troubled(table, seed):
    """Return the new rows, with changes of level, typos, runs of zeros and gaps among them."""
    random = np.random.default_rng(seed)
    for y in table[:, FITTED:]:
        y[random.integers(5, 20) :] *= random.choice([1.12, 1.12, 3])
        y[random.integers(NEW)] *= 30
        y[random.integers(NEW) :][: random.integers(8)] = 0
        y[random.integers(NEW - 1, size=2)] = np.nan
    frame = long(table)
    return frame[frame.ds >= DAYS[FITTED]]


@cache
def fitted(case):
    series, flags = CASES[case]
    return Forecaster(**flags, report=False, jobs=1, budget=1e6).fit(
        long(sales(series)[:, :FITTED])
    )


def fed(forecaster, rows, cuts, folder=None):
    """Return the forecast after the rows have come in these parts, and the alarms on the way."""
    alarms = set()

    def listen(receipt, *_):
        alarms.update((n, e) for n, own in receipt.events.items() for e in own if e.kind in KINDS)

    for days in np.split(DAYS[FITTED:], sorted(cuts)):
        with patch.object(Receipt, "tell", listen):
            forecaster.update(rows[rows.ds.isin(days)])
        if folder:
            forecaster.save(folder, overwrite=True)
            forecaster = Forecaster.load(folder)
    return forecaster.predict(level=[50, 90], quantiles=[0.1]), alarms


def in_three_shards(forecaster):
    run = forecaster._fitted
    state = run.shards[0].state()
    shards = in_shards(state, [1, len(state) // 2, 0], run.settings.horizon)
    forecaster._run = replace(run, shards=shards)
    return forecaster


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=1)
@example(seed=1, cuts={9, 10, 30})
@given(seed=st.integers(0, 999), cuts=st.sets(st.integers(1, NEW - 1), min_size=1, max_size=4))
def test_at_once_one_by_one_through_a_folder_or_in_shards(case, seed, cuts, tmp_path_factory):
    rows = troubled(sales(CASES[case][0]), seed)

    def fresh():
        return copy.copy(fitted(case))

    expected, expected_alarms = fed(fresh(), rows, [])
    others = [
        fed(fresh(), rows, range(1, NEW)),
        fed(fresh(), rows, cuts, tmp_path_factory.mktemp("run")),
        fed(in_three_shards(fresh()), rows, cuts, tmp_path_factory.mktemp("shards")),
    ]
    for forecast, alarms in others:
        pd.testing.assert_frame_equal(forecast, expected, rtol=1e-5, atol=1e-5)
        assert alarms == expected_alarms
    assert expected_alarms or "skipping" in case


def test_that_case_does_skip_origins():
    assert fitted("fast, skipping origins")._fitted.predictor.pipeline.stride > 1
