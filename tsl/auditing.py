"""`audit`: is there signal left in a forecaster's errors, and how much can be won?"""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.notes import collected_notes
from datamodules.reading.files import Source
from datamodules.series.backtests import Backtests, read_backtests
from datamodules.series.clock import Clock
from datamodules.writing import write_csv, write_json, write_text
from tsl.autoregression.correction import Correction, Record, fit_correction
from tsl.autoregression.significance import diebold_mariano
from tsl.autoregression.whiteness import SIGNIFICANCE
from tsl.evaluation.findings import (
    change,
    score_rows,
    text_table,
    theory,
    typical,
    whiteness_sentence,
)
from tsl.evaluation.metrics import score
from tsl.evaluation.outcome import Outcome
from tsl.format import FORMAT_VERSION
from tsl.runs.folder import writing_to
from tsl.settings import AuditSettings

FEWEST_ERRORS = 10  # on each side of the split


@dataclass(frozen=True)
class Audit:
    """What `audit` found. `metrics` and `predictions` are the content of the files it saves."""

    metrics: dict[str, Any]
    predictions: pd.DataFrame
    _outcomes: dict[str, list[Outcome]]
    _clock: Clock

    def summary(self) -> str:
        """Return each model's scores before and after, and the verdict."""
        return "\n\n".join(
            "\n".join([text_table(table_of(name, found)), "", *verdict_of(name, found)])
            for name, found in self.metrics["models"].items()
        )

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write metrics.json, predictions.csv and report.html."""
        from tsl.reporting.report import Section, page

        sections = [
            Section(
                name,
                verdict_of(name, found),
                table_of(name, found),
                self._outcomes[name],
                found["theory"],
            )
            for name, found in self.metrics["models"].items()
        ]
        html = page("Audit", [self.metrics["data"], *self.metrics["notes"]], sections, self._clock)
        with writing_to(Path(path), overwrite) as folder:
            write_csv(self.predictions, folder / "predictions.csv")
            write_text(html, folder / "report.html")
            write_json(self.metrics, folder / "metrics.json")


def audit(data: Source, *, out: str | Path | None = None, **settings: Any) -> Audit:
    """Diagnose and correct any tool's forecasts. The keywords are the flags of `tsl audit`.

    The correction is learnt on the first half of each series and judged on the second. It is
    applied only if a Diebold-Mariano test finds a gain there.
    """
    AuditSettings.check_names(settings)
    options = AuditSettings(**settings)
    with collected_notes() as notes:
        given = read_backtests(
            data, options, options.actual, options.forecast, options.cutoff, options.horizon
        )
    models, outcomes, frames = {}, {}, []
    for name in given.models:
        models[name], outcomes[name], frame = audit_model(given, name, options)
        frames.append(frame.assign(model=name))
    first = given.models[0]
    about = {"models": models, "data": given.description, "notes": notes}
    metrics = {"format_version": FORMAT_VERSION, "model": first} | models[first] | about
    result = Audit(metrics, pd.concat(frames, ignore_index=True), outcomes, given.clock)
    if out is not None:
        result.save(out)
    return result


def audit_model(
    given: Backtests, model: str, options: AuditSettings
) -> tuple[dict[str, Any], list[Outcome], pd.DataFrame]:
    records = [Record(one.y, one.target, one.origin, one.forecasts[model]) for one in given.series]
    learnt, judged = (
        sum(int(getattr(r, part).sum()) for r in records) for part in ("learning", "judged")
    )
    if min(learnt, judged) < FEWEST_ERRORS:
        raise InputError(
            f'{given.name}: "{model}" has {learnt} errors to learn from and {judged} to judge by, '
            f"and an audit needs {FEWEST_ERRORS} of each; run a longer backtest."
        )
    correction = fit_correction(records, options.orders)
    tried = correction.shifts(records)
    before, after = (
        np.concatenate(
            [(r.errors - k * shift)[r.judged] ** 2 for r, shift in zip(records, tried, strict=True)]
        )
        for k in (0, 1)
    )
    times = np.concatenate(
        [one.time[r.target[r.judged]] for one, r in zip(given.series, records, strict=True)]
    )
    gains = pd.Series(before - after).groupby(times).sum().to_numpy()
    p_value = diebold_mariano(gains, max(int(r.lead.max()) for r in records))
    applied = bool(p_value < SIGNIFICANCE)

    shifts = [shift * applied for shift in tried]
    if applied and any(r.open.any() for r in records):  # rows to come may learn from every error
        latest = correction.refitted(records).shifts(records)
        shifts = [
            np.where(r.open, new, old) for r, new, old in zip(records, latest, shifts, strict=True)
        ]
    outcomes = [
        outcome_of(one.id, one.time, record, shift, correction, index)
        for index, (one, record, shift) in enumerate(
            zip(given.series, records, shifts, strict=True)
        )
    ]
    found = {
        "order": correction.order * applied,
        "corrected": applied,
        "before": asdict(score(outcomes, "before")),
        "after": asdict(score(outcomes, "after")),
        "tried": {
            "order": correction.order,
            "mse_before": float(before.mean()),
            "mse_after": float(after.mean()),
            "rows": len(before),
            "p_value": p_value,
        },
        "theory": theory(typical(outcomes)),
    }
    return found, outcomes, predictions_of(given, records, shifts)


def outcome_of(
    name: str,
    time: np.ndarray,
    record: Record,
    shift: np.ndarray,
    correction: Correction,
    index: int,
) -> Outcome:
    """Return each time's shortest-lead error, with the judged ones held out."""
    nearest = record.nearest
    corrected = record.by_time(record.errors - shift)
    start = record.target[nearest & record.judged].min(initial=len(record.y))
    alpha = correction.alpha[index, 0, : correction.order]
    return Outcome(
        name, record.y, record.by_time(record.errors), corrected, alpha, int(start), time=time
    )


def predictions_of(
    given: Backtests, records: list[Record], shifts: list[np.ndarray]
) -> pd.DataFrame:
    parts = []
    for one, record, shift in zip(given.series, records, shifts, strict=True):
        columns = (
            one.time[record.target],
            one.cutoff,
            record.y[record.target],
            record.forecast + shift,
            record.forecast,
        )
        parts.append([column[record.judged | record.open] for column in columns])
    ds, cutoff, y, forecast, backbone = map(np.concatenate, zip(*parts, strict=True))
    ids = np.repeat(
        np.array([one.id for one in given.series], object), [len(part[0]) for part in parts]
    )
    times = {"ds": given.clock.decode(ds), "cutoff": given.clock.decode(cutoff)}
    return pd.DataFrame(
        {"unique_id": ids, **times, "y": y, "forecast": forecast, "backbone": backbone}
    )


def table_of(name: str, found: dict[str, Any]) -> list[list[str]]:
    return score_rows({f"{name}, as given": found["before"], "after the audit": found["after"]})


def verdict_of(name: str, found: dict[str, Any]) -> list[str]:
    tried = found["tried"]
    measured = (
        f"{change(tried['mse_after'], tried['mse_before'])} before (Diebold-Mariano p = "
        f"{tried['p_value']:.2g})"
    )
    if found["corrected"]:
        how = (
            f"an AR({tried['order']}) model of its errors" if tried["order"] else "its bias removed"
        )
        first = f"{name} can be improved: with {how}, the out-of-sample MSE is {measured}."
    else:
        first = f"There is nothing to win on {name}, so its forecasts are left alone."
        if tried["mse_after"] != tried["mse_before"]:
            first += f" With the best correction found, the out-of-sample MSE was {measured}."
    return [first, whiteness_sentence(found["after"])]
