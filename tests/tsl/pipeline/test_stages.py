"""Each stage alone, against a case that can be worked out by hand."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datamodules.series.series import Series
from tests.simulate import autoregressive, frame_of
from tsl import Forecaster
from tsl.autoregression.head import ErrorHead
from tsl.models.interface import Request
from tsl.pipeline.pipeline import Cleaning
from tsl.pipeline.stages import Guard, fixed_correction
from tsl.runs.codec import encode
from tsl.uncertainty.calibration import HeldOut, calibrate
from tsl.uncertainty.conformal import Issued
from tsl.uncertainty.limits import Extent, Limits


def test_cleaning_hides_a_typo_from_the_model_and_from_the_extent():
    y = 100 + autoregressive([0.5], 80)
    y[40] *= 100
    rows = Cleaning(peaks=()).applied(Series.of_values(y))
    assert np.flatnonzero(np.isnan(rows.series.y)).tolist() == [40]
    assert rows.clean.events == ((40, "outlier", None),)
    assert rows.extents.latest().high == np.delete(y, 40).max()


def test_the_guard_replaces_only_the_origins_that_are_unsafe():
    rows, guard = Cleaning().applied(Series.of_values([1, 2, 3], horizon=2)), Guard()
    points = np.array([[1, 1], [np.inf, 1], [2, 1e9], [3.5, 4]])
    assert guard.checked(rows, points, np.arange(4)).tolist() == [[1, 1], [1, 1], [2, 2], [3.5, 4]]
    assert guard.replaced == {"y"}


def test_the_fixed_head_by_hand():
    head = ErrorHead(2, {"y": np.array([[0.5, 0.25]])})
    corrected = fixed_correction(head, Series.of_values([2, 4]), np.zeros((3, 1)), np.array([0, 8]))
    assert corrected.points[:, 0].tolist() == [4, 1 + 2, 2 + 0.5]
    assert corrected.errors.tolist() == [2, 4]


@pytest.mark.parametrize("level", [80, 95])
def test_intervals_reach_the_width_of_normal_errors(level):
    y = np.random.default_rng(0).normal(size=9000)
    held = HeldOut(Series.of_values(y[:3000]), np.zeros((2901, 1)))
    calibration, (state,) = calibrate([held], 1, (level,), 1)
    ((widths, _),) = calibration.follow([Issued(state, np.zeros((6001, 1)), y[3000:])])
    below, above = widths[..., 0, 0]
    assert np.mean((-below <= y[3000:]) & (y[3000:] <= above)) == pytest.approx(
        level / 100, abs=0.01
    )
    assert np.median(above) == pytest.approx({80: 1.28, 95: 1.96}[level], rel=0.08)


def test_counts_get_whole_bounds_above_zero():
    extents = Extent().along(np.array([0.0, 3.0]))
    bounds = Limits("auto").bounds(np.full((3, 1), 0.4), np.full((2, 3, 1, 1), 1.3), extents)
    assert bounds[:, -1].ravel().tolist() == [0, 2]


def test_predicting_changes_nothing():
    model = Forecaster("ses", horizon=3, head="online").fit(frame_of(autoregressive([0.8], 200)))
    before = encode(model._fitted.predictor)
    assert model.predict().equals(model.predict())
    assert encode(model._fitted.predictor) == before


@pytest.fixture(
    scope="module", params=["theta", "linear", "regression", "nbeats", "gru", "stack", "trees"]
)
def fitted_model(request):
    flags = {"horizon": 2, "members": "ses,ets", "trainer": {"max_epochs": 1}, "calendar": False}
    forecaster = Forecaster(request.param, **flags).fit(frame_of(autoregressive([0.8], 120)))
    return forecaster._fitted.predictor.pipeline.model


@given(origins=st.sets(st.integers(1, 120)))
def test_a_model_gives_the_same_forecast_at_an_origin_whichever_are_asked(fitted_model, origins):
    panel, origins = (
        [Series.of_values(autoregressive([0.8], 120), 2)],
        np.array(sorted(origins), int),
    )
    ((every, state),) = fitted_model.run(panel, [None], Request())
    ((some, same_state),) = fitted_model.run(panel, [None], Request({"y": origins}))
    np.testing.assert_allclose(some.point, every.point[origins], atol=1e-5)
    assert encode(state) == encode(same_state)
