import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.simulate import error_in, frame_of
from tsl import Forecaster

TRAIN = Path(__file__).parents[2] / "experiments" / "train.py"


def test_the_main_job(tmp_path):
    done = subprocess.run([sys.executable, TRAIN], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n"), done.stderr[:8]) == (0, 1, "Read co2")
    assert "white" in done.stdout
    run = tmp_path / "runs" / "co2-lstm-1"
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["test"]["mse"] <= 0.17
    assert 0.87 <= metrics["all_steps"]["coverage"]["90"] <= 0.93
    assert (
        list(pd.read_csv(run / "predictions.csv"))
        == "unique_id ds cutoff y forecast backbone lo-90 hi-90".split()
    )
    assert pd.read_csv(run / "forecast.csv").ds.tolist() == ["2002-01-05"]


def test_a_closed_pipe_does_not_spoil_the_run(tmp_path):
    arguments = [sys.executable, TRAIN, *"--model naive --report false --out run".split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(arguments, cwd=tmp_path, **pipes) as process:
        process.stdout.close()
        assert process.wait() == 0
    assert (tmp_path / "run" / "metrics.json").is_file()


def test_a_printed_forecast_has_no_note_above_it(command, tmp_path, shops):
    shops.to_csv(tmp_path / "shops.csv", index=False)
    Forecaster("ses", report=False).fit(shops[shops.ds < "2023-05-01"], out=tmp_path / "run")
    _, table, notes = command("forecast", tmp_path / "run", "--data", tmp_path / "shops.csv")
    assert [line.split()[0] for line in table.splitlines()] == ["unique_id", "007", "b"]
    assert "60 new rows" in notes


def test_a_forecast_that_is_saved_gives_its_note_once(command, tmp_path):
    frame = frame_of([50.0, 52, 49, 51, 53, 55, 0] * 20)
    Forecaster("ses", horizon=7).fit(frame, out=tmp_path)
    for _ in range(2):
        notes = command("forecast", tmp_path, "--save", tmp_path)[2]
        assert notes.count("Forecast as closed") == 1


def test_help_does_not_import_torch():
    code = "import sys, tsl.cli\ntry: tsl.cli.main(['train', '--help'])\n"
    code += "finally: assert not {'torch', 'pandas'} & set(sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, "--horizon" in done.stdout) == (0, True)


@pytest.fixture
def sales(shops, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shops.rename(columns={"unique_id": "no", "y": "007"}).to_csv("sales.csv", index=False)
    return (
        "--data sales.csv --id no --target 007 --report false --hidden 8 --trainer.max_epochs 2"
    ).split()


def test_the_config_repeats_the_run_and_nothing_is_overwritten_unasked(sales, command):
    assert (
        command("train", *sales, "--past", "visits", "--seed", 3, "--lr", "1e-2", "--out", "a")[0]
        == 0
    )
    assert command("train", "--config", "a/config.yaml", "--out", "b")[0] == 0
    first = Path("a/predictions.csv").read_text()
    assert Path("b/predictions.csv").read_text() == first
    assert "--overwrite" in command("train", *sales, "--out", "a")[2]
    assert (
        command(
            "train",
            *sales,
            "--out",
            "a",
            "--overwrite",
            "--model",
            "varx",
            "--trainer.devices",
            0,
            "--model",
            "gru",
        )[0]
        == 2
    )
    assert Path("a/predictions.csv").read_text() == first
    assert command("train", *sales, "--out", "a", "--overwrite")[0] == 0
    assert Path("a/predictions.csv").read_text() != first


def test_forecast_from_a_moved_run(sales, shops, command):
    command("train", *sales, "--horizon", 2, "--out", "a")
    Path("a").rename("moved")
    Path("sales.csv").unlink()
    assert command("forecast", "moved", "--out", "same.csv")[0] == 0
    assert Path("same.csv").read_text() == Path("moved/forecast.csv").read_text()
    Path("new.csv").write_text("NO;ds;007\n007;31.05.2023;101,5\nb;31.05.2023;40,25\n")
    assert (
        "replace your data"
        in command("forecast", "moved", "--data", "new.csv", "--out", "new.csv")[2]
    )
    assert (
        command(
            "forecast",
            "moved",
            "--data",
            "new.csv",
            "--save",
            "moved",
            "--level",
            80,
            "--out",
            "f.csv",
        )[0]
        == 0
    )
    for path in ("f.csv", "moved/forecast.csv"):
        assert Path(path).read_text().splitlines()[1].startswith("007,2023-06-01,")
    assert "lo-80" in Path("f.csv").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --model prophet", "use rnn, gru"),
        ("train --data nothing.csv", "no such file"),
        ("train --target sales", 'no column "sales"'),
        ("train --horizon 0", "--horizon"),
        ("train --horizon 5000", "--horizon"),
        ("train --order many", "--order"),
        ("train --level 0.9", "percentages"),
        ("train --split 0.9,0.9", "--split"),
        ("train --colour red", "--colour"),
        ("train --config nothing.yaml", "nothing.yaml"),
        ("train --trainer.epochs 3", "Trainer"),
        ("train --trainer.accumulate_grad_batches 2", "accumulation"),
        ("train --resume", "--out"),
        ("train --model varx", "more than one variable"),
        ("train --model covariance", "more than one variable"),
        ("train --model stack", '"varx" of --members'),
        ("train --model moving-average --window 9999", "--window"),
        ("train --data macro --model covariance --windows 500,10", "--windows"),
        (
            "train --data macro --target infl --model holt-winters --seasonal multiplicative",
            "zero or less",
        ),
        ("forecast nowhere", "no finished run"),
        ("audit nothing.csv", "nothing.csv"),
        ("study nothing.yaml", "nothing.yaml"),
        ("predict", "no command"),
    ],
)
def test_a_mistake_is_one_line_and_leaves_nothing(
    command, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    code, _, error = command(
        *arguments.split(), *["--trainer.max_epochs", 1] * ("stack" in arguments)
    )
    assert (code, message in error_in(error)) == (2, True)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
