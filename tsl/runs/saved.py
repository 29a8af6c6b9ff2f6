"""Write a fitted forecaster as a run folder, and read one back."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from datamodules.errors import InputError
from datamodules.writing import write_csv, write_json, write_text
from tsl.pipeline.stream import Stream
from tsl.reporting.results import Results
from tsl.runs.archive import read_archive, write_archive
from tsl.runs.folder import config_of, write_config
from tsl.settings import Settings

CHECKPOINT = Path("checkpoints", "forecaster.ckpt")


@dataclass(frozen=True)
class Saved:
    source: str | None
    settings: Settings
    stream: Stream
    results: Results

    def forecast_if_any(self) -> pd.DataFrame:
        """Return the forecast, or just its columns while future covariates are lacking."""
        if len(self.stream.lacking_covariates()) < len(self.stream.edges):
            return self.stream.forecast(self.settings.levels)
        return self.results.predictions.drop(columns=["cutoff", "y", "backbone"]).iloc[:0]


def write_run(saved: Saved, folder: Path) -> None:
    stream, results = saved.stream, saved.results
    write_config(saved.source, saved.settings, folder)
    write_archive(packed(saved), folder / CHECKPOINT)
    write_csv(results.predictions, folder / "predictions.csv")
    forecast = saved.forecast_if_any()
    write_csv(forecast, folder / "forecast.csv")
    if saved.settings.report:
        from tsl.reporting.events import write_closing_events
        from tsl.reporting.report import Section, run_report

        section = Section.of_run(results, forecast)
        write_closing_events(
            folder, config_of(saved.source, saved.settings), results, section.pictures
        )
        write_text(
            run_report(section, results.metrics, stream.schema.clock), folder / "report.html"
        )
    write_json(results.metrics, folder / "metrics.json")


def packed(saved: Saved) -> dict[str, Any]:
    results, clock = saved.results, saved.stream.schema.clock
    codes, ids = pd.factorize(results.predictions.unique_id)
    columns = {
        name: clock.encode(column) if name in ("ds", "cutoff") else column.to_numpy()
        for name, column in results.predictions.drop(columns="unique_id").items()
    }
    return {
        "config": json.dumps(config_of(saved.source, saved.settings)),
        "stream": saved.stream,
        "metrics": json.dumps(results.metrics),
        "outcomes": results.outcomes,
        "predictions": {"ids": list(ids), "codes": codes, "columns": columns},
    }


def load_run(folder: Path, backbone: Any) -> Saved:
    path = folder / CHECKPOINT
    if not path.is_file():
        stopped = (folder / "config.yaml").exists()
        way_out = (
            "finish it with tsl train --resume" if stopped else "name a folder that tsl train wrote"
        )
        raise InputError(f"{folder}: holds no finished run; {way_out}.")
    parts = read_archive(path)
    config = json.loads(parts["config"])
    source = config.pop("data")
    # Stored settings must not name classes for a later refit to build.
    config["trainer"] = {
        k: v for k, v in config["trainer"].items() if not isinstance(v, dict | list)
    }
    Settings.check_names(config)
    settings = Settings(**config)
    stream, table = parts["stream"], parts["predictions"]
    if backbone is not None:
        engine = replace(stream.engine, model=with_own(stream.engine.model, backbone))
        stream = replace(stream, engine=engine)
    columns = {
        name: stream.schema.clock.decode(values) if name in ("ds", "cutoff") else values
        for name, values in table["columns"].items()
    }
    predictions = pd.DataFrame(
        {"unique_id": stream.schema.layout.labels(table["ids"])[table["codes"]], **columns}
    )
    return Saved(
        source,
        settings,
        stream,
        Results(json.loads(parts["metrics"]), predictions, parts["outcomes"]),
    )


def with_own(model: Any, backbone: Any) -> Any:
    if hasattr(model, "effects"):
        return replace(model, model=with_own(model.model, backbone))
    return replace(model, own=backbone) if hasattr(model, "own") else model
