"""The guide's file, from Python and the command line."""

import hashlib
import json
import platform
import sys

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import CSVLogger
from torch import nn

from datamodules import SeriesDataModule
from tests.simulate import QUICK, autoregressive, frame_of, panel_with_moves, stored
from tsl import ErrorCorrected, Forecaster, Head, InputError, Windowed, cross_validate
from tsl.backbones import BACKBONES, JOINT_BACKBONES, WINDOW_BACKBONES

BRIEF = {"trainer": {"max_epochs": 2}, "report": False}
OWN = {"model": "mine.py:gated", "head": "mine.py:RecentBias"}
OWN_TRAINING = {"loss": "mine.py:huber", "optimizer": "mine.py:nadam"}


def flags_of(settings):
    return [word for name, value in settings.items() for word in (f"--{name}", value)]


def flat(features, outputs):
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(outputs))


def test_a_stored_run_imports_nothing_until_it_is_given_its_code_again(guide, shops, command):
    shops.to_csv("shops.csv", index=False)
    brief = ["--data", "shops.csv", "--trainer.max_epochs", 2, "--report", "false"]
    own = flags_of(OWN | OWN_TRAINING)
    assert command("train", *brief, *own, "--model_args", "{width: 3}", "--out", "run")[0] == 0
    config = yaml.safe_load((guide / "run/config.yaml").read_text())
    assert (config["model"], config["model_args"]) == (f"{guide}/mine.py:gated", {"width": 3})
    assert command("train", "--config", "run/config.yaml", "--out", "again")[0] == 0
    assert pd.read_csv("again/forecast.csv").equals(pd.read_csv("run/forecast.csv"))

    as_trained = (guide / "mine.py").read_bytes()
    with (guide / "mine.py").open("a") as file:
        file.write("open('imported', 'w').close()\n")
    for refused in (["forecast", "run"], ["train", "--out", "run", "--resume"]):
        code, _, error = command(*refused)
        assert (code, error.count("\n"), "imports no code" in error) == (2, 1, True)
    with pytest.raises(InputError, match="imports no code"):
        ErrorCorrected.load_from_checkpoint("run/checkpoints/best.ckpt")
    assert "mean_share" in Forecaster.load("run").metrics["head_diagnostics"]
    assert not (guide / "imported").exists()

    assert "--head" in command("forecast", "run", "--model", OWN["model"])[2]
    assert command("forecast", "run", *flags_of(OWN), "--out", "ahead.csv")[0] == 0
    assert pd.read_csv("ahead.csv").equals(pd.read_csv("run/forecast.csv"))
    refit = ["forecast", "run", "--data", "shops.csv", "--refit"]
    assert "--loss" in command(*refit, *flags_of(OWN))[2]
    assert command(*refit, *own)[0] == 0
    (guide / "mine.py").write_bytes(as_trained)
    assert command("train", "--out", "run", "--resume", *own)[0] == 0


def test_a_module_from_python_is_not_recorded_as_an_lstm(shops, tmp_path, command):
    shops.to_csv(tmp_path / "shops.csv", index=False)
    Forecaster(nn.LazyLinear(1), **BRIEF).fit(tmp_path / "shops.csv", out=tmp_path / "run")
    config = tmp_path / "run/config.yaml"
    assert yaml.safe_load(config.read_text())["model"] == "<LazyLinear from Python>"
    code, _, error = command("train", "--config", config, "--out", tmp_path / "again")
    assert (code, "your own module" in error, (tmp_path / "again").exists()) == (2, True, False)


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("shared_by_a_function", [False, True])
def test_a_module_is_trained_as_a_copy(shops, shared_by_a_function):
    module = nn.utils.weight_norm(nn.Linear(SeriesDataModule(shops).features, 1))
    before = {name: value.clone() for name, value in module.state_dict().items()}
    given = (lambda features, outputs: module) if shared_by_a_function else module
    first = Forecaster(given, **BRIEF).fit(shops)
    ahead, state = first.predict(), stored(first)
    assert Forecaster(given, **BRIEF).fit(shops).predictions.equals(first.predictions)
    Forecaster(given, lr=0.1, **BRIEF).fit(shops)
    assert (first.predict().equals(ahead), stored(first) == state) == (True, True)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


def test_a_loss_and_an_optimiser_of_ones_own_are_the_ones_that_train(shops):
    def fitted(**flags):
        return Forecaster("mlp", weight_decay=0.0, **QUICK, **flags).fit(shops).predictions.forecast

    built_in = fitted(loss="absolute", optimizer="momentum", lr=0.05)
    own = fitted(
        loss=lambda forecast, target: (forecast - target).abs() * target / target,  # 0/0 if masked
        optimizer=lambda parameters: torch.optim.SGD(parameters, 0.05, momentum=0.9),
    )
    np.testing.assert_allclose(own, built_in, rtol=1e-4)
    assert not np.allclose(fitted(optimizer="momentum", lr=0.05), built_in, rtol=1e-4)


class Wrong(Head):
    def __init__(self, parameters):
        self.found = parameters

    def fit(self, past, errors):
        return self.found

    def correction(self, parameters, past):
        return past[..., 0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"model": "absent.py:net"}, "no file .*absent.py"),
        ({"model": "absent.module:net"}, "No module named 'absent'"),
        ({"model": "mine.py:gate"}, 'no "gate"; it defines gated, huber, nadam, RecentBias'),
        ({"model": "broken.py:net"}, "SyntaxError"),
        ({"model": "mine.py"}, "as file.py:name"),
        ({"model": "math:pi"}, "is no backbone"),
        ({"model": "mine.py:nadam"}, r"must take \(features, outputs\)"),
        (
            {"model": "mine.py:gated", "model_args": {"widht": 3}},
            'no keyword "widht"; it takes width',
        ),
        ({"model_args": {"layers": 3}}, "it takes depth, dropout, lookback"),
        ({"model_args": {"dropout": 2}}, "dropout cannot be 2"),
        ({"model_args": {"depth": nn.ReLU}}, "plain values"),
        ({"model": Windowed(flat, 4, joint=True)}, r"\(batch, 4, 2\) to \(batch, 1, 2\)"),
        ({"model": Windowed(flat, 4, quantiles=[0.1, 0.9])}, r"to \(batch, 1, 2\)"),
        ({"loss": nn.MSELoss()}, "no mean or sum"),
        ({"loss": "mine.py:nadam"}, r"must take \(forecast, target\)"),
        ({"optimizer": list}, "return a torch.optim.Optimizer"),
        ({"head": "mine.py:gated"}, "extends tsl.Head"),
        ({"head": Wrong({}), "model": "ses"}, r"return \(origins, series, horizon\)"),
        ({"head": Wrong({"a": np.ones(3)}), "model": "ses"}, "a row for each of the 2 series"),
        ({"head": Wrong({"a": np.nan})}, "not all finite"),
    ],
)
def test_a_wrong_path_shape_or_keyword_is_one_clear_line(guide, shops, flags, message):
    (guide / "broken.py").write_text("def net(:\n")
    with pytest.raises(InputError, match=message):
        Forecaster(**BRIEF | flags).fit(shops)


def test_a_module_is_found_in_the_working_folder(guide, shops, monkeypatch):
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    metrics = Forecaster("mine:gated", hidden=3, **BRIEF).fit(shops).metrics
    assert (metrics["model"].startswith("own module"), metrics["ignored"]) == (True, ["hidden"])
    del sys.modules["mine"]


@pytest.mark.parametrize("name", [*BACKBONES, *WINDOW_BACKBONES, *JOINT_BACKBONES])
def test_each_built_in_network_takes_depth_dropout_and_lookback(shops, name):
    def built(**arguments):
        module = ErrorCorrected(name, hidden=8, model_args=arguments)
        module.attach(SeriesDataModule(shops, transform="none", season=1))
        batch = next(iter(module.data.train_dataloader()))
        size = sum(weight.numel() for weight in module.parameters())
        return size, torch.equal(module(batch), module(batch)), module.data.shape

    size, steady, _ = built(dropout=0, lookback=9)
    deeper_size, deeper_steady, shape = built(depth=4, dropout=0.5, lookback=9)
    assert (deeper_size > size, steady, deeper_steady) == (True, True, False)
    assert (shape.window or max(shape.lags)) == 9


def test_a_window_module_gets_the_normalisation_that_is_asked_for():
    y = 50 + 5 * autoregressive([0.5], 200)
    data = SeriesDataModule(frame_of(y), transform="none")
    ErrorCorrected(Windowed(flat, 4), order=0).attach(data)
    batch = next(iter(data.test_dataloader()))
    expected = (y[156:160] - y[:120].mean()) / y[:120].std()
    np.testing.assert_allclose(
        batch.inputs[batch.row == 160][0].reshape(4, -1)[:, 0], expected, rtol=1e-4
    )


def test_a_joint_module_sees_that_one_series_follows_another(tmp_path):
    def joint(series, horizon):
        return nn.Sequential(*flat(series, horizon * series), nn.Unflatten(1, (horizon, series)))

    moves = np.random.default_rng(0).normal(size=(900, 2)) * [1, 0.2]
    moves[1:, 1] += moves[:-1, 0]
    frame = panel_with_moves(moves).drop(index=range(900, 937))  # the follower begins later
    model = Windowed(joint, 4, joint=True)
    fitted = Forecaster(model, lr=0.03, order=1, report=False).fit(frame, out=tmp_path)
    rows = fitted.predictions.query("unique_id == 's1'")
    assert np.mean((rows.y - rows.forecast) ** 2) < 0.08  # alone, 1.04 at best
    ahead = Forecaster.load(tmp_path, backbone=model).retire("s0").predict()
    assert ahead.forecast.item() == pytest.approx(frame.y.iloc[-1] + moves[-1, 0], abs=0.3)


def test_a_module_gives_its_quantiles_and_the_head_moves_them():
    def quantiles(features, outputs):
        return nn.Sequential(
            nn.Flatten(), nn.LazyLinear(32), nn.Tanh(), *flat(0, 3), nn.Unflatten(1, (1, 3))
        )

    random = np.random.default_rng(0)
    wild = random.random(1500) < 0.5
    frame = frame_of(100 + random.normal(size=1500) * np.where(wild, 5, 1), wild=np.roll(wild, -1))
    model = Windowed(quantiles, 2, quantiles=[0.1, 0.5, 0.9])
    flags = {"past": "wild", "transform": "none", "lr": 0.01, "outliers": "keep", "calendar": False}
    rows = Forecaster(model, order=1, warmup=3, **flags).fit(frame).predictions
    widths = (rows["hi-90"] - rows["lo-90"]).groupby(wild[1200:]).mean()
    assert widths[True] / widths[False] == pytest.approx(5, rel=0.35)
    assert rows.y.between(rows["lo-90"], rows["hi-90"]).mean() == pytest.approx(0.9, abs=0.04)
    assert not rows.forecast.equals(rows.backbone)


@pytest.mark.parametrize(("model", "head"), [("gru", "fixed"), ("gru", "var"), ("mlp", "arma")])
def test_trainer_predict_gives_the_backtests_forecasts(shops, tmp_path, model, head):
    flags = {"horizon": 2, "outliers": "keep", "calendar": False, "in_step": head == "var"}
    fitted = Forecaster(model, head=head, order=2, catch_up=False, **flags, **QUICK, report=False)
    fitted.fit(shops, out=tmp_path)
    module = ErrorCorrected.load_from_checkpoint(tmp_path / "checkpoints/best.ckpt")
    trainer = Trainer(logger=False, enable_progress_bar=False)
    data = SeriesDataModule(shops, **flags)
    rows = pd.concat(trainer.predict(module, datamodule=data))
    both = rows.merge(fitted.predictions, on=["unique_id", "ds", "cutoff", "y"])
    assert len(both) == len(fitted.predictions) == rows.y.count()
    np.testing.assert_allclose(both.backbone_x, both.backbone_y, rtol=1e-5)
    # The head's first lags in a segment are the errors of a network that has just begun.
    np.testing.assert_allclose(both.forecast_x, both.forecast_y, atol=0.02)
    ahead = rows[rows.cutoff == shops.ds.max()]
    np.testing.assert_allclose(ahead.forecast, fitted.predict().forecast, atol=0.02)
    (tested,) = trainer.test(module, datamodule=data, verbose=False)
    assert tested["test/mse"] == pytest.approx(fitted.metrics["test"]["mse"], rel=0.01)


def test_a_callback_from_the_command_line_leaves_a_whole_run(shops, tmp_path, command):
    shops.to_csv(tmp_path / "shops.csv", index=False)
    monitor = {"class_path": "LearningRateMonitor", "init_args": {"logging_interval": "epoch"}}
    flags = ["--trainer.callbacks", json.dumps([monitor]), "--trainer.max_epochs", 1]
    assert (
        command("train", "--data", tmp_path / "shops.csv", *flags, "--out", tmp_path / "a")[0] == 0
    )
    assert len(Forecaster.load(tmp_path / "a").predict()) == 2
    config = yaml.safe_load((tmp_path / "a/config.yaml").read_text())
    assert config["trainer"]["callbacks"] == [monitor]


@pytest.mark.parametrize(("head", "own"), [("auto", "alpha/largest_root"), ("var", "head/order")])
def test_any_logger_gets_the_diagnostics(shops, tmp_path, head, own):
    logger = CSVLogger(tmp_path, "", "")
    trainer = {"max_epochs": 1, "logger": logger}
    Forecaster(hidden=4, head=head, in_step=head == "var", trainer=trainer).fit(shops)
    logged = pd.read_csv(tmp_path / "metrics.csv")
    assert {"pacf/largest_after", "ljung_box/p_after", own} <= set(logged)
    assert "bound/discrepancy" in logged
    assert (tmp_path / "figures/pacf.png").stat().st_size > 1_000


def test_a_backbone_alone_is_not_told_as_the_heads_gain():
    frame = frame_of(autoregressive([0.8], 400).cumsum())
    leaning = Forecaster(order=1, **QUICK).fit(frame)
    assert "--head none" in leaning.summary()
    assert "without the head" not in leaning.summary()
    after, plain = (Forecaster("ses", order=order).fit(frame) for order in (1, 0))
    gain = 1 - after.metrics["test"]["mse"] / plain.metrics["test"]["mse"]
    assert f"{gain:.1%} lower than the same model's without the head" in after.summary()


def test_a_comparison_records_the_code_of_each_model(guide):
    models = {"mine": {"model": "mine.py:gated", "trainer": {"max_epochs": 1}}, "ses": {}}
    cross_validate("co2", models, windows=1).save("compared")
    made_from = json.loads((guide / "compared" / "metrics.json").read_text())["provenance"]
    checksum = hashlib.sha256((guide / "mine.py").read_bytes()).hexdigest()
    assert made_from["mine"]["code"] == {"model": checksum}
    assert (made_from["ses"]["code"], made_from["ses"]["torch"]) == ({}, torch.__version__)


def test_a_run_records_its_code_and_resumes_only_with_that(guide, command):
    flags = ["train", "--out", "run", "--model", "mine.py:gated", "--report", "false"]
    assert command(*flags, "--trainer.max_epochs", "1")[0] == 0
    made_from = json.loads((guide / "run" / "metrics.json").read_text())["provenance"]
    code = (guide / "mine.py").read_bytes()
    assert made_from["code"] == {"model": hashlib.sha256(code).hexdigest()}
    assert (made_from["torch"], made_from["python"]) == (
        torch.__version__,
        platform.python_version(),
    )
    (guide / "mine.py").write_bytes(code.replace(b"nn.GLU()", b"nn.GLU(), nn.Tanh()"))
    exit_code, _, stderr = command(*flags, "--resume", "--trainer.max_epochs", "2")
    assert (exit_code, "has changed since" in stderr) == (2, True)
    (guide / "mine.py").write_bytes(code)
    assert command(*flags, "--resume", "--trainer.max_epochs", "2")[0] == 0
