"""Find the run of a series' published forecasts that most clearly erred to one side."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from datamodules.numerics.spans import Spans

LARGEST_SCORE = 4.0  # so that one lump of demand proves nothing
LONGEST_RUN = 30  # forecasts
# Among n forecasts of an unchanged series, about one time in a hundred some run's evidence reaches
# CHANCE + CHANCE_PER_LOG × ln(n). That is from simulations, with heavy tails and counts among them.
CHANCE = 3.5
CHANCE_PER_LOG = 0.5
# The mean error of k steps varies as k to minus this: between independent steps and equal ones.
STEPS_ALIKE = 0.25


@dataclass(frozen=True)
class Miss:
    is_clear: bool  # it is more than chance
    size: float  # its summed error in standard deviations, with no limit on one score
    first: int  # times
    last: int
    forecast: float  # sums
    actual: float

    def describe(self) -> str:
        side = "above" if self.actual > self.forecast else "below"
        if self.forecast <= 0 or self.actual < 0:
            return f"well {side}"
        return f"{abs(self.actual / self.forecast - 1):.0%} {side}"


def deviations_of(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """Return the standard deviations that the intervals stand for, `below` and `above`.

    A narrow side may be so by chance or by a floor, and counts as half of the whole width.
    """
    low, high = rows[f"lo-{level:g}"], rows[f"hi-{level:g}"]
    sides = pd.DataFrame({"below": rows.forecast - low, "above": high - rows.forecast})
    sides /= ndtri(0.5 + level / 200)
    least = np.fmax(sides.mean(axis=1), deviation_of_lumps(rows, high).where(low == 0))
    return sides.clip(lower=least, axis=0)


def deviation_of_lumps(rows: pd.DataFrame, high: pd.Series) -> pd.Series:
    """Return that of rare demand, which is zero or one lump and has the forecast as its mean."""
    usual_lump = rows.y.where(rows.y > 0).groupby(rows.unique_id).transform("mean")
    variance = rows.forecast * (np.fmax(high, usual_lump) - rows.forecast)
    return variance.clip(lower=0) ** 0.5


def by_forecast(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """The steps of one forecast err together, so their sum counts as one error."""
    rows = rows.join(deviations_of(rows, level))
    groups = rows.groupby(["unique_id", "cutoff"])
    forecasts = groups[["forecast", "y", "below", "above"]].sum()
    steps = groups.size()
    forecasts["size"] = forecasts.forecast.abs() / steps
    for side in ("below", "above"):
        forecasts[side] /= steps**STEPS_ALIKE
    return forecasts.assign(first=groups.ds.min(), last=groups.ds.max())


def strongest_runs(forecasts: pd.DataFrame, spans: Spans) -> pd.DataFrame:
    """Return the run with the highest |sum of scores| / sqrt(count) from each forecast on.

    Intervals widen after a miss, which must not excuse the next. So a run is judged by the
    deviations at its start, which may grow only as the forecasts do.
    """
    errors = (forecasts.y - forecasts.forecast).to_numpy()
    sides = forecasts[["below", "above"]].to_numpy()
    sizes = forecasts["size"].to_numpy()
    left = spans.each(spans.lengths) - spans.place
    limited, whole, evidence, size = np.zeros((4, spans.total))
    counts = np.ones(spans.total, int)
    for count in range(1, min(LONGEST_RUN, left.max()) + 1):
        first = np.flatnonzero(left >= count)
        last = first + count - 1
        side = (errors[last] > 0).astype(int)
        with np.errstate(divide="ignore", invalid="ignore"):
            growth = np.fmax(sizes[last] / sizes[first], 1)
            deviation = np.fmin(sides[last, side], growth * sides[first, side])
            scores = np.nan_to_num(errors[last] / deviation, posinf=1e6, neginf=-1e6)
        limited[first] += scores.clip(-LARGEST_SCORE, LARGEST_SCORE)
        whole[first] += scores
        better = first[np.abs(limited[first]) / np.sqrt(count) > evidence[first]]
        evidence[better] = np.abs(limited[better]) / np.sqrt(count)
        size[better] = np.abs(whole[better]) / np.sqrt(count)
        counts[better] = count
    return pd.DataFrame({"evidence": evidence, "size": size, "count": counts})


def misses_in(rows: pd.DataFrame, level: float) -> dict[str, Miss]:
    """Take the log's rows with their actuals, one for each series and time."""
    if not len(rows):
        return {}
    forecasts = by_forecast(rows, level)
    lengths = forecasts.groupby("unique_id").size()
    spans = Spans(lengths.to_numpy())
    runs = strongest_runs(forecasts, spans)
    runs = runs.loc[runs.evidence.groupby(spans.owner).idxmax()]
    are_clear = runs.evidence >= CHANCE + CHANCE_PER_LOG * np.log(spans.lengths)
    starts = runs.index.to_numpy()
    stops = starts + runs["count"].to_numpy()
    sums = forecasts[["forecast", "y"]].to_numpy()
    firsts = forecasts["first"].to_numpy()[starts]
    lasts = forecasts["last"].to_numpy()[stops - 1]
    columns = (lengths.index, are_clear, runs["size"], firsts, lasts, starts, stops)
    return {
        name: Miss(is_clear, size, first, last, *sums[start:stop].sum(axis=0))
        for name, is_clear, size, first, last, start, stop in zip(*columns, strict=True)
    }
