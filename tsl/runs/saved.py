"""Write a fitted forecaster as a run folder, and read one back."""

import json
import re
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.errors import InputError
from datamodules.reading.files import Source
from datamodules.series.clock import Clock
from datamodules.series.schema import Schema
from datamodules.writing import write_csv, write_json, write_text
from tsl.catalogue import CATALOGUE
from tsl.pipeline.predictor import Predictor
from tsl.pipeline.questions import Answer, Question, answered, one_frame, plan_to_fill_in
from tsl.reporting.results import Results
from tsl.runs.archive import Revision, read_archive, write_archive
from tsl.runs.config import config_of, write_config
from tsl.runs.folder import (
    CORRECTOR,
    FORECASTER,
    STAGING,
    TRAINING_FILES,
    archive_in,
    files_in,
    move,
    remove,
    write_derived,
)
from tsl.runs.shards import Shards
from tsl.settings import Settings, check_quantiles

TIMES = ("ds", "cutoff")


@dataclass(frozen=True)
class Run:
    source: str | None
    settings: Settings
    predictor: Predictor
    results: Results
    shards: Shards = Shards()

    @property
    def config(self) -> dict[str, Any]:
        return config_of(self.source, self.settings)

    @property
    def predictions(self) -> pd.DataFrame:
        return self.predictor.schema.layout.with_id_columns(self.results.predictions)

    def plan_path(self, folder: Path) -> Path | None:
        """Return the template's place, if a plan is lacking. Each origin has a file of its own."""
        predictor = self.predictor
        if len(predictor.ready()) == len(predictor.edges):
            return None
        latest = max(edge.last.time[0] for edge in predictor.edges.values())
        label = re.sub(r"\W+", "-", predictor.schema.clock.label(latest))
        return folder / f"plan-after-{label}.csv"

    def asked(self, question: Question[Answer], plan: Source | None) -> list[Answer]:
        """Return each chunk's answer about the plan, or about the next steps."""
        rows = None if plan is None else self.predictor.read(plan, self.settings, plan=True)
        work = partial(answered, question)
        answers = self.shards.mapped(work, self.predictor, rows, self.settings.jobs)
        given = [answer for answer in answers if answer is not None]
        if not given:
            raise InputError(self.predictor.covariate_message())
        return given

    def forecast(
        self, plan: Source | None, levels: Sequence[float], probabilities: Sequence[float]
    ) -> pd.DataFrame:
        question = partial(Predictor.forecast, levels=levels, probabilities=probabilities)
        return one_frame(self.asked(question, plan))

    def forecast_if_any(self) -> pd.DataFrame:
        """Return the forecast, or just its columns while future covariates are lacking."""
        if self.predictor.ready():
            return self.forecast(
                None, self.settings.levels, check_quantiles(self.settings.quantiles)
            )
        return self.predictions.iloc[:0].drop(columns=["cutoff", "y", "backbone"])

    def blank_plan(self) -> pd.DataFrame:
        return one_frame(
            self.shards.mapped(plan_to_fill_in, self.predictor, None, self.settings.jobs)
        )

    def updated(self, source: Source) -> "Run":
        update = self.predictor.read(source, self.settings)
        parts = self.shards.dealt(update)
        predictor = self.predictor
        if None in parts:
            predictor = predictor.taken(parts[None], self.results.history)
        others = {number: rows for number, rows in parts.items() if number is not None}
        if not others:
            return replace(self, predictor=predictor)
        layout = predictor.schema.layout.with_attributes(update.attributes)
        predictor = replace(predictor, schema=replace(predictor.schema, layout=layout))
        return replace(
            self, predictor=predictor, shards=self.shards.updated(others, self.settings.jobs)
        )


def store_run(run: Run, folder: Path, loaded: Revision | None = None) -> Revision | None:
    """Replace the folder's archive. From here on, the folder opens as this run."""
    content = {
        "config": json.dumps(run.config),
        "predictor": run.predictor,
        "metrics": json.dumps(run.results.metrics),
        "outcomes": run.results.outcomes,
        "predictions": packed(run.results.predictions, run.predictor.schema.clock),
    }
    if run.shards.paths:
        run.shards.copy_into(folder)
        content["shards"] = run.shards.listing()
    revision = write_archive(content, folder / FORECASTER, loaded)
    run.shards.remove_others_from(folder)
    return revision


def holds_same_fit(folder: Path, run: Run) -> bool:
    """Say whether the folder's checkpoints and events come from the training of this run."""
    if not (folder / FORECASTER).is_file():
        return False
    try:
        return json.loads((folder / "metrics.json").read_text("utf-8")) == json.loads(
            json.dumps(run.results.metrics)
        )
    except (OSError, ValueError):
        return True  # a kill came before the metrics, and nothing says otherwise


def take_over_staging(folder: Path) -> None:
    """Put the checkpoints and events of a training that replaced a run in that run's place."""
    remove(folder, TRAINING_FILES)
    move(folder / STAGING, folder, TRAINING_FILES)
    shutil.rmtree(folder / STAGING, ignore_errors=True)


def write_files(run: Run, folder: Path, trained_now: bool) -> None:
    """Write the files that are derived from the archive. `metrics.json` comes last."""
    remove(folder, [CORRECTOR])
    results = run.results
    forecast = run.forecast_if_any()
    writers: dict[str, Callable[[Path], None]] = {
        "config.yaml": partial(write_config, run.config),
        "predictions.csv": partial(write_csv, run.predictions),
        "forecast.csv": partial(write_csv, forecast),
    }
    plan = run.plan_path(folder)
    if plan and not plan.exists():  # the user may have filled it in
        writers[plan.name] = partial(write_csv, run.blank_plan())
    if run.settings.report:
        from tsl.reporting.events import write_closing_events
        from tsl.reporting.report import Section, run_report

        model = run.predictor.pipeline.model
        costly = CATALOGUE[run.settings.model].supports.pretrained or bool(model.pretrained_share())
        section = Section.of_run(results, forecast, run.predictor, costly)
        if trained_now or not files_in(folder, ["events.out.tfevents.*"]):
            write_closing_events(folder, run.config, results, section.pictures)
        report = run_report(section, results.metrics, run.predictor.schema.clock)
        writers["report.html"] = partial(write_text, report)
    writers["metrics.json"] = partial(write_json, results.metrics)
    write_derived(folder, writers, f"run tsl forecast {folder} --save {folder}")


def packed(predictions: pd.DataFrame, clock: Clock) -> dict[str, Any]:
    codes, ids = pd.factorize(predictions.unique_id)
    columns = {
        name: clock.encode(column) if name in TIMES else column.to_numpy()
        for name, column in predictions.drop(columns="unique_id").items()
    }
    return {"ids": list(ids), "codes": codes, "columns": columns}


def unpacked(table: dict[str, Any], schema: Schema) -> pd.DataFrame:
    columns = {
        name: schema.clock.decode(values) if name in TIMES else values
        for name, values in table["columns"].items()
    }
    ids = schema.layout.labels(table["ids"])[table["codes"]]
    return pd.DataFrame({"unique_id": ids, **columns})


def load_run(folder: Path, backbone: Any) -> tuple[Run, Revision]:
    path = archive_in(folder, FORECASTER)
    if path is None:
        way_out = "name a folder that tsl train wrote"
        if (folder / "config.yaml").exists():
            way_out = "finish it with tsl train --resume"
        raise InputError(f"{folder}: holds no finished run; {way_out}.")
    parts, checksums = read_archive(path)
    config = json.loads(parts["config"])
    source = config.pop("data")
    Settings.check_names(config)
    predictor = parts["predictor"]
    if backbone is not None:
        model = predictor.pipeline.model.with_backbone(backbone)
        predictor = replace(predictor, pipeline=replace(predictor.pipeline, model=model))
    predictions = unpacked(parts["predictions"], predictor.schema)
    results = Results(json.loads(parts["metrics"]), predictions, parts["outcomes"])
    run = Run(
        source, Settings(**config), predictor, results, Shards.stored(parts.get("shards"), folder)
    )
    return run, Revision((folder / FORECASTER).resolve(), checksums)
