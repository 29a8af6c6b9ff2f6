"""Forecasting the rows of a plan, and covariates that are blank, new or constant."""

import numpy as np
import pandas as pd
import pytest

from tests.simulate import frame_of, stored
from tsl import Forecaster, InputError

DAYS = np.arange(330)
KINDS = np.random.default_rng(0).choice(["plain", "offer", "fair"], len(DAYS))
EFFECTS = pd.Series(KINDS).map({"plain": 0, "offer": 10, "fair": 50})
FRAME = frame_of(100 + 9 * (DAYS % 7) + EFFECTS + np.sin(DAYS**2), kind=KINDS)
PLAN = FRAME.drop(columns="y")


@pytest.fixture(scope="module")
def fitted():
    return Forecaster("linear", horizon=7, future="kind").fit(FRAME[:300])


@pytest.mark.parametrize("rows", [(300, 307), (302, 305), (305, 312), (320, 323)])
def test_a_plan_is_forecast_on_its_own_dates_and_changes_nothing(fitted, rows):
    before, truth = stored(fitted), FRAME[slice(*rows)]
    ahead = fitted.predict(plan=PLAN[slice(*rows)])
    assert list(ahead.ds) == list(truth.ds)
    np.testing.assert_allclose(ahead.forecast, truth.y, atol=3)
    assert stored(fitted) == before


def test_a_plan_equals_an_update_with_empty_targets(fitted, tmp_path, command):
    fitted.save(tmp_path / "run")
    PLAN[300:307].to_csv(tmp_path / "plan.csv", index=False)
    flags = ["--plan", tmp_path / "plan.csv", "--quantiles", "0.1,0.9", "--out", tmp_path / "f.csv"]
    assert command("forecast", tmp_path / "run", *flags)[0] == 0
    updated = Forecaster.load(tmp_path / "run").update(PLAN[300:307].assign(y=np.nan))
    expected = updated.predict(quantiles=[0.1, 0.9]).iloc[:, 2:]
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "f.csv").iloc[:, 2:], expected)


def test_a_plan_needs_only_times_where_there_are_no_covariates():
    history = FRAME[["ds", "y"]][:300].copy()
    history.loc[297:, "y"] = np.nan
    ahead = Forecaster("theta", horizon=3).fit(history).predict(plan=FRAME[["ds"]][300:303])
    assert list(ahead.ds) == list(FRAME.ds[300:303])


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (PLAN[298:302], "known up to 2020-10-26"),
        (PLAN[300:310], "spans 10 steps"),
        (PLAN[300:303].assign(unique_id="other"), 'no series "other"'),
        (PLAN[300:303][["ds"]], "lacks the future covariates kind"),
    ],
)
def test_a_bad_plan_is_refused(fitted, plan, message):
    with pytest.raises(InputError, match=message):
        fitted.predict(plan=plan)


def test_a_blank_covariate_is_borne_with_a_note(caplog):
    frame = FRAME[:307].assign(y=FRAME.y[:300])
    frame.loc[303, "kind"] = None
    ahead = Forecaster("linear", horizon=7, future="kind").fit(frame).predict()
    assert "1 step(s) of y have a blank" in caplog.text
    np.testing.assert_allclose(ahead.forecast.drop(3), FRAME.y[300:307].drop(303), atol=3)


def test_a_label_never_seen_counts_as_an_average_one(fitted, caplog):
    ahead = fitted.predict(plan=PLAN[300:307].assign(kind="parade"))
    assert "not learnt from (parade)" in caplog.text
    expected = (FRAME.y - EFFECTS)[300:307] + EFFECTS[:300].mean()
    np.testing.assert_allclose(ahead.forecast, expected, atol=3)


def shop(number, rows):
    """Offers raise the sales of a city shop, and lower those of a village shop."""
    random, city = np.random.default_rng(number), number % 2
    offer = 1.0 * (random.random(rows) < 0.3)
    y = 100 + (20 if city else -20) * offer + random.normal(size=rows)
    place = "city" if city else "village"
    return frame_of(y, unique_id=f"s{number}", offer=offer, place=place)


@pytest.mark.parametrize("model", ["trees", "quantile-net"])
def test_an_attribute_tells_how_a_new_series_responds(model):
    frame = pd.concat([shop(number, 150) for number in range(30)])
    forecaster = Forecaster(model, future="offer", static="place", split="0.8,0.2").fit(frame)
    newcomers = pd.concat([shop(100, 40), shop(101, 40)])
    plan = pd.DataFrame(
        {"unique_id": ["s100", "s101"], "ds": pd.Timestamp("2020-02-10"), "offer": 1}
    )
    village, city = forecaster.update(newcomers).predict(plan=plan).forecast
    assert (village, city) == (pytest.approx(80, abs=7), pytest.approx(120, abs=7))


def test_networks_are_given_the_attributes_and_a_changing_one_is_refused(shops):
    quick = {"trainer": {"max_epochs": 1}, "order": 0}
    shops["size"] = np.where(shops.unique_id == "b", 1, 2)
    plain, told = (
        Forecaster("gru", static=static, **quick).fit(shops) for static in (None, "size")
    )
    widths = [fit._fitted.predictor.pipeline.model.sizes.features for fit in (plain, told)]
    assert widths[1] == widths[0] + 1
    with pytest.raises(InputError, match='"visits" changes within the series'):
        Forecaster("trees", static="visits").fit(shops)
