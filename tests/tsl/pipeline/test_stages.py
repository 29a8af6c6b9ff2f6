"""Each stage alone, against a case that can be worked out by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri

from datamodules.numerics.stacked import Ragged
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from tests.simulate import autoregressive, frame_of, stored
from tsl import Forecaster
from tsl.autoregression.head import ErrorHead
from tsl.models.interface import Request
from tsl.pipeline.stages.backbone import guarded
from tsl.pipeline.stages.cleaning import Cleaning
from tsl.pipeline.stages.flow import Flow
from tsl.pipeline.stages.heads import FixedHead, FixedState
from tsl.pipeline.stages.uncertainty import Uncertainty
from tsl.runs.codec import encode
from tsl.uncertainty.barriers import Barriers
from tsl.uncertainty.calibration import TRAINED
from tsl.uncertainty.distribution import ends_of
from tsl.uncertainty.forecast import Forecast, HeldOut
from tsl.uncertainty.limits import Extents, Limits, holding


def rows_of(y, horizon=1):
    return Rows.of([Series.of_values(y, horizon)])


def zeros_from(first, rows):
    origins = rows.origins_from(first)
    return Forecast(origins, np.zeros((len(origins.values), rows.horizon)))


def test_cleaning_hides_a_typo_from_the_model_and_from_the_extent():
    y = 100 + autoregressive([0.5], 80)
    y[40] *= 100
    flow, state = Cleaning(peaks=()).start(Flow.of(rows_of(y)))
    assert np.flatnonzero(np.isnan(flow.rows.y)).tolist() == [40]
    assert flow.events == {"y": ((40, "outlier", None),)}
    assert state.extents.high == np.delete(y, 40).max()


def test_the_guard_replaces_only_the_origins_that_are_unsafe():
    flow, _ = Cleaning().start(Flow.of(rows_of([1, 2, 3], horizon=2)))
    points = np.array([[1, 1], [np.inf, 1], [2, 1e9], [3.5, 4]])
    flow = guarded(replace(flow, forecast=Forecast(flow.rows.origins_from(0), points)))
    assert flow.forecast.point.tolist() == [[1, 1], [1, 1], [2, 2], [3.5, 4]]
    assert flow.unsafe == {"y"}


def test_the_fixed_head_by_hand():
    rows = rows_of([2, 4])
    state = FixedState(alpha=np.array([[[0.5, 0.25]]]), errors=np.array([[0.0, 8]]))
    flow = Flow.after_model(rows, zeros_from(0, rows))
    flow, after = FixedHead(ErrorHead(2, {})).advance(flow, state)
    assert flow.forecast.point[:, 0].tolist() == [4, 1 + 2, 2 + 0.5]
    assert after.errors.tolist() == [[2, 4]]


@pytest.mark.parametrize("level", [80, 95])
def test_intervals_reach_the_width_of_normal_errors(level):
    y = np.random.default_rng(0).normal(size=9000)
    history, later = rows_of(y[:3000]), rows_of(y[3000:])
    held = HeldOut(history, zeros_from(100, history), np.array([100]))
    stage, state = Uncertainty.fitted(
        Cleaning().start(Flow.of(history))[0], held, 1, (level,), TRAINED
    )
    flow = replace(Cleaning().start(Flow.of(later))[0], forecast=zeros_from(0, later))
    below, above = stage.advance(flow, state)[0].spread.at(ndtri(ends_of([level])))[:-1, 0].T
    assert np.mean((below <= y[3000:]) & (y[3000:] <= above)) == pytest.approx(
        level / 100, abs=0.01
    )
    assert np.median(above) == pytest.approx({80: 1.28, 95: 1.96}[level], rel=0.08)


def test_counts_get_whole_bounds_above_zero():
    extents = Extents.start(1).along(rows_of([0, 3]).values).take(np.array([2]))
    support = Limits("auto").support(extents, Barriers.none(1), 1)
    ends = support.clipped(support.rounded(0.4 + np.array([[[-1.3, 1.3]]])))
    assert holding(ends.T, np.full((1, 1), 0.4), support.is_whole).ravel().tolist() == [0, 2]
    assert holding(ends.T, np.full((1, 1), 2.2), support.is_whole).ravel().tolist() == [0, 3]


def test_a_fit_to_counts_has_their_whole_quantiles():
    y = 1.0 * np.random.default_rng(0).poisson(2, 300)
    bounds = Forecaster("ses").fit(frame_of(y)).predict()[["lo-90", "hi-90"]]
    assert bounds.iloc[0].tolist() in ([0, 4], [0, 5])


def test_predicting_changes_nothing():
    model = Forecaster("ses", horizon=3, head="online").fit(frame_of(autoregressive([0.8], 200)))
    before = stored(model)
    assert model.predict().equals(model.predict())
    assert stored(model) == before


@pytest.fixture(
    scope="module", params=["theta", "linear", "regression", "nbeats", "gru", "stack", "trees"]
)
def fitted_model(request):
    flags = {"horizon": 2, "members": "ses,ets", "trainer": {"max_epochs": 1}, "calendar": False}
    forecaster = Forecaster(request.param, **flags).fit(frame_of(autoregressive([0.8], 120)))
    return forecaster._fitted.predictor.pipeline.model


@given(origins=st.sets(st.integers(1, 120)))
def test_a_model_gives_the_same_forecast_at_an_origin_whichever_are_asked(fitted_model, origins):
    rows = rows_of(autoregressive([0.8], 120), 2)
    origins = np.array(sorted(origins), int)
    start = fitted_model.start(rows)
    every, state = fitted_model.run(rows, start, Request(rows.origins_from(0)))
    some, same_state = fitted_model.run(rows, start, Request(Ragged.of([origins])))
    np.testing.assert_allclose(some.point, every.point[origins], atol=1e-5)
    assert encode(state) == encode(same_state)
