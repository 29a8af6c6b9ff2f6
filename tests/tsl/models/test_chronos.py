import numpy as np
import pytest
import torch
from scipy.stats import norm

from tests.pretrained import untrained_bolt
from tests.simulate import autoregressive, frame_of, growing_season
from tsl import Forecaster, InputError
from tsl.models.pretrained import chronos, weights

Y = growing_season()


def test_published_weights_without_a_head_give_the_librarys_median(published_chronos):
    from chronos import BaseChronosPipeline

    pipeline = BaseChronosPipeline.from_pretrained(published_chronos)
    expected = pipeline.predict_quantiles([torch.tensor(Y).float()], 12, [0.5])[0].flatten()
    model = Forecaster("chronos", pretrained=published_chronos, horizon=12, order=0)
    np.testing.assert_allclose(model.fit(frame_of(Y, "MS")).predict().forecast, expected, rtol=1e-5)


class LastValue:
    """Stands in for Chronos-2, and keeps what it was asked."""

    quantiles = (0.01, 0.5, 0.99)
    model_context_length = 8_192
    inner_model = torch.zeros(1)  # for its dtype

    def __init__(self, monkeypatch, revision):
        self.tasks = []
        monkeypatch.setattr(chronos, "weights_of", lambda *_: weights.Weights(self, revision))

    def predict(self, cross_learning):
        raise AssertionError("only its signature is read")

    def predict_quantiles(self, tasks, horizon, probabilities):
        self.tasks += tasks
        last = torch.tensor(tasks[0]["target"][:, -1, None, None]).nan_to_num()
        return [last + 0.1 * torch.tensor(norm.ppf(probabilities)).expand(horizon, -1)], None


def test_no_context_is_forecast_twice(monkeypatch):
    model = LastValue(monkeypatch, "twice")
    ahead = Forecaster("chronos", horizon=2, order=0).fit(frame_of(Y)).predict()
    assert ahead.forecast.tolist() == pytest.approx([Y[-1]] * 2)
    lengths = [task["target"].shape[1] for task in model.tasks]
    assert len(lengths) == len(set(lengths)) > 25


def test_related_series_come_together_with_their_covariates(monkeypatch, shops):
    model = LastValue(monkeypatch, "covariates")
    shops.loc[shops.ds == shops.ds.max(), ["y", "visits"]] = np.nan
    Forecaster("chronos", past="visits", future="promo", order=0).fit(shops).predict()
    task = model.tasks[-1]
    assert task["target"].shape == (2, 149)
    assert (len(task["past_covariates"]), len(task["future_covariates"])) == (4, 2)
    visits = shops.visits[:149]
    assert max(np.corrcoef(visits, x)[0, 1] for x in task["past_covariates"].values()) > 0.9999


def test_a_long_backtest_is_scored_at_a_few_origins(monkeypatch):
    model = LastValue(monkeypatch, "long")
    fitted = Forecaster("chronos", horizon=24).fit(frame_of(autoregressive([0.9], 20_000), "h"))
    assert 5 < fitted.predictions.cutoff.nunique() < 30
    assert len(model.tasks) < 60
    assert "one origin in" in " ".join(fitted.metrics["notes"])
    own, naive = (fitted.metrics[name]["mse"] for name in ("backbone", "naive"))
    assert own == pytest.approx(naive, rel=1e-4)


def test_changed_weights_are_told(monkeypatch, tmp_path, caplog):
    LastValue(monkeypatch, "first")
    Forecaster("chronos", report=False).fit(frame_of(Y), out=tmp_path)
    LastValue(monkeypatch, "second")
    Forecaster.load(tmp_path).predict()
    assert "have changed since the fit, from first to second" in caplog.text


def test_a_high_level_costs_no_accuracy(published_chronos):
    low, high = (
        Forecaster("chronos", pretrained=published_chronos, order=0).fit(frame_of(Y + level))
        for level in (0, 1e9)
    )
    assert high.metrics["test"]["mse"] == pytest.approx(low.metrics["test"]["mse"], rel=1e-3)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_an_absent_accelerator_is_refused():
    with pytest.raises(InputError, match="accelerator gpu is not available"):
        Forecaster("chronos", trainer={"accelerator": "gpu"}).fit(frame_of(Y))


def test_weights_from_a_folder_give_the_librarys_median(tmp_path):
    tiny = untrained_bolt(tmp_path / "tiny")
    pipeline = pytest.importorskip("chronos").BaseChronosPipeline.from_pretrained(tiny)
    expected = pipeline.predict_quantiles([torch.tensor(Y).float()], 4, [0.5])[0].flatten()
    flags = {"pretrained": tiny, "horizon": 4, "floor": "none"}
    Forecaster("chronos", order=0, **flags).fit(frame_of(Y, "MS")).save(tmp_path / "run")
    np.testing.assert_allclose(
        Forecaster.load(tmp_path / "run").predict().forecast, expected, rtol=1e-5
    )
    with pytest.raises(InputError, match="--pretrained"):
        Forecaster("chronos", pretrained=str(tmp_path / "run")).fit(frame_of(Y, "MS"))
    (tmp_path / "tiny" / "model.safetensors").write_bytes(b"cut off")
    weights.loaded.cache_clear()
    with pytest.raises(InputError, match="Cannot load"):
        Forecaster.load(tmp_path / "run").predict()
