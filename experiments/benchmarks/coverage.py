"""How often intervals cover, situation by situation, and their score beside conformal methods'."""

import argparse
import logging
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import fev
import numpy as np
import pandas as pd

from experiments.benchmarks.conformal_peers import PEERS, peer_widths
from experiments.benchmarks.fev_tasks import tasks
from experiments.benchmarks.leaderboard import data_settings, windows_of
from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.orders import JUICE, juice_sales, offers_of
from experiments.benchmarks.situations import LEVELS, SIMULATIONS, Settings, backtest
from experiments.benchmarks.troubles import SYSTEMS
from tsl.studies.tables import markdown

SITUATIONS = ("all", "lead", "hour", "level", "offer", "age", "jump", "late")
BANDS = {80: (72, 88), 90: (84, 95)}
# A situation has enough forecasts to tell if it has so many independent groups of them, and if the
# standard error of its coverage is a third of the way to the edge of the band, or less.
FEWEST_GROUPS = 10
LARGEST_ERRORS = {80: 8 / 3, 90: 6 / 3}
PEERS_ERRORS = 10  # that they must have seen of a series and lead, for a forecast to be compared


def of_task(task: fev.Task, settings: Settings) -> pd.DataFrame:
    return backtest(windows_of(task)[-1].history, settings, **data_settings(task))


def of_juice(data: Path, settings: Settings) -> pd.DataFrame:
    sales = juice_sales(data)
    return backtest(sales, settings, **JUICE, horizon=4).merge(offers_of(sales))


def with_situations(forecasts: pd.DataFrame) -> pd.DataFrame:
    forecasts = forecasts.reset_index(drop=True)
    times = np.unique(np.r_[forecasts.ds, forecasts.cutoff])
    row = times.searchsorted(forecasts.ds)
    steps = row - times.searchsorted(forecasts.cutoff)
    lead = np.select([steps == 1, steps <= steps.max() / 2], ["first", "near"], "far")
    ranks = forecasts.groupby("unique_id").forecast.rank(pct=True)
    level = pd.cut(ranks, [0, 1 / 3, 2 / 3, 1], labels=["low", "middle", "high"])
    forecasts = forecasts.assign(all="", step=steps, stretch=row // steps.max())
    if forecasts.groupby("unique_id").cutoff.nunique().median() > 3:
        forecasts = forecasts.assign(lead=lead, level=level)
    if forecasts.ds.dt.hour.nunique() > 4:
        forecasts["hour"] = (forecasts.ds.dt.hour // 6 * 6).map("from {}:00".format)
    return forecasts


def coverage_of(rows: pd.DataFrame, level: int, groups: list[str]) -> dict[str, Any]:
    """A value that lies on a bound may count either way, since whole numbers cannot be split."""
    low, high = rows[f"lo-{level}"], rows[f"hi-{level}"]
    covered = 100 * rows.y.between(low, high)
    inside = 100 * rows.y.between(low, high, "neither")
    by_group = (covered - covered.mean()).groupby([rows[name] for name in groups]).sum()
    error = np.sqrt(np.sum(by_group**2)) / len(rows)
    is_told = len(by_group) >= FEWEST_GROUPS and error <= LARGEST_ERRORS[level]
    coverage = np.clip(level, inside.mean(), covered.mean())
    return {"asked": level, "coverage": float(coverage), "enough": bool(is_told)}


def cells_of(forecasts: pd.DataFrame, groups: list[str]) -> Iterator[dict[str, Any]]:
    for situation in forecasts.columns.intersection(SITUATIONS):
        for value, rows in forecasts.groupby(situation, observed=True):
            for level in LEVELS:
                yield {"situation": situation, "value": value} | coverage_of(rows, level, groups)


def interval_score(rows: pd.DataFrame, low: pd.Series, high: pd.Series, level: int) -> float:
    """Each series counts by its own mean absolute error (Gneiting and Raftery 2007)."""
    outside = np.maximum(low - rows.y, 0) + np.maximum(rows.y - high, 0)
    scores = high - low + 2 / (1 - level / 100) * outside
    units = (rows.y - rows.forecast).abs().groupby(rows.unique_id).transform("mean")
    return float((scores / units.where(units > 0)).mean())


def beside_the_peers(forecasts: pd.DataFrame) -> dict[str, float]:
    """Return each one's interval score over ours, around the same points."""
    forecasts = forecasts.assign(lead=forecasts.step)
    floor = 0 if forecasts.y.min() >= 0 else -np.inf
    result = {}
    for peer in PEERS:
        ratios = []
        for level in LEVELS:
            widths, scored = peer_widths(forecasts, peer, level)
            rows = forecasts.assign(width=widths)[scored >= PEERS_ERRORS]
            if rows.empty:
                return {}
            low, high = (rows.forecast - rows.width).clip(lower=floor), rows.forecast + rows.width
            ours = interval_score(rows, rows[f"lo-{level}"], rows[f"hi-{level}"], level)
            ratios.append(interval_score(rows, low, high, level) / ours)
        result[peer] = float(np.mean(ratios))
    return result


def measure(forecast: Callable[[], pd.DataFrame], is_simulated: bool) -> dict[str, Any]:
    """Real series share their shocks, so only their stretches of time count as independent."""
    forecasts = with_situations(forecast())
    groups = ["unique_id"] if is_simulated else ["stretch"]
    return {"cells": list(cells_of(forecasts, groups)), **beside_the_peers(forecasts)}


def report(runs: pd.DataFrame) -> str:
    cells = pd.DataFrame(
        [{"data": run.data} | cell for run in runs.itertuples() for cell in run.cells]
    )
    cells = cells[cells.enough].drop(columns="enough")
    low, high = np.array(cells.asked.map(BANDS).tolist()).T
    cells["within"] = cells.coverage.round().between(low, high)
    summary = cells.groupby(["situation", "asked"]).agg(
        judged=("within", "size"),
        within=("within", "sum"),
        lowest=("coverage", "min"),
        highest=("coverage", "max"),
    )
    peers = runs.reindex(columns=["data", *PEERS]).dropna()
    peers.loc[len(runs)] = ["geometric mean", *np.exp(np.log(peers[list(PEERS)]).mean())]
    outside = cells[~cells.within].drop(columns="within")
    tables = (summary.reset_index().round(1), outside.round(1), peers.round(3))
    return "\n\n".join(markdown(table) for table in tables if len(table))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("TSL_DATA", "data")))
    parser.add_argument("--out", type=Path, default=Path("runs/coverage"))
    parser.add_argument("--systems", nargs="+", default=["fast"], help="presets, or any --model")
    parser.add_argument("--only", nargs="+", help="names of tasks or simulations, or juice")
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    datasets.disable_progress_bars()
    sources: dict[str, Callable[[Settings], pd.DataFrame]] = {
        **{task.task_name: partial(of_task, task) for task in tasks(args.out / "data")},
        "juice": partial(of_juice, args.data),
    }
    ledger = Ledger(args.out)
    for system in args.systems:
        settings = SYSTEMS.get(system, {"model": system}) | {"jobs": 1}
        for name in args.only or [*SIMULATIONS, *sources]:
            source = sources.get(name) or partial(SIMULATIONS[name], np.random.default_rng(0))
            work = partial(measure, partial(source, settings), name in SIMULATIONS)
            ledger.record({"system": system, "data": name}, work)
    for system, runs in ledger.frame().groupby("system"):
        print(system, report(runs.reset_index(drop=True)), sep="\n\n", end="\n\n")


if __name__ == "__main__":
    main()
