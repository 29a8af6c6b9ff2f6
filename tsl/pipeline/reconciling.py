"""Lean totals towards forecasts of the totals themselves, where held-out rows showed a gain.

A season or a trend that is lost in each series' noise can be plain in their sum. Theta forecasts
that sum, and the series share the difference in proportion, so that every level still adds up.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, IntArray, filled_forward
from datamodules.reading.layout import Layout
from datamodules.series.schema import Observations
from datamodules.series.series import Series
from datamodules.series.split import Split
from tsl.models.classical.state_space import Smoothers, estimated
from tsl.models.interface import Request, run_from_start

EVERYTHING = ""  # the level of the grand total, which no column is called
FEWEST_SERIES = 4
MOST_GROUPS = 100  # of one level
MOST_ROWS = 1_000
FEWEST_ROWS = 8
CLEAR_GAIN = 0.05  # of the held-out squared error
PASSES = 2  # over the levels, since crossed ones disturb each other


def levels_of(ids: Sequence[str], layout: Layout) -> dict[str, IntArray]:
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


def side_by_side(histories: Sequence[Observations]) -> Array | None:
    """Return (series, rows), with 0 before a start; None unless they all end together."""
    times = max((history.time for history in histories), key=len)[-MOST_ROWS:]
    if len(histories) < FEWEST_SERIES or any(h.time[-1] != times[-1] for h in histories):
        return None
    return np.array([filled_forward(history.at(times)) for history in histories])


def forecasts_of_totals(totals: Array, first_origin: int, horizon: int, period: int) -> Array:
    """Return (groups, origins, horizon), from Theta fitted to the rows before the first origin."""
    panel = [Series.of_values(y, horizon, str(number)) for number, y in enumerate(totals)]
    starts = {series.id: first_origin for series in panel}
    model = Smoothers("theta", period, estimated("theta", panel, Split(starts, starts), period))
    outputs = run_from_start(model, panel, Request.starting_at(panel, starts))
    return np.array([forecast.point for forecast, _ in outputs])


def level_shares(
    panel: Sequence[Series], held_out: Sequence[Array], layout: Layout, period: int
) -> dict[str, float]:
    """Return how far to lean at each level. `held_out` are the series' last forecasts."""
    values = side_by_side([Observations.of(series) for series in panel]) if panel else None
    if values is None or layout.future or len(layout.target) > 1:  # Theta knows no plan
        return {}
    horizon = panel[0].horizon
    origins = min(*map(len, held_out), values.shape[1] // 2)
    first = values.shape[1] + 1 - origins
    if first < FEWEST_ROWS:
        return {}
    shares = {}
    for name, groups in levels_of([series.id for series in panel], layout).items():
        totals = summed(values, groups)
        sums = np.zeros((len(totals), origins, horizon))
        for group, points in zip(groups, held_out, strict=True):
            sums[group] += points[-origins:]
        actual = np.array([Series.of_values(y, horizon).targets()[first:] for y in totals])
        direct = forecasts_of_totals(totals, first, horizon, period)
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

    def applied(self, expected: Array, histories: Mapping[str, Observations]) -> Array:
        """Return (series, horizon), for the series of `histories` in their order."""
        values = side_by_side(list(histories.values()))
        if values is None:
            return expected
        wanted = []
        for name, groups in levels_of(list(histories), self.layout).items():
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
