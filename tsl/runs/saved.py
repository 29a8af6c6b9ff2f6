"""Write a fitted forecaster as a run folder, and read one back."""

import json
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.errors import InputError
from datamodules.notes import collected_notes
from datamodules.writing import write_csv, write_json, write_text
from tsl.models.registry import entry_of
from tsl.own_code import Own
from tsl.pipeline.pipeline import Pipeline
from tsl.runs.archive import Revision, read_archive, revision_at, write_archive
from tsl.runs.backtests import KeptResults
from tsl.runs.config import unimported, with_own_code, write_config
from tsl.runs.folder import (
    CORRECTOR,
    FORECASTER,
    STAGING,
    TRAINING_FILES,
    files_in,
    move,
    remove,
    write_derived,
)
from tsl.runs.inheriting import inheriting
from tsl.runs.migrations.folders import archive_in, remove_shard_files, with_shard_files
from tsl.runs.run import Run
from tsl.runs.shards import Shard
from tsl.runs.tables.files import as_listed, note_lost, opened, remove_others, written
from tsl.settings import Settings

AS_THEY_ARE = ("history", "log", "is_updated", "happenings", "head_shares", "retired")


def in_place_of_another(run: Run, folder: Path) -> Run:
    """Return the run with what it keeps of the one that the folder holds."""
    try:
        with collected_notes(silent=True):
            earlier, _ = load_run(folder, {})
    except InputError:
        return inheriting(run, None, folder)
    return inheriting(run, earlier, folder)


def store_run(run: Run, folder: Path) -> Run:
    """Replace the folder's archive, and return the run as it opens from here on."""
    run = run.with_tables(written(run.tables, folder))
    stored = run.with_tables(as_listed(run.tables))
    content = {
        "config": json.dumps(run.config),
        "metrics": json.dumps(run.backtest.metrics),
        "predictor": run.predictor,
        "shards": [shard.packed() for shard in run.shards],
        "backtest": run.backtest.packed,
        "snapshots": [snapshot.packed() for snapshot in run.snapshots],
        **{name: getattr(stored, name) for name in AS_THEY_ARE},
    }
    write_archive(content, folder / FORECASTER)
    remove_others(run.tables, folder)
    remove_shard_files(folder)
    return run


def stored_metrics(folder: Path) -> dict[str, Any] | None:
    try:
        return json.loads((folder / "metrics.json").read_text("utf-8"))
    except (OSError, ValueError):
        return None


def has_metrics_of(folder: Path, run: Run) -> bool:
    return stored_metrics(folder) == json.loads(json.dumps(run.backtest.metrics))


def holds_same_fit(folder: Path, run: Run) -> bool:
    """Say whether the folder's checkpoints and events come from the training of this run."""
    # Without metrics, a kill came before them, and nothing says otherwise.
    unrefuted = stored_metrics(folder) is None or has_metrics_of(folder, run)
    return (folder / FORECASTER).is_file() and unrefuted


def write_predictions(run: Run, path: Path) -> None:
    """An update leaves the backtest as it is. `metrics.json` follows it, and so vouches for it."""
    if path.is_file() and has_metrics_of(path.parent, run):
        return
    write_csv(run.predictions, path)


def take_over_staging(folder: Path) -> None:
    """Put the checkpoints and events of a training that replaced a run in that run's place."""
    remove(folder, TRAINING_FILES)
    move(folder / STAGING, folder, TRAINING_FILES)
    shutil.rmtree(folder / STAGING, ignore_errors=True)


def write_files(run: Run, folder: Path, trained_now: bool) -> None:
    """Write the files that are derived from the archive. `metrics.json` comes last."""
    remove(folder, [CORRECTOR])
    forecast = run.forecast_if_any()
    writers: dict[str, Callable[[Path], None]] = {
        "config.yaml": partial(write_config, run.config),
        "predictions.csv": partial(write_predictions, run),
        "forecast.csv": partial(write_csv, forecast),
    }
    plan = run.plan_path(folder)
    if plan and not plan.exists():  # the user may have filled it in
        writers[plan.name] = partial(write_csv, run.blank_plan())
    if run.settings.report:
        writers["report.html"] = partial(write_text, reported(run, forecast, folder, trained_now))
    writers["metrics.json"] = partial(write_json, run.backtest.metrics)
    write_derived(folder, writers, f"run tsl forecast {folder} --save {folder}")


def reported(run: Run, forecast: pd.DataFrame, folder: Path, trained_now: bool) -> str:
    """Write TensorBoard's entries, and return the report."""
    from tsl.reporting.events import write_closing_events
    from tsl.reporting.live_events import write_live_events
    from tsl.reporting.outlook import Outlook
    from tsl.reporting.report import Section, run_report

    costly = not isinstance(run.settings.model, Own) and entry_of(run.settings).supports.pretrained
    results = run.results
    sample = run.shards[0].state()
    outlook = Outlook.of(run.predictor, sample, run.are_active(sample.edges.ids), results, costly)
    outlook = replace(outlook, lack=run.lack)
    section = Section.of_run(results, forecast, sample, outlook, run.service)
    if trained_now or not files_in(folder, ["events.out.tfevents.*"]):
        write_closing_events(folder, run.config, results, section.pictures)
    if run.service:
        shares = run.head_shares
        curves = {f"live/share/{name}": own for name, own in shares.by_proposal.items()}
        curves["live/head_share"] = shares.share
        write_live_events(folder, run.service, pd.DataFrame(curves, shares.time))
    return run_report(section, results.metrics, run.predictor.schema.clock)


def load_run(folder: Path, own_code: dict[str, Any]) -> tuple[Run, Revision]:
    """`own_code` is what the user gives again, by flag."""
    path = archive_in(folder, FORECASTER)
    if path is None:
        way_out = "name a folder that tsl train wrote"
        if (folder / "config.yaml").exists():
            way_out = "finish it with tsl train --resume"
        raise InputError(f"{folder}: holds no finished run; {way_out}.")
    parts, checksums = with_shard_files(path, read_archive)
    config = json.loads(parts["config"])
    source = config.pop("data")
    Settings.check_names(config)
    settings = with_own_code(Settings(**unimported(config)), own_code)
    predictor = parts["predictor"]
    predictor = replace(predictor, pipeline=with_code_of(settings, predictor.pipeline))
    shards = parts["shards"]
    if len(shards) == 1:
        shards = (Shard(shards[0].ends, shards[0].state()),)
    metrics = json.loads(parts["metrics"])
    backtest = KeptResults(metrics, predictor.schema, parts["backtest"])
    life = {name: parts[name] for name in (*AS_THEY_ARE, "snapshots")}
    run = Run(source, settings, predictor, shards, backtest, **life)
    run = run.with_tables(opened(run.tables, folder))
    is_replaced = revision_at(path) != Revision(path.resolve(), checksums)
    if is_replaced and any(table.lost for table in run.tables.values()):
        return load_run(folder, own_code)  # a save has removed files in the meantime
    note_lost(run.tables, folder)
    return with_lost_rows(run).with_tally(), Revision((folder / FORECASTER).resolve(), checksums)


def with_lost_rows(run: Run) -> Run:
    """A replay from a snapshot needs all rows since."""
    lost = len(run.history.rows.lost)
    snapshots = () if lost > run.history.lost_parts else run.snapshots
    return replace(run, history=replace(run.history, lost_parts=lost), snapshots=snapshots)


def with_code_of(settings: Settings, pipeline: Pipeline) -> Pipeline:
    if isinstance(settings.model, Own):
        pipeline = replace(pipeline, model=pipeline.model.with_backbone(settings.model))
    if isinstance(settings.head, Own) and settings.head.given is not None:
        learning = pipeline.learning and pipeline.learning.with_code_of(settings)
        pipeline = replace(pipeline, head=pipeline.head.with_code_of(settings), learning=learning)
    return pipeline
