"""Which weights are loaded, how, and what is read from their pipelines."""

import os
import socket
import subprocess
import sys
from select import select
from unittest.mock import Mock, patch

import numpy as np
import pytest
import torch

from tests.pretrained import (
    untrained_bolt,
    untrained_chronos_2,
    untrained_chronos_3,
    untrained_sampler,
)
from tests.simulate import frame_of, growing_season
from tsl import Forecaster, InputError
from tsl.models.pretrained import chronos, hub, weights
from tsl.pipeline.pipeline import Pipeline
from tsl.uncertainty.quantiles import PROBABILITIES

Y = growing_season()
FIRST, SECOND = "1" * 40, "2" * 40
PLAIN = {"order": 0, "horizon": 4, "floor": "none", "outliers": "keep", "calendar": False}


def forget():
    hub.source_of.cache_clear()
    weights.loaded.cache_clear()
    chronos.answers().clear()


def test_chronos_3_gives_the_librarys_quantiles_with_its_covariates(tmp_path):
    tiny = untrained_chronos_3(tmp_path)
    price = np.random.default_rng(0).normal(size=64)
    y = Y[:60]
    frame = frame_of(np.r_[y, [np.nan] * 4], "MS").assign(price=price)
    model = Forecaster("chronos", pretrained=tiny, future="price", **PLAIN).fit(frame)
    with patch.object(
        Pipeline, "prediction", autospec=True, side_effect=Pipeline.prediction
    ) as spy:
        ahead = model.predict(quantiles=[0.1, 0.9])
    _, flow = spy.call_args.args
    own = flow.backbone.point[0, :, None] + flow.backbone.offsets[0]

    pipeline = pytest.importorskip("chronos").BaseChronosPipeline.from_pretrained(tiny)
    task = {
        "target": y,
        "past_covariates": {"price": price[:60]},
        "future_covariates": {"price": price[60:]},
    }
    options = {"clip_nonnegative": False, "snap_integers": False}
    (expected,), _ = pipeline.predict_quantiles([task], 4, [0.1, 0.5, 0.9], **options)
    np.testing.assert_allclose(ahead.forecast, expected[0, :, 1], rtol=1e-3)
    np.testing.assert_allclose(own[:, np.isin(PROBABILITIES, [0.1, 0.5, 0.9])], expected[0], 1e-3)
    # At the first step, the untrained model promises over twice the errors that it has made.
    assert ahead["q0.9"][0] < expected[0, 0, 2]
    np.testing.assert_allclose(ahead["q0.9"][1:], expected[0, 1:, 2], rtol=0.02)
    other_plan = frame[60:].drop(columns="y").assign(price=9.0)
    assert not np.allclose(model.predict(plan=other_plan).forecast, ahead.forecast, rtol=1e-7)


def test_chronos_3_can_be_fine_tuned(tmp_path):
    flags = {"pretrained": untrained_chronos_3(tmp_path), "trainer": {"max_epochs": 1}}
    model = Forecaster("chronos", fine_tune=True, **flags, **PLAIN).fit(frame_of(Y, "MS"))
    assert np.isfinite(model.predict().forecast).all()


def test_a_model_that_samples_follows_the_seed_alone(tmp_path):
    tiny = untrained_sampler(tmp_path)

    def forecast(seed):
        chronos.answers().clear()
        model = Forecaster("chronos", pretrained=tiny, seed=seed, **PLAIN)
        return model.fit(frame_of(Y[:30], "MS")).predict().forecast.tolist()

    before = torch.get_rng_state()
    first = forecast(1)
    assert torch.equal(torch.get_rng_state(), before)
    torch.rand(3)
    assert forecast(1) == first != forecast(2)


@pytest.mark.parametrize(
    ("in_hardware", "trainer", "dtype"),
    [
        (True, {}, torch.bfloat16),
        (False, {}, torch.float32),
        (True, {"precision": "32-true"}, torch.float32),
    ],
)
def test_bf16_is_used_where_the_processor_has_it(
    tmp_path, monkeypatch, in_hardware, trainer, dtype
):
    flags = {"pretrained": untrained_chronos_2(tmp_path), **PLAIN}
    exact = Forecaster("chronos", **flags).fit(frame_of(Y, "MS")).predict().forecast
    forget()
    monkeypatch.setattr(weights, "LARGE", 0)
    monkeypatch.setattr(weights, "has_bf16", lambda place: in_hardware)
    fitted = Forecaster("chronos", trainer=trainer, **flags).fit(frame_of(Y, "MS"))
    assert fitted._fitted.predictor.pipeline.model.weights().pipeline.inner_model.dtype == dtype
    np.testing.assert_allclose(fitted.predict().forecast, exact, atol=0.1 * Y.std())


@pytest.fixture
def commits(tmp_path, monkeypatch):
    """A hub with one model, as a mapping from its revisions to their commits."""
    client = pytest.importorskip("huggingface_hub")
    untrained_bolt(tmp_path / FIRST)
    untrained_chronos_2(tmp_path / SECOND)
    known = {"main": FIRST, FIRST: FIRST, SECOND: SECOND}

    def model_info(repository, revision, timeout):
        if revision not in known:
            response = Mock(status_code=404, headers={})
            raise client.errors.RevisionNotFoundError("no such revision", response=response)

    def snapshot_download(repository, revision, allow_patterns):
        return str(tmp_path / known[revision])

    monkeypatch.setattr(client, "model_info", model_info)
    monkeypatch.setattr(client, "snapshot_download", snapshot_download)
    monkeypatch.setattr(client, "try_to_load_from_cache", lambda *_, **__: None)
    forget()
    return known


def test_a_run_fetches_the_commit_that_it_was_fitted_with(commits, tmp_path, caplog):
    model = Forecaster("chronos", pretrained="lab/model", report=False, **PLAIN)
    before = model.fit(frame_of(Y, "MS"), out=tmp_path / "run").predict().forecast
    commits["main"] = SECOND
    forget()
    np.testing.assert_allclose(Forecaster.load(tmp_path / "run").predict().forecast, before, 1e-6)
    assert "have changed" not in caplog.text

    del commits[FIRST]
    commits["main"] = "3" * 40
    untrained_bolt(tmp_path / commits["main"])
    forget()
    Forecaster.load(tmp_path / "run").predict()
    assert "have changed since the fit, from 111111111111 to 333333333333" in caplog.text


def test_a_name_may_have_a_revision(commits):
    assert hub.source_of(f"lab/model@{SECOND}").commit == SECOND
    with pytest.raises(InputError, match="Cannot load lab/model .no such revision"):
        hub.source_of("lab/model@v9")
    with pytest.raises(InputError, match="no such folder"):
        hub.source_of("./weights/of mine")


def test_a_silent_hub_is_asked_once(tmp_path):
    pytest.importorskip("huggingface_hub")
    code = "from tsl.models.pretrained.hub import source_of; source_of('lab/model')"
    with socket.create_server(("127.0.0.1", 0)) as server:  # which never answers
        address = f"http://127.0.0.1:{server.getsockname()[1]}"
        hub_here = {"HF_ENDPOINT": address, "HF_HOME": str(tmp_path), "HF_HUB_ETAG_TIMEOUT": "1"}
        environment = os.environ | hub_here | {"NO_PROXY": "*", "no_proxy": "*"}
        ended = subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, text=True
        )
        requests = []
        while select([server], [], [], 0)[0]:
            with server.accept()[0] as connection:
                requests.append(connection.recv(200))
    assert sum(b"lab/model" in request for request in requests) == 1
    assert "InputError: Cannot fetch lab/model from the Hugging Face hub" in ended.stderr
