"""Switch off each member, cleaning rule and correction of `auto` in turn, and see what misses it.

A change is to be chosen on the leaderboard's half A, and confirmed on half B. The competitions and
the ten data sets are run without their test rows. Several copies of this command can share one
`--out`, by `--share`.
"""

import argparse
import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import datasets
import fev
import numpy as np
import pandas as pd

from experiments.benchmarks import leaderboard, life, troubles
from experiments.benchmarks.cases import CASES, Case
from experiments.benchmarks.competitions import on_ett, standardised_ett
from experiments.benchmarks.contests import SETS, contest
from experiments.benchmarks.fev_tasks import tasks
from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.remembering import remembering
from experiments.benchmarks.switches import PARTS, Switch
from tsl import Forecaster
from tsl.studies.tables import markdown

WHOLE = "nothing"  # is switched off
SUITES = ("leaderboard", "competitions", "sets", "cases")
BEFORE_THE_TEST = 0.8


@dataclass(frozen=True)
class Trial:
    name: str
    column: str  # of the report
    measure: Callable[[str], dict[str, float]]  # from a preset, to a `loss` or whether it `passes`


def on_task(task: fev.Task, preset: str) -> dict[str, float]:
    forecaster = leaderboard.forecaster_for(task, preset, 1, "0.8,0.2")
    forecasts = list(leaderboard.forecasts_of(task, forecaster, stale=False))
    return {"loss": leaderboard.scores_of(task, forecasts)["SQL"]}


def on_contest(name: str, preset: str) -> dict[str, float]:
    data = contest(name, develop=True)
    forecaster = Forecaster("auto", preset=preset, horizon=data.horizon, jobs=1)
    return {"loss": data.scores(forecaster.fit(data.frame()).predict())["MASE"]}


def on_long_horizon(preset: str) -> dict[str, float]:
    return {"loss": on_ett(standardised_ett(develop=True), "auto", 0, preset=preset)["MSE"] ** 0.5}


def on_set(case: Case, horizon: int, preset: str) -> dict[str, float]:
    frame = case.load()
    frame = frame[frame.ds <= frame.ds.quantile(BEFORE_THE_TEST)]
    forecaster = Forecaster("auto", preset=preset, horizon=horizon, jobs=1)
    backtest = forecaster.fit(frame).predictions
    return {"loss": ((backtest.y - backtest.forecast) ** 2).mean() ** 0.5}


def trials_of(suites: list[str], out: Path) -> Iterator[Trial]:
    if "leaderboard" in suites:
        for place, task in enumerate(sorted(tasks(out / "data"), key=lambda task: task.task_name)):
            yield Trial(task.task_name, f"half {'AB'[place % 2]}", partial(on_task, task))
    if "competitions" in suites:
        for name in SETS:
            yield Trial(name, "competitions", partial(on_contest, name))
        yield Trial("ETTh1", "competitions", on_long_horizon)
    if "sets" in suites:
        for name, case in CASES.items():
            for horizon in (1, case.long_horizon):
                yield Trial(f"{name} {horizon}", "ten sets", partial(on_set, case, horizon))
    if "cases" in suites:
        for kind in troubles.KINDS:
            for trouble in troubles.troubles_in(troubles.cases_folder() / kind):
                yield Trial(trouble.path.stem, "cases", partial(troubles.measure, trouble))
        for change in troubles.troubles_in(troubles.cases_folder() / "life"):
            measure = partial(life.measure_case, change.path, change.expected)
            yield Trial(change.path.stem, "cases", measure)


def measured(trial: Trial, switch: Switch, preset: str) -> dict[str, object]:
    with switch():
        return {"column": trial.column, **trial.measure(preset)}


def report(runs: pd.DataFrame) -> str:
    """Give the change in loss, in percent, and the cases that fail."""
    runs = runs.reindex(columns=["preset", "off", "trial", "column", "loss", "passes"])
    whole = runs[runs.off == WHOLE].set_index(["preset", "trial"]).loss.rename("whole")
    runs = runs.join(whole, on=["preset", "trial"])
    runs["change"] = np.log(runs.loss / runs.whole)
    changes = runs.pivot_table("change", ["preset", "off"], "column")
    table = (100 * np.expm1(changes)).round(1)
    failed = runs[runs.passes.eq(False)].groupby(["preset", "off"]).trial.agg(", ".join)
    table = table.join(failed.rename("cases that fail"), how="outer")
    return markdown(table.fillna({"cases that fail": ""}).reset_index())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(PARTS))
    parser.add_argument("--preset", default="good", choices=["fast", "good"])
    parser.add_argument("--suites", nargs="*", default=SUITES, choices=SUITES)
    parser.add_argument("--share", type=int, nargs=2, default=(1, 1), help="as 1 2, then 2 2")
    parser.add_argument("--out", type=Path, default=Path("runs/ablation"))
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    datasets.disable_progress_bars()
    switches: dict[str, Switch] = {WHOLE: nullcontext}
    for part in args.parts:
        switches |= PARTS[part]
    mine, copies = args.share
    ledger = Ledger(args.out)
    with remembering(args.out / "members"):
        for trial in list(trials_of(args.suites, args.out))[mine - 1 :: copies]:
            for name, switch in switches.items():
                key = {"preset": args.preset, "off": name, "trial": trial.name}
                ledger.record(key, partial(measured, trial, switch, args.preset))
    print(report(ledger.frame()))


if __name__ == "__main__":
    main()
