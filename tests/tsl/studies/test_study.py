import json
import os
import shutil
import subprocess
import sys
import time
from functools import partial

import pandas as pd
import pytest
import yaml
from scipy.stats import ttest_rel

from tsl.studies.engines import local, on_ray, submitit_executor
from tsl.studies.plan import Plan
from tsl.studies.tables import latex, markdown
from tsl.studies.task import Task


@pytest.fixture
def plan(shops, tmp_path):
    def write(**content):
        shops.to_csv(tmp_path / "shops.csv", index=False)
        base = {"data": str(tmp_path / "shops.csv"), "hidden": 8, "trainer.max_epochs": 2}
        (tmp_path / "plan.yaml").write_text(yaml.safe_dump({"base": base, "workers": 2} | content))
        return tmp_path / "plan.yaml"

    return write


def results(folder):
    return pd.read_csv(folder / "results.csv").drop(columns=["seconds", "cpu_seconds"])


def test_the_guides_study_gives_the_same_results_on_every_engine(guide, command):
    for engine in ("local", "submitit-local", "ray"):
        if engine == "ray":
            pytest.importorskip("ray")
        if engine == "submitit-local":  # starts a process for each run, so it gets only one
            shutil.copytree("local/results", f"{engine}/results")
            for path in list(guide.glob(f"{engine}/results/*.json")):
                if json.loads(path.read_text())["cell"] == {"seed": 0, "errors": "mine"}:
                    path.unlink()
        code, table, _ = command(
            "study", "mine.yaml", "--out", engine, "--engine", engine, "--workers", 1
        )
        assert (code, "RecentBias" in table, "seeds and Diebold-Mariano" in table) == (
            0,
            True,
            True,
        )
        pd.testing.assert_frame_equal(results(guide / engine), results(guide / "local"))
    runs = results(guide / "local")
    assert runs.mse.nunique() == 6
    paired = ttest_rel(*(group.all_steps_mse for _, group in runs.groupby("errors")))
    assert pd.read_csv("local/tests.csv").p_seeds.item() == pytest.approx(paired.pvalue)


def test_a_ray_of_our_own_stays_on_loopback(tmp_path):
    ray = pytest.importorskip("ray")
    with on_ray(Plan(workers=1), tmp_path):
        assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
        assert "dashboard" not in ray._private.worker._global_node.all_processes


def test_a_killed_study_resumes_and_a_failed_run_does_not_end_it(plan, tmp_path, command):
    path = plan(grid={"seed": [0, 1, 2], "order": [0, 2], "floor": ["auto", 1e9]}, workers=1)
    out = tmp_path / "study"
    study = subprocess.Popen([sys.executable, "-m", "tsl", "study", path, "--out", out])
    while study.poll() is None and not list(out.glob("results/*.json")):
        time.sleep(0.02)
    study.kill()
    study.wait()
    early = {
        p: p.read_text()
        for p in out.glob("results/*.json")
        if "metrics" in json.loads(p.read_text())
    }
    code, printed, _ = command("study", path, "--out", out)
    assert (code, "6 of 12 runs failed" in printed) == (0, True)
    assert 0 < len(early) < 6
    assert all(p.read_text() == text for p, text in early.items())
    assert r"$\pm$" in (out / "table.tex").read_text()


def test_a_worker_that_dies_takes_only_its_own_run(tmp_path):
    with local(Plan(workers=1), tmp_path) as engine:
        crashes = [crash for _, crash in engine([int, partial(os._exit, 1), int])]
    assert [bool(crash) for crash in crashes] == [False, True, False]


def test_a_search_picks_on_validation(plan, tmp_path, command):
    pytest.importorskip("optuna")
    path = plan(
        search={"lr": {"low": 1e-4, "high": 0.05, "log": True}, "order": {"low": 0, "high": 3}},
        trials=6,
        workers=1,
    )
    code, printed, _ = command("study", path, "--out", tmp_path / "search")
    trials = results(tmp_path / "search")
    assert (code, len(trials)) == (0, 6)
    assert f"| {trials.lr[trials.validation_mse.idxmin()]:.4g} |" in printed


def test_slurm_gets_an_array_with_gpus_that_requeues(tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    for name in ("sbatch", "srun"):
        (tmp_path / name).write_text(
            f'#!/bin/sh\ncp "$1" "{tmp_path}/script"\necho Submitted batch job 12\n'
        )
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    executor = submitit_executor(
        Plan(engine="slurm", workers=2, cluster={"gpus_per_node": 1}), tmp_path
    )
    tasks = [Task({}, {"seed": seed}, "co2", tmp_path, True) for seed in range(3)]
    executor.submit_array(tasks)
    script = (tmp_path / "script").read_text()
    assert "--array=0-2%2" in script
    assert "--gpus-per-node=1" in script
    assert tasks[0].checkpoint().function == tasks[0]


def test_names_stay_text_in_tables():
    table = pd.DataFrame({"data": [r"a|b_ & \input{x} <i>"]})
    assert markdown(table).splitlines()[2] == r"| a\|b\_ \& \\input{x} \<i\> |"
    assert r"a$|$b\_ \& \textbackslash{}input\{x\}" in latex(table)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"grid": {"model": ["prophet"]}}, "--model"),
        ({"grid": {"seed": 3}}, "list"),
        ({"grid": {"modle": ["gru"]}}, '"model"'),
        ({"seeds": 3}, "keys"),
        ({"grid": {"model": ["absent.py:net"]}}, "no file"),
        ({"grid": {"model_args.layers": [1, 2]}}, "no model of the study takes"),
        ({"grid": {"size": {"small": 3}}}, "named settings"),
    ],
)
def test_a_bad_plan_is_refused_before_anything_runs(plan, tmp_path, command, content, message):
    code, _, error = command("study", plan(**content), "--out", tmp_path / "out")
    assert (code, message in error, (tmp_path / "out").exists()) == (2, True, False)
