"""What a fit measured on its test split."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from datamodules.numerics.stacked import Ragged, objects
from datamodules.series.edges import Histories, Observations
from tsl.evaluation.events import alarms_of
from tsl.evaluation.findings import (
    change,
    finite,
    head_label,
    number,
    numbers_among,
    score_rows,
    shares_sentence,
    text_table,
    theory,
    typical,
    whiteness_sentence,
)
from tsl.evaluation.horizon import HORIZON_SCORES
from tsl.evaluation.metrics import score
from tsl.evaluation.outcome import Outcome
from tsl.format import FORMAT_VERSION
from tsl.pipeline.fitting.procedure import Trained

WORDS = ("none", "fixed", "online", "auto")  # of --head; any other head has a name
NOTICEABLE = 5e-4  # a change of the MSE, which its four digits show


@dataclass(frozen=True)
class Results:
    metrics: dict[str, Any]
    predictions: pd.DataFrame
    outcomes: Sequence[Outcome]

    @cached_property
    def histories(self) -> Histories:
        rows = {o.id: Observations(o.time, o.y) for o in self.outcomes if o.time is not None}
        return (
            Histories(objects(rows), Ragged.of(list(rows.values()))) if rows else Histories.none()
        )

    @property
    def tables(self) -> list[list[list[str]]]:
        """Return the scores over the horizon, then those one step ahead."""
        metrics = self.metrics
        if metrics["test"]["mse"] is None:
            return []
        named = {"model (order 0)": metrics["test"]}
        if self.head:
            alone = "its backbone alone" if self.leans_on_head else "without the head"
            named = {f"with {self.head}": metrics["test"], alone: metrics["backbone"]}
        one_step = score_rows(named | {"Naive": metrics["naive"]})
        horizon = horizon_table(metrics["horizon"])
        return [horizon, one_step] if horizon else [one_step]

    @property
    def head(self) -> str:
        """What corrected the backtest's forecasts, or "" if nothing did."""
        metrics = self.metrics
        named = metrics["head"]
        if named not in WORDS:
            return f"the {head_label(named)} head"
        if metrics["order"]:
            return f"the head (order {metrics['order']})"
        corrected, alone = (metrics[name]["mse"] for name in ("test", "backbone"))
        has_share = bool(shares_sentence(metrics["shares"]))
        differs = not np.isclose(corrected, alone, rtol=NOTICEABLE, atol=0)
        return "the online head" if has_share or differs else ""

    @property
    def leans_on_head(self) -> bool:
        """Whether the backbone may have been trained with its head."""
        metrics = self.metrics
        has_fixed_head = metrics["order"] or metrics["head"] not in WORDS
        return bool(metrics["trained_in_turns"] and has_fixed_head)

    @property
    def accuracy(self) -> list[str]:
        """Return how the forecasts did over the horizon."""
        metrics = self.metrics
        if metrics["test"]["mse"] is None:
            return ["No rows were held out for a test, so there are no scores."]
        covered = metrics["all_steps"]["coverage"].items()
        sentences = horizon_sentence(metrics["horizon"])
        if (every := metrics.get("all_chunks")) and every["series"]:
            against = change(every["mase"], every["seasonal_naive"])
            sentences.append(
                f"That is in the sample. Over all {every['series']:,} series the MASE is "
                f"{number(every['mase'])}, {against} the rival's."
            )
        return sentences + [
            f"The {level}% intervals covered {share:.1%} of the targets."
            for level, share in covered
        ]

    @property
    def findings(self) -> list[str]:
        """Return what the errors one step ahead show."""
        metrics = self.metrics
        test, naive, backbone = (metrics[name]["mse"] for name in ("test", "naive", "backbone"))
        if test is None:
            return []
        sentences = [f"One step ahead, the test MSE is {change(test, naive)} Naive's."]
        if self.head and self.leans_on_head:
            sentences.append(
                "A backbone that trains with its head leans on it, so its score alone does not "
                "show the head's gain; a run with --head none does."
            )
        elif self.head:
            sentences.append(f"It is {change(test, backbone)} the same model's without the head.")
        found = head_sentence(metrics["head_diagnostics"])
        shares = shares_sentence(metrics["shares"])
        return [*sentences, *shares, *found, whiteness_sentence(metrics["test"])]

    @property
    def summary(self) -> str:
        parts = [
            "\n".join(self.accuracy + self.findings),
            *map(text_table, self.tables),
            f"Model: {self.metrics['model']}",
        ]
        return "\n\n".join(parts)


def results_of(
    trained: Trained, description: str, notes: list[str], provenance: dict[str, Any]
) -> Results:
    tested = trained.backtest
    predictor = trained.predictor
    rows = tested.predictions
    outcomes = tested.outcomes
    pipeline = tested.pipeline
    errors = rows.y - rows.forecast
    coverage = {
        f"{level:g}": finite(rows.y.between(rows[f"lo-{level:g}"], rows[f"hi-{level:g}"]).mean())
        for level in pipeline.uncertainty.levels
    }
    diagnostics = pipeline.head.diagnostics()
    metrics = {
        "format_version": FORMAT_VERSION,
        "order": diagnostics.get("order", len(outcomes[0].alpha)),
        "head": pipeline.head_name,
        "shares": tested.shares,
        "head_diagnostics": diagnostics,
        "trained_in_turns": tested.in_turns,
        "horizon": tested.horizon.summary,
        "test": asdict(score(outcomes, "after")),
        "naive": asdict(score(outcomes, "naive_errors")),
        "backbone": asdict(score(outcomes, "before")),
        "all_steps": {
            "horizon": predictor.schema.horizon,
            "mse": finite((errors**2).mean()),
            "mae": finite(errors.abs().mean()),
            "coverage": coverage,
        },
        "validation_mse": tested.validation_mse,
        "model": predictor.pipeline.model.describe() or "the last value",
        "tested_model": pipeline.model.describe() or "the last value",
        "data": description,
        "weighting": asdict(pipeline.head.recency) if pipeline.head.recency else "uniform",
        "theory": theory(typical(outcomes)),
        "alarms": alarms_of(outcomes, predictor.schema.clock),
        "notes": list(notes),
        "ignored": trained.ignored,
        "provenance": provenance,
    }
    return Results(metrics, rows, outcomes)


def head_sentence(diagnostics: dict[str, Any]) -> list[str]:
    numbers = [
        f"{name.replace('_', ' ')} {number(value)}"
        for name, value in numbers_among(diagnostics).items()
    ]
    return [f"The head found: {', '.join(numbers)}."] if numbers else []


def horizon_table(scores: dict[str, Any]) -> list[list[str]]:
    ahead = "1 step" if scores["steps"] == 1 else f"{scores['steps']} steps"
    shown = [name for name in HORIZON_SCORES if scores["test"][name] is not None]
    if not shown:
        return []
    return [
        [f"{ahead} ahead", *(HORIZON_SCORES[name] for name in shown)],
        ["model", *(number(scores["test"][name]) for name in shown)],
        ["seasonal Naive", *(number(scores["seasonal_naive"][name]) for name in shown)],
    ]


def horizon_sentence(scores: dict[str, Any]) -> list[str]:
    if scores["test"]["mase"] is None:
        return []
    ours, naive = scores["test"]["mase"], scores["seasonal_naive"]["mase"]
    outcome = (
        "lost to" if ours > 1.0005 * naive else "beat" if ours < 0.9995 * naive else "tied with"
    )
    rival = f"seasonal Naive (season {scores['season']})"
    return [
        f"At horizon {scores['steps']} the model {outcome} {rival}: its MASE is "
        f"{change(ours, naive)} the rival's."
    ]
