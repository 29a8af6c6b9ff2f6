"""Rolling origins. Each series has its own last windows, and all are met in the order of time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from datamodules.errors import InputError
from datamodules.numerics.arrays import mean_change
from datamodules.series.panel import FEWEST_ROWS, Loaded

FEWEST_TO_FIT = 8  # rows of the longest series before the first origin
# Series that end on the commonest dates get their fits. Others make do with the latest fit, unless
# the rows have grown by this factor since; so a thousand dates do not cost a thousand fits.
FITTED_ENDS = 5
GROWTH = 1.25


@dataclass(frozen=True)
class Cutoff:
    """A moment from which some series are forecast."""

    rows: pd.DataFrame  # all that is known by then for a fit; otherwise what has come since
    fits: bool
    windows: pd.DataFrame  # the rows to forecast, indexed by their place among all targets


@dataclass(frozen=True)
class Origins:
    """The data as a plain long frame, and the rows that each origin knows and forecasts."""

    frame: pd.DataFrame
    from_end: pd.Series  # 0 for each series' last observed row
    moment: pd.Series  # orders the rows of all series
    backs: range  # rows after each origin, the earliest first
    horizon: int

    @classmethod
    def of(cls, data: Loaded, horizon: int, windows: int, step: int) -> "Origins":
        frame = data.on_the_clock()
        frame = frame[frame.y.notna()[::-1].groupby(frame.unique_id).cummax()[::-1]]
        from_end = frame.groupby("unique_id").cumcount(ascending=False)
        room = int(from_end.max()) + 1 - horizon - FEWEST_TO_FIT
        if room < step * (windows - 1):
            fewer = f"use --windows {room // step + 1} or fewer, or" if room >= 0 else "use"
            raise InputError(
                f"{data.name}: its {from_end.max() + 1:,} rows do not hold {windows} windows of "
                f"{horizon} steps, {step} apart; {fewer} a smaller --step or --horizon."
            )
        # Rows that are only counted share no clock, so their series are taken to end together.
        moment = frame.ds if data.layout.shares_a_clock else -from_end
        backs = range(horizon + step * (windows - 1), horizon - 1, -step)
        return cls(frame, from_end, moment, backs, horizon)

    def history(self, back: int) -> pd.DataFrame:
        rows = self.frame[self.from_end >= back]
        return rows[rows.groupby("unique_id").y.transform("count") >= FEWEST_ROWS]

    def window(self, back: int) -> pd.DataFrame:
        rows = self.frame[self.from_end.between(back - self.horizon, back - 1)]
        return rows[rows.unique_id.isin(self.history(back).unique_id.unique())]

    def targets(self, period: int) -> Iterator[pd.DataFrame]:
        def scale(y: pd.Series) -> float:
            return mean_change(y.to_numpy(), period if len(y) > period else 1) or np.nan

        for origin, back in enumerate(self.backs, 1):
            history = self.history(back).groupby("unique_id")
            rows = self.window(back)[["unique_id", "ds", "y"]]
            rows.insert(2, "cutoff", rows.unique_id.map(history.ds.last()))
            scales = rows.unique_id.map(history.y.agg(scale))
            yield rows.assign(origin=origin, step=back - self.from_end[rows.index], scale=scales)

    def windows(self) -> pd.DataFrame:
        """Return the rows of all windows, in the order of `targets`, with their cutoffs."""
        parts = []
        for origin, back in enumerate(self.backs):
            rows = self.window(back)
            last_known = self.from_end == back
            cutoffs = self.moment[last_known].set_axis(self.frame.unique_id[last_known])
            columns = {
                "row": rows.index,
                "origin": origin,
                "cutoff": cutoffs.loc[rows.unique_id].array,
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def cutoffs(self, refit: int) -> Iterator[Cutoff]:
        """No row that is later than a cutoff, of any series, is given before its forecasts."""
        frame = self.frame
        ends = self.moment.groupby(frame.unique_id).transform("max")
        common_end = ends.isin(ends[self.from_end == 0].value_counts().index[:FITTED_ENDS])
        values_so_far = frame.y.notna().groupby(frame.unique_id).cumsum()
        long_enough = self.moment.where(values_so_far >= FEWEST_ROWS)
        eligible_from = long_enough.groupby(frame.unique_id).transform("min")
        given = np.zeros(len(frame), bool)
        fitted_rows = 0
        for cutoff, windows in self.windows().groupby("cutoff"):
            known = ((self.moment <= cutoff) & (eligible_from <= cutoff)).to_numpy()
            due = windows.row[windows.origin % (refit or len(self.backs)) == 0]
            worth_a_fit = common_end[due].any() or known.sum() >= GROWTH * fitted_rows
            fits = not fitted_rows or (len(due) > 0 and worth_a_fit)
            if fits:
                fitted_rows = known.sum()
            rows = frame[known if fits else known & ~given]
            yield Cutoff(rows, fits, frame.loc[windows.row].set_axis(windows.index))
            given = known
