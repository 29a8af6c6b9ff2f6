"""Lean totals towards forecasts of the totals themselves, where held-out rows showed a gain.

A season or a trend that is lost in each series' noise can be plain in their sum. Theta forecasts
that sum, and the series share the difference in proportion, so that every level still adds up.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, Objects, filled_forward
from datamodules.numerics.stacked import ById, Ragged
from datamodules.reading.layout import Layout
from datamodules.series.edges import Observations
from datamodules.series.rows import Rows
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.classical.smoothers import Smoothers, estimated
from tsl.models.interface import run_from_start
from tsl.uncertainty.forecast import HeldOut

EVERYTHING = ""  # the level of the grand total, which no column is called
FEWEST_SERIES = 4
MOST_GROUPS = 100  # of one level
MOST_ROWS = 1_000
FEWEST_ROWS = 8
CLEAR_GAIN = 0.05  # of the held-out squared error
PASSES = 2  # over the levels, since crossed ones disturb each other


def levels_of(ids: Objects, layout: Layout) -> dict[str, IntArray]:
    """Return each series' group at each level, the finest first."""
    levels = {EVERYTHING: np.zeros(len(ids), int)}
    for name, labels in layout.attributes.items():
        groups, numbers = np.unique([str(labels.get(i)) for i in ids], return_inverse=True)
        if 1 < len(groups) <= min(MOST_GROUPS, len(ids) / 2):
            levels[name] = numbers
    return dict(sorted(levels.items(), key=lambda level: -level[1].max()))


def summed(values: Array, groups: IntArray) -> Array:
    sums = np.zeros((groups.max() + 1, *values.shape[1:]))
    np.add.at(sums, groups, values)
    return sums


def side_by_side(histories: Ragged[Observations]) -> Array | None:
    """Return (series, rows), with 0 before a start; None unless they all end together."""
    if len(histories) < FEWEST_SERIES:
        return None
    times = histories.at(int(histories.lengths.argmax())).time[-MOST_ROWS:]
    if (histories.values.time[histories.spans.stops - 1] != times[-1]).any():
        return None
    latest = histories.where(histories.values.time >= times[0])
    places = times.searchsorted(latest.values.time)
    on_time = times[places] == latest.values.time
    table = np.full((len(times), len(histories)), np.nan)
    table[places[on_time], latest.spans.owner[on_time]] = latest.values.y[on_time]
    return filled_forward(table).T


def as_rows(totals: Array, horizon: int) -> Rows:
    return Rows.of(Series.of_values(y, horizon, str(number)) for number, y in enumerate(totals))


def forecasts_of_totals(totals: Array, first_origin: int, horizon: int, period: int) -> Array:
    """Return (groups, origins, horizon), from Theta fitted to the rows before the first origin."""
    panel = as_rows(totals, horizon)
    starts = np.full(len(panel), first_origin)
    forms = estimated("theta", panel, Split.at(panel, starts, starts), period)
    model = Smoothers("theta", period, ById(panel.ids, forms))
    forecast = run_from_start(model, panel, panel.origins_from(starts)).forecast
    return forecast.point.reshape(len(panel), -1, horizon)


def summed_forecasts(held: HeldOut, groups: IntArray, origins: int) -> Array:
    """Return (groups, origins, horizon) from the last origins, NaN where a series skipped one."""
    first = held.panel.lengths + 1 - origins
    forecast = held.forecast.since(first).renumbered(-first)
    cells = groups[forecast.series] * origins + forecast.origins.values
    sizes = np.bincount(groups).repeat(origins)
    sums = np.column_stack([np.bincount(cells, step, len(sizes)) for step in forecast.point.T])
    complete = np.bincount(cells, minlength=len(sizes)) == sizes
    return np.where(complete[:, None], sums, np.nan).reshape(-1, origins, held.panel.horizon)


def level_shares(held: HeldOut, layout: Layout, period: int) -> dict[str, float]:
    """Return how far to lean at each level."""
    panel = held.panel
    if layout.future or len(layout.target) > 1:  # Theta knows no plan
        return {}
    values = side_by_side(Observations.by_series(panel))
    if values is None:
        return {}
    origins = min(int((panel.lengths + 1 - held.start).min()), values.shape[1] // 2)
    first = values.shape[1] + 1 - origins
    if first < FEWEST_ROWS:
        return {}
    shares = {}
    for name, groups in levels_of(panel.ids, layout).items():
        totals = summed(values, groups)
        sums = summed_forecasts(held, groups, origins)
        rows = as_rows(totals, panel.horizon)
        actual = rows.targets(rows.origins_from(first)).reshape(sums.shape)
        direct = forecasts_of_totals(totals, first, panel.horizon, period)
        known = ~np.isnan(actual - sums)
        if share := best_share((actual - sums)[known], (direct - sums)[known]):
            shares[name] = share
    return shares


def best_share(errors: Array, changes: Array) -> float:
    """Return the share of the changes that leaves the least error, or 0 if little is gained."""
    if not changes.any():
        return 0.0
    share = float(np.clip(errors @ changes / (changes @ changes), 0, 1))
    gained = np.sum((errors - share * changes) ** 2) < (1 - CLEAR_GAIN) * (errors @ errors)
    return share if gained else 0.0


@dataclass(frozen=True)
class Reconciliation:
    shares: Mapping[str, float]
    layout: Layout
    period: int

    def applied(self, expected: Array, ids: Objects, histories: Ragged[Observations]) -> Array:
        """Return (series, horizon), as `expected` is."""
        values = side_by_side(histories)
        if values is None:
            return expected
        wanted = []
        for name, groups in levels_of(ids, self.layout).items():
            sums = summed(expected, groups)
            if share := self.shares.get(name):
                totals = summed(values, groups)
                direct = forecasts_of_totals(totals, totals.shape[1], sums.shape[1], self.period)
                wanted.append((groups, sums + share * (direct[:, 0] - sums)))
        never_negative = expected.min() >= 0
        for groups, sums in wanted * PASSES:
            sizes = np.abs(expected)
            portions = sizes / (summed(sizes, groups)[groups] + 1e-300)
            expected = expected + portions * (sums - summed(expected, groups))[groups]
        return np.maximum(expected, 0) if never_negative else expected
