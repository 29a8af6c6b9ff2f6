"""The numbers that an order rests on: quantiles of rare demand over a lead time, and on offers."""

import argparse
import logging
import os
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array
from experiments.benchmarks.ledger import Ledger
from experiments.benchmarks.troubles import SYSTEMS
from tsl import Forecaster
from tsl.studies.tables import markdown

PARTS = ["rare", "juice", "totals"]
SERIES = 200
PROBABILITIES = (0.9, 0.95, 0.99)
TRUE_DRAWS = 20_000
JUICE: dict[str, Any] = {
    "time": "week",
    "id": "store,brand",
    "target": "units",
    "future": "price,deal,feat",
}
TOTALLED_WEEKS = 28
# The rows of each history, and the lead time.
CLOCKS = {"MS": (72, 3), "D": (400, 14)}
Draw = Callable[[np.random.Generator, Array, tuple[int, ...]], Array]
# Each draws demand from the chance of a sale.
DEMANDS: dict[str, Draw] = {
    "single units": lambda random, chance, shape: 1.0 * random.poisson(chance, shape),
    "small lots": lambda random, chance, shape: (
        (random.random(shape) < chance) * (1.0 + random.poisson(3, shape))
    ),
    "lumps": lambda random, chance, shape: (
        (random.random(shape) < chance) * np.ceil(random.lognormal(1.5, 0.8, shape))
    ),
}


def pinball(outcomes: Array, quantiles: Array, probability: float) -> float:
    errors = outcomes - quantiles
    return float(np.maximum(probability * errors, (probability - 1) * errors).mean())


def lead_time(demand: str, clock: str, system: str, series: int = SERIES) -> dict[str, Any]:
    """Score the total's quantiles on draws from the true distribution, over that one's own."""
    random = np.random.default_rng(0)
    rows, steps = CLOCKS[clock]
    chances = random.uniform(0.05, 0.5, series)
    dates = pd.date_range("2019", periods=rows, freq=clock)
    history = pd.DataFrame(DEMANDS[demand](random, chances, (rows, series)), dates.rename("ds"))
    history = history.add_prefix("part").melt(None, None, "unique_id", "y", ignore_index=False)
    forecaster = Forecaster(**SYSTEMS[system], horizon=steps, jobs=1).fit(history.reset_index())
    order = history.unique_id.unique()
    totals = forecaster.predict(over=steps, quantiles=PROBABILITIES).set_index("unique_id")
    by_series = forecaster.predict(quantiles=PROBABILITIES).groupby("unique_id")
    outcomes = sum(DEMANDS[demand](random, chances, (TRUE_DRAWS, series)) for _ in range(steps))
    assert isinstance(outcomes, np.ndarray)
    result: dict[str, Any] = {}
    sound = np.allclose(by_series.forecast.sum()[order], totals.forecast[order])
    for probability in PROBABILITIES:
        name = f"q{probability:g}"
        own = totals[name][order].to_numpy()
        best = np.quantile(outcomes, probability, axis=0, method="inverted_cdf")
        result[name] = pinball(outcomes, own, probability) / pinball(outcomes, best, probability)
        sound &= not (own % 1).any() and (own >= by_series[name].max()[order]).all()
    return result | {"whole, and agree with the rows": bool(sound)}


def juice_sales(data: Path) -> pd.DataFrame:
    return pd.read_csv(data / "juice" / "sales.csv", parse_dates=["week"])


def offers_of(sales: pd.DataFrame) -> pd.DataFrame:
    kinds = np.select([sales.feat > 0, sales.deal > 0], ["featured", "deal alone"], "plain")
    ids = sales.store.astype(str) + "/" + sales.brand
    return pd.DataFrame({"unique_id": ids, "ds": sales.week, "offer": kinds})


def juice_totals(data: Path, system: str, horizon: int) -> dict[str, float]:
    """Return the totals of the last weeks under their real offers, over what was sold."""
    sales = juice_sales(data)
    weeks = np.sort(sales.week.unique())[-TOTALLED_WEEKS:]
    forecaster = Forecaster(**SYSTEMS[system], **JUICE, horizon=horizon, jobs=1)
    forecaster.fit(sales[sales.week < weeks[0]])
    totals = rows = 0.0
    for stretch in weeks.reshape(-1, horizon):
        actual = sales[sales.week.isin(stretch)]
        plan = actual.drop(columns="units")
        totals += forecaster.predict(plan=plan, by="all", over="horizon").forecast.sum()
        rows += forecaster.predict(plan=plan).forecast.sum()
        forecaster.update(actual)
    sold = sales.units[sales.week >= weeks[0]].sum()
    return {"totals": totals / sold, "sum of the rows": rows / sold}


def juice(data: Path, system: str, monotone: bool) -> dict[str, Any]:
    """Return how often the test passes `hi-90`, and the plans in which a deal lowers sales."""
    sales = juice_sales(data)
    signs = "price:-,deal:+" if monotone else None
    forecaster = Forecaster(**SYSTEMS[system], **JUICE, horizon=4, monotone=signs, jobs=1)
    test = forecaster.fit(sales).predictions.merge(offers_of(sales))
    above = 100 * (test.y > test["hi-90"]).groupby(test.offer).mean()

    def forecast(price: float, deal: int) -> pd.Series:
        plan = forecaster.blank_plan().assign(price=price, deal=deal, feat=0.0)
        return forecaster.predict(plan=plan).forecast

    grid = np.array([[forecast(price, deal) for deal in (0, 1)] for price in np.arange(1, 4, 0.25)])
    return above.to_dict() | {
        "a deal lowers it": 100 * np.mean(np.diff(grid, axis=1) < 0),
        "a price raises it": 100 * np.mean(np.diff(grid, axis=0) > 0),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(os.environ.get("TSL_DATA", "data")))
    parser.add_argument("--out", type=Path, default=Path("runs/orders"))
    parser.add_argument("--systems", nargs="+", default=["fast", "good"])
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    args = parser.parse_args()
    logging.getLogger("tsl").setLevel(logging.ERROR)
    rare = Ledger(args.out / "rare")
    for system, demand, clock in product(args.systems * ("rare" in args.parts), DEMANDS, CLOCKS):
        key = {"system": system, "demand": demand, "clock": clock}
        rare.record(key, partial(lead_time, demand, clock, system))
    offers = Ledger(args.out / "juice")
    for system, monotone in product(args.systems * ("juice" in args.parts), (False, True)):
        key = {"system": system, "monotone": str(monotone)}
        offers.record(key, partial(juice, args.data, system, monotone))
    totals = Ledger(args.out / "totals")
    for system, horizon in product(args.systems * ("totals" in args.parts), (4, 7, 28)):
        key = {"system": system, "horizon": str(horizon)}
        totals.record(key, partial(juice_totals, args.data, system, horizon))
    for ledger in (rare, offers, totals):
        if len(frame := ledger.frame()):
            print(markdown(frame.round(3)), end="\n\n")


if __name__ == "__main__":
    main()
