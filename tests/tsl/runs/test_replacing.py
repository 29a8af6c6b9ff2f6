"""No kill, second writer or open spreadsheet loses a run, and a stored run builds no class."""

import errno
import json
import os
import random
import shutil
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import yaml

from tests.simulate import QUICK, autoregressive, error_in, frame_of
from tsl import Corrector, Forecaster, InputError, audit
from tsl.cli import main
from tsl.runs import folder as run_folder

ROWS = frame_of(50 + autoregressive([0.8], 205), forecast=50.0)
forks = pytest.mark.skipif(sys.platform != "linux", reason="forks the test's process")


def in_child(*arguments):
    """Start a command in a copy of this process, which has its imports already."""
    if pid := os.fork():
        return pid
    try:
        os._exit(main([str(argument) for argument in arguments]))
    finally:
        os._exit(1)


def exit_code(pid):
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def next_forecast(command, folder):
    if command == "forecast":
        return Forecaster.load(folder).predict().to_csv()
    return Corrector.load(folder).correct(ROWS[-1:].drop(columns="y")).to_csv()


def started(command, folder, rows):
    if command == "forecast":
        Forecaster("ses", report=False).fit(rows, out=folder)
    else:
        audit(rows, out=folder)


@forks
@pytest.mark.parametrize("command", ["forecast", "correct"])
def test_a_kill_at_any_moment_leaves_the_state_before_or_after(tmp_path, command):
    first, run = tmp_path / "first", tmp_path / "run"
    started(command, first, ROWS[:200])
    ROWS[200:204].to_csv(tmp_path / "new.csv", index=False)
    update = (command, run, "--data", tmp_path / "new.csv", "--save", run)
    shutil.copytree(first, run)
    began = time.perf_counter()
    assert exit_code(in_child(*update)) == 0
    seconds = time.perf_counter() - began
    states = {next_forecast(command, first), next_forecast(command, run)}
    assert len(states) == 2
    moments = random.Random(0)
    for _ in range(50):
        shutil.copytree(first, run, dirs_exist_ok=True)
        pid = in_child(*update)
        time.sleep(moments.uniform(0.4, 1.1) * seconds)  # the save comes at the end
        os.kill(pid, signal.SIGKILL)
        exit_code(pid)
        assert next_forecast(command, run) in states
    assert exit_code(in_child(*update)) == 0  # no dead writer keeps the lock
    assert not list(run.rglob("*.part"))


def contents_of(model):
    return "".join(frame.to_csv() for frame in (model.predict(), model.history, model.published))


@pytest.mark.parametrize("change", ["update", "refit", "retrain"])
def test_the_run_is_as_before_or_after_at_each_write(tmp_path, monkeypatch, command, change):
    """Each state is copied as a kill would leave it, and must open, and take the same command."""
    run, new = tmp_path / "run", tmp_path / "new.csv"
    model = Forecaster(report=False, **QUICK).fit(ROWS[:193], out=run)
    for stop in range(194, 201):  # so that the next rows merge the files
        model.predict(publish=True)
        model.update(ROWS[:stop])
    model.save(run)
    ROWS.assign(y=ROWS.y.mask(ROWS.index.isin([5, 196]), 55)).to_csv(new, index=False)
    flags = {
        "update": ["forecast", "--revise", "--save", run, run],
        "refit": ["forecast", "--refit", "--save", run, run],
        "retrain": ["train", "--config", run / "config.yaml", "--overwrite", "--out", run],
    }[change]
    copies = []
    with monkeypatch.context() as patched:
        for original in (Path.replace, Path.unlink):

            def watched(*arguments, write=original, **keywords):
                if arguments[0].exists():
                    copies.append(shutil.copytree(run, tmp_path / str(len(copies))))
                return write(*arguments, **keywords)

            patched.setattr(Path, original.__name__, watched)
        assert command(*flags, "--data", new)[0] == 0
    after = Forecaster.load(run)
    seen = list(dict.fromkeys(contents_of(Forecaster.load(copy)) for copy in copies))
    assert [seen[0], seen[-1]] == [contents_of(model), contents_of(after)]
    assert len(seen) == 2
    assert (run / "checkpoints" / "best.ckpt").is_file()
    assert not (run / run_folder.STAGING).exists()
    for copy in copies[::3]:
        opened = Forecaster.load(copy)
        opened.save(copy)
        assert len(pd.read_parquet(copy / "history" / "rows")) == len(opened.history)
        assert len(pd.read_parquet(copy / "published" / "forecasts")) == len(opened.published)


@forks
@pytest.mark.parametrize("command", ["forecast", "correct"])
def test_writers_at_once_all_keep_their_rows(tmp_path, command):
    together, in_turn = tmp_path / "together", tmp_path / "in-turn"
    started(command, together, pd.concat(ROWS[:200].assign(unique_id=name) for name in "abc"))
    shutil.copytree(together, in_turn)
    for name in "abc":
        ROWS[200:204].assign(unique_id=name).to_csv(tmp_path / f"{name}.csv", index=False)

    def update(folder, name):
        return in_child(command, folder, "--data", tmp_path / f"{name}.csv", "--save", folder)

    assert [exit_code(pid) for pid in [update(together, name) for name in "abc"]] == [0] * 3
    assert [exit_code(update(in_turn, name)) for name in "abc"] == [0] * 3
    if command == "forecast":
        assert set(Forecaster.load(together).predict().ds) == {ROWS.ds[204]}
    else:
        new = pd.concat(ROWS[-1:].drop(columns="y").assign(unique_id=name) for name in "abc")
        pd.testing.assert_frame_equal(
            *(Corrector.load(f).correct(new) for f in (together, in_turn))
        )


def test_a_save_over_another_writers_rows_is_refused(tmp_path):
    started("forecast", tmp_path, ROWS[:200])
    first, second = Forecaster.load(tmp_path), Forecaster.load(tmp_path)
    for stop in (201, 203):
        first.update(ROWS[:stop]).save(tmp_path, overwrite=True)
    with pytest.raises(InputError, match="another writer.*load it again"):
        second.update(ROWS[:202]).save(tmp_path, overwrite=True)
    assert Forecaster.load(tmp_path).predict().equals(first.predict())


def test_a_writer_that_waits_too_long_gets_one_line(tmp_path, monkeypatch):
    monkeypatch.setattr(run_folder, "WAIT_SECONDS", 0.1)
    model = Forecaster("ses", report=False).fit(ROWS)
    with run_folder.locked(tmp_path), ThreadPoolExecutor(1) as other:
        refusal = other.submit(model.save, tmp_path).exception()
    assert "another process is writing it" in str(refusal)


@pytest.fixture(params=[errno.ENOLCK, errno.ENOTSUP, errno.ENOSYS])
def no_lock_daemon(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)


def test_writers_take_turns_where_the_file_system_has_no_locks(
    no_lock_daemon, tmp_path, monkeypatch
):
    monkeypatch.setattr(run_folder, "WAIT_SECONDS", 0.1)
    model = Forecaster("ses", report=False).fit(ROWS)
    with run_folder.locked(tmp_path), ThreadPoolExecutor(1) as other:
        model.save(tmp_path)  # its holder may take it again
        refusal = other.submit(model.save, tmp_path, overwrite=True).exception()
    assert "another process is writing it" in str(refusal)
    assert not (tmp_path / run_folder.LEASE).exists()
    assert Forecaster.load(tmp_path).predict().equals(model.predict())


def test_the_lease_of_a_job_killed_on_another_node_runs_out(no_lock_daemon, tmp_path, monkeypatch):
    monkeypatch.setattr(run_folder, "LEASE_SECONDS", 0.3)
    lease = tmp_path / run_folder.LEASE
    with run_folder.locked(tmp_path):
        record = lease.read_text()
    assert socket.gethostname() in record
    lease.write_text(record.replace(socket.gethostname(), "another-node"))
    with run_folder.locked(tmp_path):
        assert "another-node" not in lease.read_text()


def test_a_file_that_is_open_elsewhere_stops_nothing_else(tmp_path, monkeypatch, command):
    run = tmp_path / "run"
    started("forecast", run, ROWS[:200])
    ROWS.to_csv(tmp_path / "new.csv", index=False)

    def refusing(draft, target, replace=Path.replace):
        if target.name == "forecast.csv":
            raise PermissionError(errno.EACCES, "in use")
        return replace(draft, target)

    with monkeypatch.context() as patched:
        patched.setattr(Path, "replace", refusing)
        code, _, error = command("forecast", run, "--data", tmp_path / "new.csv", "--save", run)
    assert code == 2 and error_in(error)
    assert "is saved, but forecast.csv" in error
    assert command(*error.partition("run tsl ")[2].rstrip(".\n").split())[0] == 0
    assert pd.read_csv(run / "forecast.csv").ds[0] == "2020-07-24"


def test_an_update_keeps_the_checkpoints_and_is_not_resumed_over(tmp_path, command):
    run = tmp_path / "run"
    ROWS[:200].to_csv(tmp_path / "old.csv", index=False)
    ROWS.to_csv(tmp_path / "new.csv", index=False)
    Forecaster(report=False, **QUICK).fit(tmp_path / "old.csv", out=run)
    best = (run / "checkpoints" / "best.ckpt").read_bytes()
    update = ("forecast", run, "--data", tmp_path / "new.csv", "--save", run)
    assert command(*update)[0] == 0
    assert (run / "checkpoints" / "best.ckpt").read_bytes() == best
    assert "would discard" in command("train", "--out", run, "--resume")[2]
    assert command(*update, "--refit")[0] == 0
    assert (run / "checkpoints" / "best.ckpt").read_bytes() != best
    Forecaster("ses", report=False).fit(ROWS).save(run, overwrite=True)
    assert not (run / "checkpoints" / "best.ckpt").exists()


@pytest.mark.parametrize("moved", [1, 3, 5])
def test_a_run_that_an_older_release_half_replaced_comes_back(tmp_path, command, moved):
    sample = Path(__file__).parent / "format-2"
    run = shutil.copytree(sample / "gru", tmp_path / "run")
    aside = run / "replaced-x1y2"
    aside.mkdir()
    for name in "metrics.json config.yaml predictions.csv forecast.csv checkpoints".split()[:moved]:
        (run / name).rename(aside / name)
    assert next_forecast("forecast", run) == next_forecast("forecast", sample / "gru")
    assert command("forecast", run, "--data", sample / "new-rows.csv", "--save", run)[0] == 0
    assert (run / "checkpoints" / "best.ckpt").is_file()
    assert pd.read_csv(run / "forecast.csv").forecast.tolist() == pytest.approx(
        pd.read_csv(sample / "gru-updated.csv").forecast.tolist()
    )


@pytest.mark.parametrize(
    "stored",
    [
        {"callbacks": "planted.Planted"},
        {"logger": "planted.Planted"},
        {"strategy": "planted.Planted"},
        {"profiler": {"class_path": "planted.Planted"}},
    ],
)
def test_a_stored_run_makes_the_trainer_import_nothing(tmp_path, monkeypatch, command, stored):
    (tmp_path / "planted.py").write_text("class Planted: ...")
    monkeypatch.syspath_prepend(tmp_path)
    run, data = tmp_path / "run", tmp_path / "data.csv"
    ROWS.to_csv(data, index=False)
    model = Forecaster(report=False, hidden=4, trainer={"max_epochs": 1}).fit(data, out=run)
    model._settings.trainer.update(stored)
    model.save(run, overwrite=True)
    assert stored.items() <= yaml.safe_load((run / "config.yaml").read_text())["trainer"].items()
    assert "could run code" in Forecaster.load(run).refit(data).metrics["notes"][0]
    code, _, notes = command("train", "--out", run, "--resume")
    assert (code, "could run code" in notes) == (0, True)
    assert "1 epochs" in json.loads((run / "metrics.json").read_text())["model"]
    assert "planted" not in sys.modules


def test_the_backtest_is_written_once_unless_that_failed(tmp_path, monkeypatch):
    def refusing(draft, target, replace=Path.replace):
        if target.name == "predictions.csv":
            raise PermissionError(errno.EACCES, "in use")
        return replace(draft, target)

    Forecaster("ses", report=False).fit(ROWS[:100], out=tmp_path)
    model = Forecaster("ses", report=False).fit(ROWS[:200])
    with monkeypatch.context() as patched, pytest.raises(InputError, match="predictions.csv"):
        patched.setattr(Path, "replace", refusing)
        model.save(tmp_path, overwrite=True)
    model.save(tmp_path, overwrite=True)
    assert len(pd.read_csv(tmp_path / "predictions.csv")) == len(model.predictions)
    monkeypatch.setattr(Path, "replace", refusing)
    model.update(ROWS).save(tmp_path, overwrite=True)
