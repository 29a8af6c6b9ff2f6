"""Several models at rolling origins, beside seasonal Naive."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log
from datamodules.notes import collected_notes
from datamodules.options import FileOptions, checked, listed
from datamodules.reading.files import Source
from datamodules.reading.layout import Layout, covariate_heading
from datamodules.series.panel import Loaded, panel_of
from datamodules.sources import load
from datamodules.writing import write_csv, write_json
from tsl.autoregression.significance import all_pairs
from tsl.autoregression.whiteness import SIGNIFICANCE
from tsl.evaluation.comparison import DECILES, Losses
from tsl.evaluation.findings import Text, change, number, text_table
from tsl.evaluation.rolling import Origins
from tsl.forecaster import Forecaster
from tsl.format import FORMAT_VERSION
from tsl.provenance import provenance
from tsl.runs.folder import check_free, locked
from tsl.settings import Settings

RIVAL = "seasonal-naive"
# The naive forecasts are yardsticks, so they are the textbook's, whatever the shared settings.
PLAIN: dict[str, Any] = {"order": 0, "outliers": "keep", "calendar": False, "floor": "none"}
UNTESTED: dict[str, Any] = {"split": "0.8,0.2"}  # the windows are the test
NAIVE_MODELS = ("naive", RIVAL)
READ_ALREADY = {item.name: item.default for item in fields(FileOptions) if item.name != "gaps"}
READ_ALREADY["every"] = "none"

Models = str | Sequence[str] | Mapping[str, Mapping[str, Any]]


@dataclass(frozen=True)
class Comparison:
    """What `cross_validate` found. `scores` has a row for each model, the best first."""

    predictions: pd.DataFrame
    scores: pd.DataFrame
    by_origin: pd.DataFrame
    by_step: pd.DataFrame
    _about: str
    _provenance: dict[str, dict[str, Any]]  # of each model, since each may have its own code

    def summary(self) -> str:
        """Return the scores, which differences are significant, and the MASE by origin and step."""
        tables = [
            table_of(self.scores.drop(columns=["p_best", "p_naive"]).set_index("model")),
            table_of(mase_by(self.by_origin, "origin"), "MASE by origin"),
            table_of(mase_by(self.by_step, "step"), "MASE by step"),
        ]
        return Text("\n\n".join([self._about, "\n".join(verdict_of(self.scores)), *tables]))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write predictions.csv, scores.csv, by_origin.csv, by_step.csv and metrics.json."""
        folder = Path(path).expanduser()
        with locked(folder):
            check_replaceable(folder, overwrite)
            for name in ("predictions", "scores", "by_origin", "by_step"):
                write_csv(getattr(self, name), folder / f"{name}.csv")
            about = {
                "format_version": FORMAT_VERSION,
                "summary": self.summary(),
                "provenance": self._provenance,
            }
            write_json(about, folder / "metrics.json")


def check_replaceable(folder: Path, overwrite: bool) -> None:
    if (folder / "checkpoints").exists():
        raise InputError(f"{folder} holds a run or an audit; name another --out.")
    if not overwrite:
        check_free(folder)


def mase_by(scores: pd.DataFrame, key: str, most: int = 12) -> pd.DataFrame:
    table = scores.pivot(index="model", columns=key, values="mase").loc[scores.model.unique()]
    return table.iloc[:, :: -(-table.shape[1] // most)]


def table_of(frame: pd.DataFrame, corner: str = "model") -> str:
    rows = [[str(name), *map(number, values)] for name, values in frame.iterrows()]
    return text_table([[corner, *map(str, frame.columns)], *rows])


def verdict_of(scores: pd.DataFrame) -> list[str]:
    def sureness(p_value: float) -> str:
        if np.isnan(p_value):
            return "too few forecasts to test"
        return (
            f"{'significant' if p_value < SIGNIFICANCE else 'could be chance'}, p = {p_value:.2g}"
        )

    best, *others = scores.itertuples()
    return [
        f"{best.model} has the lowest MASE.",
        *(
            f"  It is {change(best.mase, other.mase)} {other.model}'s ({sureness(other.p_best)})."
            for other in others
        ),
    ]


def forecasts_of(
    settings: dict[str, Any], origins: Origins, layout: Layout, refit: int
) -> pd.DataFrame:
    """Return the forecasts of every window, row for row with the targets."""

    def renamed(names: tuple[str, ...]) -> list[str]:
        return [covariate_heading(name, ("unique_id", "ds", "y")) for name in names]

    roles = {"id": "unique_id", "time": "ds", "target": "y", "missing": "none"}
    covariates = {role: renamed(getattr(layout, role)) for role in ("past", "future", "static")}
    forecaster = Forecaster(**settings | READ_ALREADY | roles | covariates)
    parts = []
    for cutoff in origins.cutoffs(refit):
        if cutoff.fits:
            forecaster.fit(cutoff.rows)
        else:
            forecaster.update(cutoff.rows, insist=True)
        keys = cutoff.windows[["unique_id", "ds"]]
        plan = cutoff.windows[["unique_id", "ds", *covariates["future"]]]
        forecast = forecaster.predict(plan=plan, quantiles=DECILES)
        parts.append(keys.merge(forecast, "left", ["unique_id", "ds"]).set_axis(keys.index))
    return pd.concat(parts).sort_index()


def settings_by_model(models: Models, shared: dict[str, Any]) -> dict[str, dict[str, Any]]:
    named = models if isinstance(models, Mapping) else {n: {"model": n} for n in listed(models)}
    if not named:
        raise InputError("There is no model to compare; name some, as --models auto,lstm,ets.")
    by_model: dict[str, dict[str, Any]] = {}
    for name, own in ({RIVAL: {"model": RIVAL}} | dict(named)).items():
        plain = PLAIN if own.get("model", name) in NAIVE_MODELS else {}
        by_model[name] = {**UNTESTED, **shared, **plain, "model": name, **own}
        if Settings.of(**by_model[name]).horizon != Settings.of(**shared).horizon:
            raise InputError(f'"{name}" has a horizon of its own; give all models the same.')
    return by_model


def scores_of(losses: dict[str, Losses], by: str | None) -> pd.DataFrame:
    scores = pd.concat({name: part.scores(by) for name, part in losses.items()}, names=["model"])
    return scores.reset_index() if by else scores.droplevel(1).reset_index()


def ranking_of(losses: dict[str, Losses], seconds: dict[str, float]) -> pd.DataFrame:
    """Return the scores, best first, with each model tested against the best and the naive one."""
    scores = scores_of(losses, None).sort_values("mase", kind="stable", ignore_index=True)
    scores["seconds"] = scores.model.map(seconds)
    rows = losses[RIVAL].rows
    scaled_errors = {name: own.rows.mase for name, own in losses.items()}
    p_values = all_pairs(scaled_errors, rows.cutoff, rows.ds)
    for column, rival in (("p_best", scores.model[0]), ("p_naive", RIVAL)):
        scores[column] = [p_values.get(frozenset((name, rival)), 1.0) for name in scores.model]
    return scores


def season_of(loaded: Loaded, settings: Settings) -> int:
    """Return the season of the MASE. It is found with the split of `tsl train`, so both agree."""
    panel, _ = panel_of(loaded, replace(settings, split=Settings.split))
    log.info(panel.describe())
    return min(panel.seasons, default=1)


def cross_validate(
    data: Source,
    models: Models,
    windows: int = 5,
    step: int | None = None,
    refit: bool | int = False,
    **settings: Any,
) -> Comparison:
    """Forecast the last `windows` horizons, `step` rows apart (by default, one horizon).

    `models` are names, or a dict from a label to a model's own settings. Each is fitted at the
    first origin and updated at the others; with `refit` it is fitted at each, or at every so many.
    Series that end on different dates are met in the order of time, so none shows another's future.
    """
    shared = Settings.of(**UNTESTED | settings)
    whole_number = partial(checked, words=(), between=(1, 100_000))
    step = whole_number("step", shared.horizon if step is None else step)
    refit = checked("refit", int(refit) if isinstance(refit, bool) else refit, (), (0, 100_000))
    by_model = settings_by_model(models, settings)
    loaded = load(data, shared)
    origins = Origins.of(loaded, shared.horizon, whole_number("windows", windows), step)
    season = season_of(loaded, shared)
    if by_model[RIVAL].get("season", "auto") in ("auto", shared.season):
        by_model[RIVAL] |= {"season": season} if season > 1 else {"model": "naive"}

    forecasts = {}
    seconds = {}
    made_from = {}
    for name, model_settings in by_model.items():
        made_from[name] = provenance(Settings.of(**model_settings).own_code)
        began = time.perf_counter()
        with collected_notes(silent=True):  # they would come again at every origin
            forecasts[name] = forecasts_of(model_settings, origins, loaded.layout, refit)
        seconds[name] = time.perf_counter() - began
        log.info(f"{name}: {seconds[name]:.1f} seconds")
    asked = list(models) if isinstance(models, Mapping) else list(listed(models))
    targets = pd.concat(origins.targets(season), ignore_index=True)
    predictions = predictions_of(targets, {name: forecasts[name] for name in asked}, shared.levels)
    losses = {name: Losses.of(targets, rows, shared.levels[0]) for name, rows in forecasts.items()}
    scores = ranking_of(losses, seconds)
    losses = {name: losses[name] for name in scores.model}
    about = (
        f"{len(origins.backs)} origins, {step} rows apart, each at horizon {shared.horizon}; "
        f"season {season}; {shared.levels[0]:g}% intervals."
    )
    predictions = loaded.layout.with_id_columns(predictions)
    by_origin = scores_of(losses, "origin")
    by_step = scores_of(losses, "step")
    return Comparison(predictions, scores, by_origin, by_step, about, made_from)


def predictions_of(
    targets: pd.DataFrame, forecasts: dict[str, pd.DataFrame], levels: Sequence[float]
) -> pd.DataFrame:
    frame = targets[["unique_id", "ds", "cutoff", "y"]].copy()
    bounds = [f"{side}-{level:g}" for level in levels for side in ("lo", "hi")]
    for name, forecast in forecasts.items():
        frame[name] = forecast.forecast
        frame[[f"{name}-{bound}" for bound in bounds]] = forecast[bounds].to_numpy()
    observed = frame[frame.y.notna()]
    return observed.sort_values(["unique_id", "cutoff", "ds"], kind="stable", ignore_index=True)
