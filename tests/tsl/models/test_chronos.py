import numpy as np
import pytest
import torch

from tests.simulate import frame_of, growing_season
from tsl import Forecaster, InputError
from tsl.models import chronos

Y = growing_season()


def test_published_weights_without_a_head_give_the_librarys_median(published_chronos):
    from chronos import BaseChronosPipeline

    pipeline = BaseChronosPipeline.from_pretrained(published_chronos)
    expected = pipeline.predict_quantiles([torch.tensor(Y).float()], 12, [0.5])[0].flatten()
    model = Forecaster("chronos", pretrained=published_chronos, horizon=12, order=0)
    np.testing.assert_allclose(model.fit(frame_of(Y, "MS")).predict().forecast, expected, rtol=1e-5)


def test_no_context_is_forecast_twice(monkeypatch):
    asked = []

    class LastValue:
        def predict_quantiles(self, contexts, prediction_length, quantile_levels):
            asked.extend(map(len, contexts))
            return [context[-1].repeat(prediction_length) for context in contexts], None

    monkeypatch.setattr(chronos, "pipeline_of", lambda _: LastValue())
    model = Forecaster("chronos", pretrained="last-value", horizon=2, order=0).fit(frame_of(Y))
    assert model.predict().forecast.tolist() == pytest.approx([Y[-1]] * 2)
    assert len(asked) == len(set(asked)) > 25


def test_weights_from_a_folder_give_the_librarys_median(tmp_path):
    bolt = pytest.importorskip("chronos.chronos_bolt")
    from transformers import T5Config

    config = T5Config(
        d_model=16,
        d_ff=16,
        d_kv=8,
        num_layers=1,
        num_heads=2,
        vocab_size=2,
        decoder_start_token_id=0,
    )
    config.chronos_pipeline_class = "ChronosBoltPipeline"
    config.chronos_config = {
        "context_length": 64,
        "prediction_length": 8,
        "input_patch_size": 8,
        "input_patch_stride": 8,
        "quantiles": [0.1, 0.5, 0.9],
        "use_reg_token": True,
    }
    torch.manual_seed(0)
    bolt.ChronosBoltModelForForecasting(config).save_pretrained(tmp_path / "tiny")
    pipeline = bolt.ChronosBoltPipeline.from_pretrained(tmp_path / "tiny")
    expected = pipeline.predict_quantiles([torch.tensor(Y).float()], 4, [0.5])[0].flatten()
    flags = {"pretrained": str(tmp_path / "tiny"), "horizon": 4, "floor": "none"}
    Forecaster("chronos", order=0, **flags).fit(frame_of(Y, "MS")).save(tmp_path / "run")
    np.testing.assert_allclose(
        Forecaster.load(tmp_path / "run").predict().forecast, expected, rtol=1e-5
    )
    with pytest.raises(InputError, match="--pretrained"):
        Forecaster("chronos", pretrained=str(tmp_path / "run")).fit(frame_of(Y, "MS"))
