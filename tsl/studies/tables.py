"""A study's results as a tidy CSV, and as Markdown and LaTeX tables over the seeds."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import ttest_rel

from datamodules.errors import InputError
from datamodules.options import listed
from datamodules.writing import write_csv, write_text
from tsl.evaluation.findings import number
from tsl.evaluation.horizon import HORIZON_SCORES
from tsl.format import FORMAT_VERSION
from tsl.studies.plan import Plan

SCORES = ("mse", "mae", "ca", "ipe_passed", "ipe_total")
HEADINGS = HORIZON_SCORES | {"seasonal_naive_mase": "seasonal Naive's MASE"}
LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
LATEX |= {"±": r"$\pm$", "<": "$<$", ">": "$>$", "|": "$|$"} | {
    sign: "\\" + sign for sign in "&%$#_{}"
}


def horizon_columns(scores: dict[str, Any] | None) -> dict[str, Any]:
    """Results of format 1 have none, and those of format 2 only some."""
    if not scores:
        return {}
    about = {"steps": scores["steps"], "origins": scores.get("origins")}
    rival = {"seasonal_naive_mase": scores["seasonal_naive"]["mase"]}
    return about | {name: scores["test"].get(name) for name in HORIZON_SCORES} | rival


def scores_of(plan: Plan, group: pd.DataFrame, several_steps: bool) -> dict[str, str]:
    """Return one cell's scores. Where the horizon is longer, each says how far ahead it is."""
    one_step = ", 1 step" if several_steps else ""
    row = {f"{name.upper()}{one_step}": spread(group[name]) for name in SCORES[:3]}
    row["IPE"] = f"{group.ipe_passed.mean():.3g}/{group.ipe_total.mean():.3g}"
    shown = listed(plan.scores) or (("mase",) if several_steps else ())
    if not shown or "steps" not in group:
        return row
    over_the_horizon = {
        name: number(group[name].astype(float).max()) for name in ("steps", "origins")
    }
    for name in (*shown, "seasonal_naive_mase"):
        label = name if name == "seconds" else f"{HEADINGS.get(name, name)}, all steps"
        over_the_horizon[label] = spread(group[name])
    return over_the_horizon | row


def tidy(results: list[dict[str, Any]]) -> pd.DataFrame:
    rows = []
    for result in results:
        row = {k: v if isinstance(v, int | float) else str(v) for k, v in result["cell"].items()}
        if metrics := result.get("metrics"):
            row |= {name: metrics["test"][name] for name in SCORES}
            row |= {
                "naive_mse": metrics["naive"]["mse"],
                "validation_mse": metrics["validation_mse"],
            }
            row |= {
                "chosen_order": metrics["order"],
                "seconds": result["seconds"],
                "cpu_seconds": result["cpu_seconds"],
            }
            row |= horizon_columns(metrics.get("horizon"))
        rows.append(row | {"error": result.get("error", ""), "format_version": FORMAT_VERSION})
    return pd.DataFrame(rows)


def spread(values: pd.Series) -> str:
    values = values.astype(float)
    if values.count() < 2:
        return number(values.mean())
    deviation = (values - values.min()).std()  # exactly 0 where every seed gives the same
    return f"{number(values.mean())} ± {number(float(f'{deviation:.2g}'))}"


def paired_test(runs: pd.DataFrame, baseline: pd.DataFrame) -> str:
    """Return the two-sided paired t-test of the MSE over the seeds that both have."""
    pairs = runs.merge(baseline, on="seed") if "seed" in runs else runs.iloc[:0]
    if len(pairs) < 2:
        return "-"
    change = (pairs.mse_x - pairs.mse_y).to_numpy(float)
    if not change.any():
        return "same"
    p_value = ttest_rel(pairs.mse_x, pairs.mse_y).pvalue if np.ptp(change) else 0.0
    side = "same" if p_value >= 0.05 else "better" if change.mean() < 0 else "worse"
    return f"{side} (p={p_value:.2g})"


def summary(plan: Plan, runs: pd.DataFrame) -> pd.DataFrame:
    runs = runs.astype(dict.fromkeys(plan.grid, str))
    if plan.search:  # a cell stands for its best trial on validation
        best = runs.sort_values("validation_mse", kind="stable")
        runs = (best.drop_duplicates(list(plan.grid)) if plan.grid else best.head(1)).sort_index()
    keys = [name for name in plan.grid if name != "seed"]
    compare = plan.compare or ({"order": 0} if 0 in plan.grid.get("order", ()) else {})
    groups = dict(iter(runs.groupby(keys, sort=False))) if keys else {(): runs}
    several_steps = "steps" in runs and runs.steps.max() > 1
    rows = []
    for values, group in groups.items():
        cell = dict(zip(keys, values, strict=True))
        row = cell | {
            name: ", ".join(number(v) if isinstance(v, float) else str(v) for v in group[name])
            for name in plan.search
        }
        row |= {"runs": str(len(group))} | scores_of(plan, group, several_steps)
        for name, value in compare.items():
            baseline = groups.get(tuple((cell | {name: str(value)}).values()))
            tested = baseline is not None and baseline is not group
            tested_score = "1-step MSE" if several_steps else "MSE"
            row[f"{tested_score} against {name} {value}"] = (
                paired_test(group, baseline) if tested else ""
            )
        rows.append(row)
    return pd.DataFrame(rows)


def markdown(table: pd.DataFrame) -> str:
    def line(cells: Any) -> str:
        texts = (
            number(cell) if isinstance(cell, float) else " ".join(str(cell).split())
            for cell in cells
        )
        return (
            "| "
            + " | ".join(re.sub(r"([\\|`*<>\[\]&]|\b_|_\b)", r"\\\1", text) for text in texts)
            + " |"
        )

    rows = map(line, table.itertuples(index=False))
    return "\n".join([line(table.columns), "|" + "---|" * table.shape[1], *rows]) + "\n"


def latex(table: pd.DataFrame) -> str:
    def line(cells: Any) -> str:
        return (
            " & ".join(
                "{" + "".join(LATEX.get(sign, sign) for sign in str(cell)) + "}" for cell in cells
            )
            + r" \\"
        )

    top = [
        rf"\begin{{tabular}}{{{'l' * table.shape[1]}}}",
        r"\hline",
        line(table.columns),
        r"\hline",
    ]
    return (
        "\n".join([*top, *map(line, table.itertuples(index=False)), r"\hline", r"\end{tabular}"])
        + "\n"
    )


def write_tables(plan: Plan, results: list[dict[str, Any]], out: Path) -> str:
    runs = tidy(results)
    write_csv(runs, out / "results.csv")
    failed = runs[runs.error != ""]
    if len(failed) == len(runs):
        raise InputError(f"Every run failed. The first: {failed.error.iloc[0]}")
    table = summary(plan, runs[runs.error == ""])
    write_text(markdown(table), out / "table.md")
    write_text(latex(table), out / "table.tex")
    if len(failed):
        note = (
            f"{len(failed)} of {len(runs)} runs failed; "
            "results.csv says why, and the same command tries them again."
        )
        return f"{markdown(table)}\n{note}\n"
    return markdown(table)
