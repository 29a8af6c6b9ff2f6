"""Totals of `auto` beside AutoETS reconciled by hierarchicalforecast's MinT, at rolling origins.

It also checks `cross_validate` against statsforecast, and its frame against utilsforecast.
"""

import argparse
import logging
import os
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.ledger import Ledger
from tsl import Forecaster, cross_validate
from tsl.studies.tables import markdown


@dataclass(frozen=True)
class Hierarchy:
    pattern: str  # of the bottom series' ids, with a group for each column
    levels: tuple[str, ...]
    frequency: str
    season: int
    horizon: int
    windows: int


HIERARCHIES = {
    "australian_tourism": Hierarchy(
        r"(?P<state>\w+)-(?P<purpose>\w+)-(?P<area>\w+)", ("state", "purpose"), "QE", 4, 8, 2
    ),
    "hierarchical_sales_1W": Hierarchy(
        r"QTY_(?P<brand>B\d)_(?P<item>\d+)", ("brand",), "W-WED", 52, 13, 4
    ),
}


def bottom_series(name: str) -> pd.DataFrame:
    frame = pd.read_parquet(Path(os.environ["TSL_DATA"], "fev", f"{name}.parquet"))
    parts = frame.id.str.extract(HIERARCHIES[name].pattern)
    return parts.assign(ds=frame.timestamp, y=frame.target.astype(float), all="all").dropna()


def by_tsl(history: pd.DataFrame, hierarchy: Hierarchy) -> dict[str, pd.Series]:
    ids = list(history.columns.difference(["ds", "y", "all"]))
    model = Forecaster("auto", id=ids, horizon=hierarchy.horizon, split="0.8,0.2", jobs=1)
    model.fit(history.drop(columns="all"))
    return {
        by: model.predict(by=by).set_index(["unique_id", "ds"]).forecast
        for by in ("all", *hierarchy.levels)
    }


def by_mint(history: pd.DataFrame, hierarchy: Hierarchy) -> dict[str, pd.Series]:
    from hierarchicalforecast.core import HierarchicalReconciliation
    from hierarchicalforecast.methods import MinTrace
    from hierarchicalforecast.utils import aggregate
    from statsforecast import StatsForecast
    from statsforecast.models import AutoETS

    bottom = list(history.columns.difference(["ds", "y"]))
    levels = ("all", *hierarchy.levels)
    series, summing, tags = aggregate(history, [*([by] for by in levels), bottom])
    peer = StatsForecast([AutoETS(season_length=hierarchy.season)], freq=hierarchy.frequency)
    base = peer.forecast(df=series, h=hierarchy.horizon, fitted=True)
    reconciled = HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        Y_hat_df=base, Y_df=peer.forecast_fitted_values(), S_df=summing, tags=tags
    )
    forecasts = reconciled.set_index(["unique_id", "ds"]).iloc[:, -1]
    return {by: forecasts.loc[tags[by]] for by in levels}


def measure(name: str, system: str, window: int) -> dict[str, float]:
    """Return the WAPE of the totals at each level."""
    hierarchy = HIERARCHIES[name]
    frame = bottom_series(name)
    times = np.sort(frame.ds.unique())[-hierarchy.horizon * window :][: hierarchy.horizon]
    forecast = by_tsl if system == "tsl" else by_mint
    scores = {}
    for by, totals in forecast(frame[frame.ds < times[0]], hierarchy).items():
        actual = frame[frame.ds.isin(times)].groupby([by, "ds"]).y.sum()
        errors = totals.sort_index().to_numpy() - actual.to_numpy()
        scores[by] = float(np.abs(errors).sum() / actual.sum())
    return scores


def check_against_the_peers() -> str:
    from statsforecast import StatsForecast
    from statsforecast.models import SeasonalNaive
    from utilsforecast.evaluation import evaluate
    from utilsforecast.losses import coverage, mae
    from utilsforecast.plotting import plot_series

    rows = bottom_series("australian_tourism")
    frame = rows[["ds", "y"]].assign(unique_id=rows.state + rows.purpose + rows.area)
    ours = cross_validate(frame, ["seasonal-naive"], windows=3, step=2, horizon=6).predictions
    peer = StatsForecast([SeasonalNaive(4, alias="seasonal-naive")], freq="QE")
    theirs = peer.cross_validation(df=frame, h=6, n_windows=3, step_size=2)
    pd.testing.assert_frame_equal(ours[theirs.columns], theirs, check_dtype=False)
    scores = evaluate(ours, [mae, coverage], level=[90])
    figure = plot_series(frame, ours, models=["seasonal-naive"], level=[90])
    return f"Equal to statsforecast. utilsforecast gave {len(scores)} scores, and {figure}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/totals"))
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    ledger = Ledger(args.out)
    for name, hierarchy in HIERARCHIES.items():
        for window in range(1, hierarchy.windows + 1):
            for system in ("tsl", "MinT"):
                key = {"data": name, "system": system, "window": window}
                ledger.record(key, partial(measure, name, system, window))
    print(
        markdown(
            ledger.frame().drop(columns="window").groupby(["data", "system"]).mean().reset_index()
        )
    )
    print(check_against_the_peers())


if __name__ == "__main__":
    main()
