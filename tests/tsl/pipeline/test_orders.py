"""The numbers that an order rests on: rare demand, lead times, and products without a history."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import nbinom

from experiments.benchmarks.orders import lead_time
from tests.simulate import QUICK, frame_of
from tsl import Forecaster, InputError
from tsl.models.tabular import trees
from tsl.models.tabular.model import Examples, Inputs
from tsl.uncertainty.counts import Counts

FAST = {"model": "auto", "preset": "fast", "jobs": 1}


@given(st.floats(0.01, 1), st.floats(0.01, 19), st.floats(1.01, 30))
def test_the_quantiles_and_moments_of_counts_are_scipys(chance, further, dispersion):
    counts = Counts(*np.array([[chance], [further], [dispersion]]))
    units = np.arange(3_000)
    masses = chance * nbinom.pmf(units - 1, further / (dispersion - 1), 1 / dispersion)
    masses[0] = 1 - chance
    wanted = np.array([0.1234, 0.5123, 0.9123, 0.9912])
    assert counts.quantiles(wanted)[0].tolist() == masses.cumsum().searchsorted(wanted).tolist()
    assert counts.draws(wanted[None], 400).tolist() == counts.quantiles(wanted).tolist()
    assert counts.mean[0] == pytest.approx(masses @ units)
    assert counts.variance[0] == pytest.approx(masses @ (units - masses @ units) ** 2)


def test_lead_time_quantiles_of_rare_demand_are_near_the_true_ones():
    scores = lead_time("small lots", "MS", "fast", series=100)
    assert scores.pop("whole, and agree with the rows")
    assert max(scores.values()) < 1.05


@pytest.fixture(scope="module")
def parts():
    random = np.random.default_rng(0)
    demand = [random.poisson(4, 60) * (random.random(60) < p) for p in np.linspace(0, 0.7, 20)]
    frames = (frame_of(1.0 * y, "MS", unique_id=f"p{k:02}") for k, y in enumerate(demand))
    return Forecaster("croston", horizon=6).fit(pd.concat(frames))


def test_rows_paths_and_totals_of_rare_demand_are_one_distribution(parts):
    rows = parts.predict(quantiles=[0.9, 0.99])
    paths = parts.sample(4_000).groupby(["unique_id", "ds"]).y
    assert np.allclose(paths.mean(), rows.forecast, atol=0.2)
    assert np.allclose(paths.quantile(0.9), rows["q0.9"], atol=1)
    assert parts.predict(by="all", over="horizon").forecast.item() == pytest.approx(
        rows.forecast.sum()
    )
    never_sold = parts.predict(over=6, quantiles=[0.99]).iloc[0]
    assert never_sold["q0.99"] >= 1


def test_a_lead_time_is_the_first_steps(parts, command, tmp_path):
    first_three = parts.predict().groupby("unique_id").head(3).groupby("unique_id").forecast.sum()
    assert np.allclose(parts.predict(over=3).forecast, first_three)
    parts.save(tmp_path / "run")
    command("forecast", tmp_path / "run", "--over", 3, "--out", tmp_path / "orders.csv")
    assert np.allclose(pd.read_csv(tmp_path / "orders.csv").forecast, first_three, rtol=1e-4)
    for steps in (0, 7, 2.5, True):
        with pytest.raises(InputError, match="horizon of 6"):
            parts.predict(over=steps)
    with pytest.raises(InputError, match="too few"):
        parts.predict(over=3, plan=parts.blank_plan()[:2])


def test_a_shops_nights_are_no_rare_demand():
    hours = np.arange(24 * 40) % 24
    y = np.random.default_rng(0).poisson(60 * ((hours > 7) & (hours < 20)))
    forecast = Forecaster("linear", horizon=24).fit(frame_of(1.0 * y, "h")).predict()
    assert forecast.forecast[:7].max() < 5
    assert forecast.forecast[9:19].between(52, 68).all()


def test_the_guard_covers_the_intervals():
    y = 100.5 + np.random.default_rng(0).normal(size=100)
    forecaster = Forecaster("naive", horizon=3).fit(frame_of(y))
    run = forecaster._fitted
    pipeline = run.predictor.pipeline
    calibration = pipeline.uncertainty.calibration
    wild = replace(calibration, shape=1e11 * calibration.shape)
    uncertainty = replace(pipeline.uncertainty, calibration=wild)
    predictor = replace(run.predictor, pipeline=replace(pipeline, uncertainty=uncertainty))
    forecaster._run = replace(run, predictor=predictor)
    assert forecaster.predict(quantiles=[0.99])[["hi-90", "q0.99"]].max().max() < 250


def test_errors_that_mostly_vanish_give_the_trees_no_absurd_quantiles():
    random = np.random.default_rng(0)
    columns = random.random((4_000, 3)).astype(np.float32)
    in_season = columns[:, 0] > 0.9
    residuals = random.normal(size=4_000) * np.where(in_season, 3, 1e-3)
    inputs = Inputs(columns, columns[:, :0])
    learner = trees.learn(Examples(inputs, residuals, np.ones(4_000), 1.0), seed=0, effort=0.15)
    assert np.abs(learner.quantiles(inputs)).max() < 30


def true_sales(kind, size, months, offer=0):
    season = 1 + (0.5 if kind == "ice" else -0.5) * np.sin(months.month.to_numpy() * np.pi / 6)
    return {"ice": 100, "soup": 30}[kind] * 1.5**size * season * (1 + 0.5 * offer)


@pytest.fixture(scope="module")
def shelf():
    random = np.random.default_rng(0)
    months = pd.date_range("2019", periods=60, freq="MS")
    frames = []
    for number in range(20):
        kind, size = ("ice", "soup")[number % 2], random.uniform(0, 3)
        offer = 1.0 * (random.random(60) < 0.2)
        y = true_sales(kind, size, months, offer) * (1 + 0.03 * random.normal(size=60))
        columns = {"unique_id": f"p{number}", "kind": kind, "size": size, "offer": offer}
        frames.append(pd.DataFrame({"ds": months, "y": y, **columns}))
    return Forecaster(**FAST, horizon=6, static="kind,size", future="offer").fit(pd.concat(frames))


def plan_for(name, kind, size):
    months = pd.date_range("2024", periods=6, freq="MS")
    offer = np.array([0, 0, 1, 0, 0, 0])
    plan = pd.DataFrame(
        {"unique_id": name, "ds": months, "kind": kind, "size": size, "offer": offer}
    )
    return plan, true_sales(kind, size, months, offer)


@pytest.mark.parametrize("kind, size", [("ice", 0.5), ("soup", 2.5)])
def test_a_new_product_gets_the_level_season_and_effects_of_its_like(shelf, kind, size):
    plan, truth = plan_for("new", kind, size)
    forecast = shelf.predict(plan=plan)
    assert np.abs(forecast.forecast / truth - 1).mean() < 0.08
    assert ((forecast["lo-90"] < truth) & (truth < forecast["hi-90"])).sum() >= 5
    assert shelf.explain(plan=plan).offer[2] == pytest.approx(truth[2] / 3, rel=0.25)
    assert len(shelf.blank_plan().unique_id.unique()) == 20


def test_a_new_product_counts_in_totals_and_paths_and_a_bare_id_is_refused(shelf):
    new, _ = plan_for("new", "soup", 1.0)
    plan = pd.concat([shelf.blank_plan().assign(offer=0), new])
    rows = shelf.predict(plan=plan)
    soups = rows[rows.unique_id.isin(["new", *(f"p{k}" for k in range(1, 20, 2))])]
    totals = shelf.predict(plan=plan, by="kind", over=6).set_index("kind").forecast
    assert totals["soup"] == pytest.approx(soups.forecast.sum(), rel=0.01)
    assert shelf.sample(3, plan=new).unique_id.eq("new").sum() == 18
    with pytest.raises(InputError, match=r"static columns in the plan \(kind, size\)"):
        shelf.predict(plan=new.drop(columns=["kind", "size"]))


@pytest.mark.parametrize("model", ["holt-winters", "itransformer"])
def test_a_model_that_knows_its_series_by_name_forecasts_a_new_one(model):
    months = pd.date_range("2021", periods=36, freq="MS")
    columns = ({"unique_id": k, "kind": k, "y": true_sales(k, 0, months)} for k in ("ice", "soup"))
    history = pd.concat(pd.DataFrame({"ds": months, **own}) for own in columns)
    forecaster = Forecaster(model, **QUICK, horizon=6, static="kind").fit(history)
    new = forecaster.predict(plan=plan_for("new", "soup", 0)[0]).forecast
    assert np.allclose(new, forecaster.predict().forecast[6:], rtol=0.1)


def test_a_series_that_came_with_an_update_borrows_from_its_own_kind(shelf, tmp_path):
    shelf.save(tmp_path)
    months = pd.date_range("2023-10", periods=3, freq="MS")
    history = pd.DataFrame({"unique_id": "young", "ds": months, "kind": "soup", "size": 1.0})
    history = history.assign(offer=0, y=2 * true_sales("soup", 1.0, months))
    plan, truth = plan_for("young", "soup", 1.0)
    forecast = Forecaster.load(tmp_path).update(history).predict(plan=plan).forecast
    assert np.allclose(forecast, 2 * truth, rtol=0.12)
