"""What a release stored opens in every later one, and damage gets a clear error."""

import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import pandas as pd
import pytest
import torch

from tests.simulate import QUICK, frame_of
from tests.tsl.runs.make_sample import shop
from tsl import Corrector, ErrorCorrected, Forecaster, InputError
from tsl.catalogue import CATALOGUE
from tsl.format import FORMAT_VERSION
from tsl.runs import codec, vocabulary
from tsl.uncertainty.limits import Limits

SAMPLES = [Path(__file__).parent / f"format-{n}" for n in range(1, FORMAT_VERSION + 1)]
every_sample = pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
# The heads that made these forecasts are gone. What they had learnt is the mixture's start.
WITH_OLD_HEADS = [
    sample / file
    for sample in SAMPLES[:4]
    for run in ("stack", "in-service")
    for file in (f"{run}/forecast.csv", f"{run}-updated.csv")
]
# Three near hits in a row had narrowed these bounds, and now count as luck.
WITH_NEAR_HITS = [SAMPLES[6] / "tabular-updated.csv", SAMPLES[6] / "in-service" / "forecast.csv"]


def assert_same(frame, path):
    """Intervals from before format 7 start as they were, and then change as new ones do."""
    dates = [name for name in ("ds", "cutoff") if name in frame]
    stored = pd.read_csv(path, dtype={"unique_id": str}, parse_dates=dates)
    assert len(stored)
    is_old = path in WITH_NEAR_HITS or any(sample in path.parents for sample in SAMPLES[:6])
    is_updated = path.name.endswith("updated.csv")
    if is_old and (is_updated or path.name == "forecast.csv"):
        bounds = list(stored.filter(regex="^(lo|hi)-"))
        # Their new rows are far from what these have been of late, which the intervals now heed.
        jumped = {"in-service-updated.csv": "b", "chunked-updated.csv": "007"}
        compared = stored.unique_id != jumped.get(path.name)
        pd.testing.assert_frame_equal(
            frame[bounds][compared], stored[bounds][compared], rtol=0.06 if is_updated else 0.035
        )
        frame, stored = frame.drop(columns=bounds), stored.drop(columns=bounds)
    rtol = 0.03 if path in WITH_OLD_HEADS else 1e-5
    pd.testing.assert_frame_equal(frame, stored, check_dtype=False, rtol=rtol)


RUNS = [
    path.parents[1] for sample in SAMPLES for path in sorted(sample.glob("*/*/forecaster.ckpt"))
]


@pytest.mark.parametrize("run", RUNS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_run_opens_whole_and_updates(run):
    sample, name = run.parent, run.name
    forecaster = Forecaster.load(sample / name)
    assert forecaster.metrics == json.loads((sample / name / "metrics.json").read_text("utf-8"))
    assert_same(forecaster.predictions, sample / name / "predictions.csv")
    assert_same(forecaster.predict(), sample / name / "forecast.csv")
    forecaster.update(sample / "new-rows.csv")
    assert_same(forecaster.predict(), sample / f"{name}-updated.csv")


@pytest.mark.parametrize("sample", SAMPLES[3:], ids=lambda path: path.name)
def test_a_stored_run_keeps_its_log_and_can_be_revised(sample):
    forecaster = Forecaster.load(sample / "in-service")
    log = forecaster.published
    assert_same(log, sample / "in-service-published.csv")
    assert forecaster.monitor().set_index("unique_id").scored.to_dict() == {"007": 4, "b": 4}
    before = forecaster.predict()
    last = log[log.unique_id == "b"].tail(1)[["unique_id", "ds", "y"]]
    forecaster.update(last.assign(y=last.y + 1), revise=True)
    assert not forecaster.predict().equals(before)
    forecaster.update(last, revise=True)
    assert_same(forecaster.predict(), sample / "in-service" / "forecast.csv")


@pytest.mark.parametrize("sample", SAMPLES[5:], ids=lambda path: path.name)
def test_a_stored_run_keeps_its_history_and_its_open_period(sample):
    history = Forecaster.load(sample / "gru").history
    assert history.y.dropna().tolist() == [*shop("007", 0).y[:120], *shop("b", 1).y[:120]]
    folder = sample / "open-period"
    forecaster = Forecaster.load(folder / "run")
    afternoon = pd.read_csv(folder / "new-rows.csv").y[1:].sum()
    whole_day = forecaster.history.y.iloc[-1] + afternoon
    forecaster.update(folder / "new-rows.csv")
    assert forecaster.history.y.iloc[-1] == pytest.approx(whole_day)
    assert_same(forecaster.predict(), folder / "updated.csv")


@every_sample
def test_renaming_a_class_and_a_field_breaks_no_stored_run(sample, monkeypatch):
    @dataclass(frozen=True)
    class Bounds(Limits):
        lowest: float | str = field(default="none", metadata={"stored_as": "floor"})
        floor: ClassVar = property(lambda self: self.lowest)

    real = codec.class_of
    monkeypatch.setattr(codec, "class_of", lambda tag: Bounds if tag == "limits" else real(tag))
    forecaster = Forecaster.load(sample / "gru")
    assert "floor" not in vars(forecaster._fitted.predictor.pipeline.limits)
    assert_same(forecaster.predict(), sample / "gru" / "forecast.csv")


@pytest.mark.parametrize("sample", SAMPLES[1:], ids=lambda path: path.name)
def test_a_stored_corrector_goes_on_with_what_it_had_learnt(sample, tmp_path):
    rows = frame_of([52.0, 53, 51, None], start="2020-10-27", forecast=50.0)
    Corrector.load(sample / "audit").save(tmp_path)
    corrected = Corrector.load(tmp_path).correct(rows)
    assert corrected.forecast[1:].tolist() == pytest.approx([51.6, 52.4, 50.8], abs=0.5)


def test_a_run_that_had_followed_a_rise_of_30_percent_still_does():
    folder = SAMPLES[3] / "after-a-rise" / "run"
    forecaster = Forecaster.load(folder)
    parts = forecaster.explain()
    assert parts.correction.sum() > 0.05 * parts.forecast.sum()
    before = pd.read_csv(folder / "forecast.csv", parse_dates=["ds"])
    assert parts.forecast.tolist() == pytest.approx(before.forecast.tolist(), rel=0.03)
    later = forecaster.update(before[["ds"]].assign(y=before.forecast)).predict()
    assert later.forecast.tolist() == pytest.approx(before.forecast.tolist(), rel=0.05)


def test_every_tag_names_one_class_of_its_own():
    listed = [*vocabulary.RECORDS.values(), *(entry.stores for entry in CATALOGUE.values())]
    tags = [tag for names in listed for tag in names]
    assert len(tags) == len(set(tags))
    assert [vocabulary.tag_of(vocabulary.class_of(tag)) for tag in tags] == tags


@every_sample
def test_a_migrated_run_is_saved_in_the_present_format(sample, tmp_path):
    Forecaster.load(sample / "stack").save(tmp_path)
    stored = torch.load(tmp_path / "checkpoints" / "forecaster.ckpt", weights_only=True)
    assert stored["format_version"] == FORMAT_VERSION
    forecaster = Forecaster.load(tmp_path).update(sample / "new-rows.csv")
    assert_same(forecaster.predict(), sample / "stack-updated.csv")


@every_sample
def test_a_stored_lightning_checkpoint_opens(sample):
    path = sample / "gru" / "checkpoints" / "best.ckpt"
    module = ErrorCorrected.load_from_checkpoint(path, weights_only=True)
    stored = Forecaster.load(sample / "gru")._fitted.results.outcomes[0].alpha
    assert stored.any()
    assert module.alpha[0, 0].numpy() == pytest.approx(stored)


@every_sample
def test_a_stored_config_still_trains(sample, shops, tmp_path, command):
    shops.to_csv(tmp_path / "shops.csv", index=False)
    flags = ["--data", tmp_path / "shops.csv", "--out", tmp_path / "run"]
    assert command("train", "--config", sample / "gru" / "config.yaml", *flags)[0] == 0


@every_sample
def test_a_stored_study_is_tabulated_without_running_again(sample, tmp_path, command):
    shutil.copytree(sample / "study" / "results", tmp_path / "results")
    assert command("study", sample / "study.yaml", "--out", tmp_path)[0] == 0
    now, then = (pd.read_csv(folder / "results.csv") for folder in (tmp_path, sample / "study"))
    # The seconds would differ if a run had been repeated.
    pd.testing.assert_frame_equal(
        now[["model", "mse", "seconds"]], then[["model", "mse", "seconds"]]
    )


def test_no_checkpoint_names_the_folder_that_it_was_written_to(tmp_path):
    Forecaster(report=False, **QUICK).fit("co2", out=tmp_path / "private-name")
    checkpoints = list(tmp_path.rglob("*.ckpt"))
    assert [b"private-name" in path.read_bytes() for path in checkpoints] == [False] * 3


def cut_off(path):
    path.write_bytes(path.read_bytes()[:2000])


def edited(**changes):
    return lambda path: torch.save(torch.load(path, weights_only=True) | changes, path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (cut_off, "cut off"),
        (lambda path: path.write_bytes(b""), "cut off"),
        (edited(format_version=FORMAT_VERSION + 1), "upgrade tsl"),
        (edited(tree="{}"), "damaged"),
        (edited(code=Path("needs unpickling")), "damaged"),
        (lambda path: torch.save({"weight": torch.ones(1)}, path), "not written by tsl"),
        (Path.unlink, "no finished run"),
    ],
)
def test_a_bad_checkpoint_is_one_line(tmp_path, command, damage, message):
    run = shutil.copytree(SAMPLES[-1] / "gru", tmp_path / "run")
    damage(run / "checkpoints" / "forecaster.ckpt")
    code, _, error = command("forecast", run)
    assert (code, error.count("\n")) == (2, 1)
    assert message in error


def test_saving_keeps_an_earlier_run_and_the_users_own_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    first, second = (Forecaster.load(SAMPLES[-1] / name) for name in ("gru", "stack"))
    first.save(tmp_path)
    with pytest.raises(InputError, match="already holds a run"):
        second.save(tmp_path)
    assert Forecaster.load(tmp_path).metrics == first.metrics
    second.save(tmp_path, overwrite=True)
    assert Forecaster.load(tmp_path).metrics == second.metrics
    assert (tmp_path / "notes.txt").read_text() == "mine"


@every_sample
@pytest.mark.parametrize("name", ["gru", "auto"])
def test_a_stored_run_is_updated_revised_and_refitted(sample, name, tmp_path):
    rows = pd.concat([shop("007", 0), shop("b", 1)])
    rows = rows.assign(y=rows.y.where(rows.index < 123), visits=rows.visits.where(rows.index < 123))
    wrong = rows[rows.index >= 120].assign(y=lambda new: new.y + 9 * (new.index == 121))
    Forecaster.load(sample / name).update(wrong).save(tmp_path)
    forecaster = Forecaster.load(tmp_path).update(sample / "new-rows.csv", revise=True)
    assert_same(forecaster.predict(), sample / f"{name}-updated.csv")
    if sample in SAMPLES[:5]:
        with pytest.raises(InputError, match="from an earlier release"):
            forecaster.refit()
        with pytest.raises(InputError, match="has 200 rows and the run has taken 246"):
            forecaster.refit(rows[rows.index < 100])
        with pytest.raises(InputError, match="go back in time"):
            forecaster.refit(rows[rows.index < 120])
    forecaster.refit(rows).save(tmp_path)
    assert Forecaster.load(tmp_path).history.y.count() == 246
