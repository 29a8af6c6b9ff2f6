"""tsl inside other people's processes, threads and jobs."""

import multiprocessing
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.utilities import rank_zero_only

from tests.simulate import QUICK
from tsl import Forecaster, InputError
from tsl.compute.helpers import IDLE_SECONDS, helper
from tsl.compute.parallel import each
from tsl.studies import engines
from tsl.studies.plan import Plan
from tsl.studies.task import Task
from tsl.training.trainer import build_trainer

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX system")


def program(folder, name, body, monkeypatch):
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")


def test_a_small_network_trains_on_one_thread_and_gives_the_others_back(shops, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    seen = set()

    class Threads(Callback):
        def on_train_batch_start(self, *_):
            seen.add(torch.get_num_threads())

    torch.set_num_threads(2)
    try:
        Forecaster(trainer={"max_epochs": 1, "callbacks": [Threads()]}).fit(shops)
        assert (seen, torch.get_num_threads()) == ({1}, 2)
    finally:
        torch.set_num_threads(1)


def heavy_work():
    return each(abs, [-1, -2, -3], 2, "item", heavy=True)


@posix
def test_inside_a_daemon_worker():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(heavy_work) == [1, 2, 3]


def use_a_helper():
    assert helper(os.getpid(), 0).submit(os.getppid).result() == os.getpid()


@posix
def test_a_worker_ends_without_waiting_for_its_idle_helper():
    helper(os.getpid(), 0).submit(abs, 0).result()  # which the fork inherits, and cannot use
    worker = multiprocessing.get_context("fork").Process(target=use_a_helper)
    worker.start()
    worker.join(IDLE_SECONDS / 5)
    worker.kill()
    assert worker.exitcode == 0


def test_fits_in_threads_equal_fits_in_turn(shops):
    def fitted(seed):
        model = Forecaster("gru", seed=seed, **QUICK).fit(shops)
        return model.predict().forecast.tolist(), model.metrics["notes"]

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fitted, [1, 2])) == [fitted(1), fitted(2)]


def test_each_task_of_srun_is_a_run_of_its_own(shops, tmp_path, command, monkeypatch):
    shops.to_csv(tmp_path / "shops.csv", index=False)
    monkeypatch.setenv("SLURM_PROCID", "1")
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setattr(rank_zero_only, "rank", 1)  # as Lightning reads it on import
    flags = ["--data", tmp_path / "shops.csv", "--trainer.max_epochs", 1, "--out", tmp_path / "run"]
    assert command("train", *flags)[0] == 0
    for name in ("forecast.csv", "checkpoints/last.ckpt", "hparams.yaml"):
        assert (tmp_path / "run" / name).exists()


def is_alive(process):
    state = subprocess.run(
        ["ps", "-o", "stat=", "-p", str(process)], capture_output=True, text=True
    )
    return state.stdout.strip()[:1] not in ("", "Z")


@posix
def test_a_helper_ends_with_its_killed_parent():
    code = (
        "import os, time\nfrom tsl.compute.helpers import helper\n"
        "print(helper(os.getpid(), 0).submit(os.getpid).result(), flush=True)\ntime.sleep(100)"
    )
    parent = subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )
    child = int(parent.stdout.readline())
    assert is_alive(child)
    parent.kill()
    parent.wait()
    for _ in range(300):
        if not is_alive(child):
            break
        time.sleep(0.1)
    assert not is_alive(child)


@posix
@pytest.mark.parametrize(("capability", "precision"), [("8.0", "bf16-mixed"), ("7.5", "32-true")])
def test_several_gpus_are_chosen_without_starting_cuda(
    tmp_path, monkeypatch, capability, precision
):
    program(tmp_path, "nvidia-smi", f"echo {capability}; echo {capability}", monkeypatch)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("is_available", "is_bf16_supported"):
        monkeypatch.setattr(torch.cuda, name, lambda **_: pytest.fail("this starts CUDA"))
    monkeypatch.setattr("tsl.training.trainer.Trainer", dict)
    monkeypatch.setattr("tsl.compute.gpu.fault_elsewhere", lambda: "")
    chosen = build_trainer({"devices": 2}, [], None, False)
    assert (chosen["accelerator"], chosen["precision"]) == ("cuda", precision)


class Killed(KeyboardInterrupt):
    pass


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Run two tasks on a cluster without `sacct`, whose queue has the given state at each poll."""
    pytest.importorskip("submitit")
    queue = tmp_path / "queue"
    submit = f"echo x >> {tmp_path / 'submitted'}; echo Submitted batch job 12"
    program(tmp_path, "sbatch", submit, monkeypatch)
    program(tmp_path, "srun", "true", monkeypatch)
    program(tmp_path, "squeue", f"cat {queue}", monkeypatch)
    tasks = [Task({}, {"seed": seed}, "co2", tmp_path, True) for seed in range(2)]

    def show(state):
        queue.write_text(f"12_0 {state}\n12_1 {state}\n" if state else "7 RUNNING\n")
        if state == "no answer":
            queue.unlink()

    def run(first, *later):
        states = list(later)

        def sleep(seconds):
            if not states:
                raise Killed
            show(states.pop(0))

        show(first)
        monkeypatch.setattr(engines, "time", type("Clock", (), {"sleep": sleep}))
        with engines.on_submitit(Plan(engine="slurm"), tmp_path) as engine:
            return [cause for _, cause in engine(tasks)]

    return run


@posix
@pytest.mark.parametrize(
    ("state", "submissions"), [("RUNNING", 1), ("SUSPENDED", 1), ("CANCELLED", 2), (None, 2)]
)
def test_a_killed_study_waits_for_its_running_jobs(slurm, tmp_path, state, submissions):
    for _ in range(2):
        with pytest.raises(Killed):
            slurm(state)
    assert len((tmp_path / "submitted").read_text().split()) == submissions


@posix
def test_a_study_is_not_submitted_twice_while_slurm_is_silent(slurm):
    with pytest.raises(Killed):
        slurm("PENDING")
    with pytest.raises(InputError, match="may still run"):
        slurm("no answer")


@posix
@pytest.mark.parametrize("state", ["SUSPENDED", "CONFIGURING", "REQUEUE_HOLD", "no answer"])
def test_a_job_that_may_come_back_is_awaited(slurm, state):
    with pytest.raises(Killed):
        slurm(None, state, state, None, state, None)


@posix
def test_a_killed_job_is_not_awaited(slurm):
    causes = slurm(None, "RUNNING", None, None)
    assert [cause.split(";")[0] for cause in causes] == [
        f"SLURM ended job 12_{number} without a result" for number in range(2)
    ]
