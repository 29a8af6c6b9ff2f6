"""What a fit measured on its test split."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from datamodules.series.panel import Panel
from tsl.evaluation.findings import (
    change,
    finite,
    score_rows,
    text_table,
    theory,
    typical,
    whiteness_sentence,
)
from tsl.evaluation.metrics import score
from tsl.evaluation.outcome import Outcome
from tsl.format import FORMAT_VERSION
from tsl.pipeline.fitting import Fit
from tsl.settings import Settings


@dataclass(frozen=True)
class Results:
    metrics: dict[str, Any]
    predictions: pd.DataFrame
    outcomes: Sequence[Outcome]

    @property
    def table(self) -> list[list[str]]:
        metrics = self.metrics
        named = {
            f"with the head (order {metrics['order']})": metrics["test"],
            "head taken off": metrics["backbone"],
        }
        if metrics["order"] == 0:
            named = {"model (order 0)": metrics["test"]}
        return score_rows(named | {"Naive": metrics["naive"]})

    @property
    def verdict(self) -> list[str]:
        metrics = self.metrics
        test, naive, backbone = (metrics[name]["mse"] for name in ("test", "naive", "backbone"))
        if test is None:
            return ["No rows were held out for a test."]
        sentences = [f"One step ahead, the test MSE is {change(test, naive)} Naive's."]
        if metrics["order"]:
            sentences.append(
                f"It is {change(test, backbone)} the same backbone's with its error head taken off."
            )
        sentences.append(whiteness_sentence(metrics["test"]))
        covered = metrics["all_steps"]["coverage"].items()
        return sentences + [
            f"The {level}% intervals covered {share:.1%} of the targets."
            for level, share in covered
        ]

    @property
    def summary(self) -> str:
        return "\n".join(
            [f"Model: {self.metrics['model']}", "", text_table(self.table), "", *self.verdict]
        )


def results_of(fit: Fit, panel: Panel, settings: Settings, notes: list[str]) -> Results:
    rows, head = fit.predictions, fit.engine.head
    errors = rows.y - rows.forecast
    coverage = {
        f"{level:g}": finite(rows.y.between(rows[f"lo-{level:g}"], rows[f"hi-{level:g}"]).mean())
        for level in settings.levels
    }
    metrics = {
        "format_version": FORMAT_VERSION,
        "order": head.order,
        "test": asdict(score(fit.outcomes, "after")),
        "naive": asdict(score(fit.outcomes, "naive_errors")),
        "backbone": asdict(score(fit.outcomes, "before")),
        "all_steps": {
            "horizon": settings.horizon,
            "mse": finite((errors**2).mean()),
            "mae": finite(errors.abs().mean()),
            "coverage": coverage,
        },
        "validation_mse": fit.validation_mse,
        "model": fit.engine.model.describe(),
        "data": panel.describe(),
        "weighting": asdict(head.recency) if head.recency else "uniform",
        "theory": theory(typical(fit.outcomes)),
        "notes": list(notes),
    }
    return Results(metrics, rows, fit.outcomes)
