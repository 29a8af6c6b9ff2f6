"""report.html: one file that works offline, the verdict first. Plotly draws its charts."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment

from datamodules.series.clock import Clock
from datamodules.series.schema import Observations
from tsl.evaluation import plots
from tsl.evaluation.diagnostics import FIGURES
from tsl.evaluation.findings import number
from tsl.evaluation.outcome import Outcome
from tsl.reporting.charts import gains, series_data, with_updates
from tsl.reporting.results import Results

DATA_BYTES = 4_200_000  # which keeps the page, with Plotly, under 10 MB


@dataclass(frozen=True)
class Section:
    """One model's part of the page."""

    name: str
    verdict: list[str]
    tables: list[list[list[str]]]
    outcomes: Sequence[Outcome]
    theory: dict[str, Any]
    predictions: pd.DataFrame
    forecast: pd.DataFrame | None = None
    since_fit: Mapping[str, Observations] = field(default_factory=dict)

    @classmethod
    def of_run(
        cls, results: Results, forecast: pd.DataFrame, since_fit: Mapping[str, Observations]
    ) -> "Section":
        return cls(
            "",
            results.verdict,
            results.tables,
            results.outcomes,
            results.metrics["theory"],
            results.predictions,
            forecast,
            since_fit,
        )

    @cached_property
    def pictures(self) -> dict[str, bytes]:
        """Return the diagnostic figures as PNG, which TensorBoard shows too."""
        if not len(self.predictions):
            return {}
        figures = {tag: draw(self.outcomes) for tag, draw in FIGURES.items()}
        figures["normality"] = plots.normality_figure(
            [o.after for o in plots.sampled(self.outcomes)]
        )
        buffers = {tag: io.BytesIO() for tag in figures}
        for tag, figure in figures.items():
            figure.savefig(buffers[tag], format="png", pil_kwargs={"compress_level": 3})
        return {tag: buffer.getvalue() for tag, buffer in buffers.items()}


def page(title: str, facts: list[str], sections: list[Section], clock: Clock) -> str:
    environment = Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {
        "number": number,
        "term": lambda name, bound: bound[name],
        "png": lambda picture: "data:image/png;base64," + base64.b64encode(picture).decode(),
    }
    templates = files("tsl.reporting")
    scripts = [files("plotly") / "package_data" / "plotly.min.js", templates / "report.js"]
    data = [
        series_data(
            with_updates(s.outcomes, s.since_fit), clock, s.forecast, DATA_BYTES / len(sections)
        )
        | {"gains": gains(s.predictions, clock)}
        for s in sections
    ]
    return environment.from_string((templates / "report.html.jinja").read_text("utf-8")).render(
        title=title,
        facts=facts,
        sections=sections,
        data=data,
        scripts=[script.read_text("utf-8") for script in scripts],
    )


def run_report(section: Section, metrics: dict[str, Any], clock: Clock) -> str:
    facts = [metrics["data"], f"Model: {metrics['model']}", *metrics["notes"]]
    if section.since_fit:
        latest = clock.label(max(rows.time[-1] for rows in section.since_fit.values()))
        facts.insert(1, f"Updated since, up to {latest}. The charts show that; the scores do not.")
    return page("Forecast report", facts, [section], clock)
