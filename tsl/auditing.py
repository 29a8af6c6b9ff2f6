"""`audit`: is there signal left in a forecaster's errors, and how much can be won?"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.notes import collected_notes
from datamodules.reading.files import Source
from datamodules.series.clock import Clock
from datamodules.writing import write_csv, write_json, write_text
from tsl.autoregression.head import Errors, fit_head
from tsl.autoregression.online import NEVER, OnlineHead
from tsl.autoregression.significance import diebold_mariano
from tsl.autoregression.whiteness import SIGNIFICANCE
from tsl.corrector import Corrector
from tsl.evaluation.events import alarms_of
from tsl.evaluation.findings import (
    change,
    score_rows,
    text_table,
    theory,
    typical,
    whiteness_sentence,
)
from tsl.evaluation.metrics import score
from tsl.evaluation.outcome import Outcome, mean_square
from tsl.format import FORMAT_VERSION
from tsl.pipeline.book import Book
from tsl.runs.folder import FORECASTER, TRAINING_FILES, check_free, locked, remove, write_derived
from tsl.settings import HeadOptions

FEWEST_ERRORS = 10  # on each side of the split


@dataclass(frozen=True)
class Audit:
    """What `audit` found. `metrics` and `predictions` are the content of the files it saves."""

    metrics: dict[str, Any]
    predictions: pd.DataFrame
    _outcomes: dict[str, list[Outcome]]
    _clock: Clock
    _corrector: Corrector

    def summary(self) -> str:
        """Return each model's scores before and after, and the verdict."""
        return "\n\n".join(
            "\n".join([text_table(table_of(name, found)), "", *verdict_of(name, found)])
            for name, found in self.metrics["models"].items()
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write metrics.json, predictions.csv, report.html and the corrector."""
        from tsl.reporting.report import Section, page

        sections = [
            Section(
                name,
                verdict_of(name, found),
                [table_of(name, found)],
                self._outcomes[name],
                found["theory"],
                self.predictions[self.predictions.model == name],
            )
            for name, found in self.metrics["models"].items()
        ]
        html = page("Audit", [self.metrics["data"], *self.metrics["notes"]], sections, self._clock)
        writers: dict[str, Callable[[Path], None]] = {
            "predictions.csv": partial(write_csv, self.predictions),
            "report.html": partial(write_text, html),
            "metrics.json": partial(write_json, self.metrics),
        }
        folder = Path(path).expanduser()
        with locked(folder):
            if not overwrite:
                check_free(folder)
            self._corrector.save(folder)
            remove(folder, (FORECASTER, *TRAINING_FILES))
            write_derived(folder, writers, "run the audit again with --overwrite")


def audit(data: Source, *, out: str | Path | None = None, **settings: Any) -> Audit:
    """Diagnose and correct any tool's forecasts. The keywords are the flags of `tsl audit`.

    A `Corrector` goes through the rows in time order. A Diebold-Mariano test on the second half of
    each series says whether it gained.
    """
    corrector = Corrector(**settings)
    with collected_notes() as notes:
        given, corrected, books = corrector._fit(data)
    models, outcomes, frames = {}, {}, []
    for name, book in books.items():
        rows = with_halves(corrected[name])
        outcomes[name] = outcomes_of(rows, book)
        models[name] = findings_of(rows, outcomes[name], book, f'{given.name}: "{name}"')
        frames.append(corrector._frame(rows[rows.judged | rows.open], book).assign(model=name))
    description = (
        f"Read {given.name}: {len(book.names):,} series, {len(given.frame):,} forecasts by "
        f"{some(models, 5)}; {book.clock.describe()}."
    )
    log.info(description)
    first = given.models[0]
    about = {"models": models, "data": description, "notes": notes}
    metrics = {"format_version": FORMAT_VERSION, "model": first} | models[first] | about
    result = Audit(metrics, pd.concat(frames, ignore_index=True), outcomes, book.clock, corrector)
    if out is not None:
        result.save(out)
    return result


def with_halves(rows: pd.DataFrame) -> pd.DataFrame:
    """Mark the forecasts that knew all of their series' first half, and those of rows to come."""
    scored = rows[rows.y.notna()].drop_duplicates(["series", "ds"])
    times = scored.groupby("series").ds
    middle = scored[times.cumcount() == times.transform("size") // 2].set_index("series").ds
    middle, last = (
        found.reindex(rows.series, fill_value=NEVER).to_numpy() for found in (middle, times.max())
    )
    known = rows.y.notna()
    return rows.assign(
        early=known & (rows.ds < middle), judged=known & (rows.next >= middle), open=rows.ds > last
    )


def outcomes_of(rows: pd.DataFrame, book: Book) -> list[Outcome]:
    """Return each time's shortest-lead error, with the judged ones held out."""
    nearest = rows.drop_duplicates(["series", "ds"], keep="last")
    alpha, events, outcomes = book.head.autoregression()[0][1:], defaultdict(list), []
    for series, time, kind in book.alarms:
        events[series].append((time, kind))
    times, judged, values = (
        nearest.ds.to_numpy(),
        nearest.judged.to_numpy(),
        nearest[["y", "forecast", "shift"]].to_numpy(),
    )
    for series, own in nearest.groupby("series").indices.items():
        grid, places = book.clock.filled(times[own])
        y, forecast, shift = spread = np.full((3, len(grid)), np.nan)
        spread[:, places] = values[own].T
        start = int(places[judged[own]].min(initial=len(grid)))
        outcomes.append(
            Outcome(
                book.names[series],
                y,
                y - forecast,
                y - forecast - shift,
                alpha,
                start,
                time=grid,
                events=tuple(events[series]),
            )
        )
    return outcomes if rows.lead.min() == 1 else with_own_alpha(outcomes, book.head)


def with_own_alpha(outcomes: list[Outcome], online: OnlineHead) -> list[Outcome]:
    """Fit AR(p) to the errors in turn. A head that looks further ahead has other coefficients."""
    errors = [
        Errors(o.id, o.fitted[:, None] / (np.sqrt(mean_square(o.fitted)) or 1), 3 * o.start // 4)
        for o in outcomes
    ]
    head = fit_head(
        errors,
        HeadOptions(order=online.order) if online.fixed else HeadOptions(max_order=online.order),
    )
    return [replace(o, alpha=head.alpha[o.id][0]) for o in outcomes]


def findings_of(
    rows: pd.DataFrame, outcomes: list[Outcome], book: Book, what: str
) -> dict[str, Any]:
    if min(rows.early.sum(), rows.judged.sum()) < FEWEST_ERRORS:
        raise InputError(
            f"{what} has {rows.early.sum()} errors to learn from and {rows.judged.sum()} to judge "
            f"by, and an audit needs {FEWEST_ERRORS} of each; run a longer backtest."
        )
    judged = rows[rows.judged]
    before, after = (
        (judged.y - judged.forecast) ** 2,
        (judged.y - judged.forecast - judged["shift"]) ** 2,
    )
    p_value = diebold_mariano(
        (before - after).groupby(judged.ds).sum().to_numpy(), int(rows.lead.max())
    )
    gained, order = bool(p_value < SIGNIFICANCE), len(outcomes[0].alpha)
    by_step = pd.DataFrame({"before": before, "after": after}).groupby(judged.lead).mean()
    return {
        "order": order * gained,
        "corrected": gained,
        "before": asdict(score(outcomes, "before")),
        "after": asdict(score(outcomes, "after")),
        "tried": {
            "order": order,
            "mse_before": float(before.mean()),
            "mse_after": float(after.mean()),
            "rows": len(before),
            "p_value": p_value,
        },
        "by_step": by_step.rename_axis("step").reset_index().to_dict("list"),
        "alarms": alarms_of(outcomes, book.clock),
        "theory": theory(typical(outcomes)),
    }


def table_of(name: str, found: dict[str, Any]) -> list[list[str]]:
    scores = {f"{name}, as given": found["before"], "after the audit": found["after"]}
    return score_rows(scores, "one step ahead" if is_one_step(found) else "at the shortest lead")


def is_one_step(found: dict[str, Any]) -> bool:
    return found["by_step"]["step"][0] == 1


def verdict_of(name: str, found: dict[str, Any]) -> list[str]:
    tried = found["tried"]
    measured = (
        f"{change(tried['mse_after'], tried['mse_before'])} before (Diebold-Mariano p = "
        f"{tried['p_value']:.2g})"
    )
    if found["corrected"]:
        first = f"{name} can be improved: corrected, its out-of-sample MSE is {measured}."
    elif tried["mse_after"] == tried["mse_before"]:
        first = f"There is nothing to win on {name}, so its forecasts are left alone."
    else:
        first = f"There is nothing to win on {name} that these rows can prove."
        first += f" Corrected, its MSE was {measured}."
    overlap = " Errors from further ahead than one step overlap, so they rarely are white."
    return [first, whiteness_sentence(found["after"]) + overlap * (not is_one_step(found))]
