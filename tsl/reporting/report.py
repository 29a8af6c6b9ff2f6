"""report.html: one file with no scripts and no links out, the verdict first."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment
from matplotlib.figure import Figure

from datamodules.series.clock import Clock
from tsl.autoregression.whiteness import ljung_box
from tsl.evaluation import plots
from tsl.evaluation.findings import number
from tsl.evaluation.outcome import Outcome, mean_square
from tsl.pipeline.stream import Stream
from tsl.reporting.results import Results

SHOWN_SERIES = 20
LISTED_SERIES = 2_000


@dataclass(frozen=True)
class Section:
    """One model's part of the page."""

    name: str
    verdict: list[str]
    table: list[list[str]]
    outcomes: Sequence[Outcome]
    theory: dict[str, Any]
    forecast: pd.DataFrame | None = None


def picture(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def against_naive(outcome: Outcome) -> float:
    naive = mean_square(np.where(np.isnan(outcome.after), np.nan, outcome.naive_errors))
    return mean_square(outcome.after) / naive if naive > 0 else np.nan


def series_row(outcome: Outcome) -> list[str]:
    test = ljung_box(outcome.after)
    figures = (against_naive(outcome), mean_square(outcome.after), mean_square(outcome.before))
    p_values = ("-" if np.isnan(p) else f"{p:.3f}" for p in (test.p_value, test.robust_p_value))
    return [outcome.id, *map(number, figures), *p_values]


def view_of(section: Section, clock: Clock) -> dict[str, Any]:
    ranked = sorted(section.outcomes, key=lambda outcome: -np.nan_to_num(against_naive(outcome)))
    typical = next(outcome for outcome in ranked if outcome.id == section.theory["series"])
    shown = {"worst": ranked[0], "median": ranked[len(ranked) // 2], "best": ranked[-1]}
    if len(ranked) < 3:
        shown = dict(zip(("", " "), ranked, strict=False))
    ahead = section.forecast
    forecasts = [
        (
            rank.strip(),
            o.id,
            picture(
                plots.forecast_figure(
                    o, clock, None if ahead is None else ahead[ahead.unique_id == o.id]
                )
            ),
        )
        for rank, o in shown.items()
    ]
    rows = [series_row(outcome) for outcome in ranked[:LISTED_SERIES]]
    return {
        "section": section,
        "forecasts": forecasts,
        "pacf": picture(plots.pacf_figure(section.outcomes)),
        "roots": picture(plots.roots_figure(section.outcomes)),
        "normality": picture(
            plots.normality_figure([o.after for o in plots.sampled(section.outcomes)])
        ),
        "drift": picture(plots.drift_figure(typical)),
        "worst": rows[:SHOWN_SERIES],
        "rest": rows[SHOWN_SERIES:],
        "unlisted": len(ranked) - len(rows),
    }


def page(title: str, facts: list[str], sections: list[Section], clock: Clock) -> str:
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": number, "term": lambda name, bound: bound[name]}
    template = environment.from_string(
        files("tsl.reporting").joinpath("report.html.jinja").read_text("utf-8")
    )
    return template.render(
        title=title, facts=facts, views=[view_of(section, clock) for section in sections]
    )


def run_report(results: Results, stream: Stream, forecast: pd.DataFrame) -> str:
    metrics = results.metrics
    section = Section(
        "",
        results.verdict,
        (results.tables or [[[]]])[-1],
        results.outcomes,
        metrics["theory"],
        forecast,
    )
    facts = [metrics["data"], f"Model: {metrics['model']}.", *metrics["notes"]]
    return page("Forecast report", facts, [section], stream.schema.clock)
