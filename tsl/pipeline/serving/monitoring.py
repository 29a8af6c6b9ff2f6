"""Score the published forecasts, and say which series need a look."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from datamodules.numerics.arrays import Array, IntArray
from datamodules.numerics.stacked import Ragged
from datamodules.series.events import ZERO_RUNS, Events
from datamodules.series.schema import Schema
from tsl.autoregression.drift import KINDS
from tsl.pipeline.serving.roster import longest_silence, steps_behind
from tsl.pipeline.serving.state import Ends

COLUMNS = ["unique_id", "scored", "wape", "bias", "coverage", "status", "reason"]
STATUSES = ("off", "stopped", "alarm", "silent", "ok")  # the most pressing first
RECENT_ROWS = 12  # that a status rests on, or
RECENT_WEEKS = 10  # so many weeks if that is more
LARGEST_SCORE = 4.0  # so that one lump of demand proves nothing
# Of unchanged series, about one in a hundred has a run of errors that reaches this.
CLEAR_EVIDENCE = 4.1
LONGEST_RUN = 100  # forecasts


@dataclass(frozen=True)
class Miss:
    """The run of a series' forecasts that most clearly erred to one side."""

    evidence: float  # their summed score, in its standard deviations
    first: int  # times
    last: int
    forecast: float  # sums
    actual: float


def strongest_runs(scores: Ragged[Array]) -> pd.DataFrame:
    """Return each series' highest |sum| / sqrt(count) over any run of scores, and its rows."""
    spans = scores.spans
    sums = np.r_[0, np.cumsum(scores.values)]
    stops = np.arange(1, spans.total + 1)
    best = np.zeros(spans.total)
    firsts = stops - 1
    for count in range(1, min(LONGEST_RUN, spans.lengths.max()) + 1):
        evidence = np.abs(sums[stops] - sums[np.maximum(stops - count, 0)]) / np.sqrt(count)
        better = (spans.place >= count - 1) & (evidence > best)
        best[better] = evidence[better]
        firsts[better] = stops[better] - count
    runs = pd.DataFrame({"evidence": best, "first": firsts, "stop": stops})
    return runs.loc[runs.evidence.groupby(spans.owner).idxmax()]


def mean_so_far(values: pd.Series, ids: pd.Series) -> pd.Series:
    by_series = values.groupby(ids)
    return by_series.cumsum() / (by_series.cumcount() + 1)


def unexcused(rows: pd.DataFrame, deviation: pd.Series) -> pd.Series:
    """Intervals widen after a miss, which must not excuse the next. A larger forecast may."""
    size = rows.forecast.abs()
    larger = (size / mean_so_far(size, rows.unique_id)).clip(lower=1).fillna(1)
    return deviation.clip(upper=larger * mean_so_far(deviation, rows.unique_id))


def deviation_of_lumps(rows: pd.DataFrame, high: pd.Series) -> pd.Series:
    """Return that of demand which is zero or one lump, and has the forecast as its mean."""
    usual_lump = rows.y.where(rows.y > 0).groupby(rows.unique_id).transform("mean")
    variance = rows.forecast * (np.fmax(high, usual_lump) - rows.forecast)
    return variance.clip(lower=0) ** 0.5


@dataclass(frozen=True)
class Monitor:
    """Ids are text here, and times are the clock's numbers."""

    schema: Schema
    level: float
    ends: Ends  # of the series that are not retired
    rows: pd.DataFrame  # of the log, with their actuals
    events: Events  # since the fit

    def bounds_of(self, rows: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        return rows[f"lo-{self.level:g}"], rows[f"hi-{self.level:g}"]

    @cached_property
    def recent_from(self) -> int:
        clock = self.schema.clock
        steps = max(RECENT_ROWS, RECENT_WEEKS * clock.rows_in_a_week())
        return int(clock.shifted(self.ends.time.max(keepdims=True), np.array([1 - steps]))[0])

    def sums_by(self, rows: pd.DataFrame, groups: pd.Series | IntArray) -> pd.DataFrame:
        """Return what the scores are ratios of."""
        sums = {
            "scored": 1,
            "volume": rows.y.abs(),
            "missed": (rows.forecast - rows.y).abs(),
            "over": rows.forecast - rows.y,
            "covered": rows.y.between(*self.bounds_of(rows)).astype(int),
            "missed_alone": (rows.backbone - rows.y).abs(),
        }
        return pd.DataFrame(sums).groupby(groups).sum()

    @cached_property
    def sums(self) -> pd.DataFrame:
        return self.sums_by(self.rows, self.rows.unique_id).reindex(self.ends.ids, fill_value=0)

    @cached_property
    def freshest(self) -> pd.DataFrame:
        """Each time's last forecast, with its error in the deviations of its interval."""
        rows = self.rows.sort_values(["unique_id", "ds", "cutoff"])
        rows = rows.drop_duplicates(["unique_id", "ds"], keep="last")
        low, high = self.bounds_of(rows)
        deviation = unexcused(rows, (high - low) / (2 * ndtri(0.5 + self.level / 200)))
        deviation = deviation.mask(low == 0, np.fmax(deviation, deviation_of_lumps(rows, high)))
        scores = (rows.y - rows.forecast) / deviation
        scores = scores.mask((deviation == 0) & rows.y.between(low, high), 0).fillna(0)
        return rows.assign(score=scores.clip(-LARGEST_SCORE, LARGEST_SCORE))

    @cached_property
    def misses(self) -> dict[str, Miss]:
        """The steps of one forecast err together, so their mean counts as one score."""
        rows = self.freshest[self.freshest.ds >= self.recent_from]
        if not len(rows):
            return {}
        forecasts = rows.groupby(["unique_id", "cutoff"]).agg(
            score=("score", "mean"),
            first=("ds", "min"),
            last=("ds", "max"),
            forecast=("forecast", "sum"),
            actual=("y", "sum"),
        )
        counts = forecasts.groupby("unique_id").size()
        runs = strongest_runs(Ragged(counts.to_numpy(), forecasts.score.to_numpy()))
        first, last, forecast, actual = (
            forecasts[name].to_numpy() for name in ("first", "last", "forecast", "actual")
        )
        return {
            name: Miss(evidence, first[a], last[b - 1], forecast[a:b].sum(), actual[a:b].sum())
            for name, (evidence, a, b) in zip(counts.index, runs.itertuples(False), strict=True)
        }

    def verdict(self, name: str, end: int, behind: int) -> tuple[str, str]:
        """Return a series' status, and the reason for it."""
        label = self.schema.clock.label
        events = self.events.get(name, ())
        if behind > longest_silence(self.schema):
            return "silent", f"no rows since {label(end)}; send them, or retire the series"
        if stop := next((e for e in events if e.kind in ZERO_RUNS and e.last == end), None):
            advice = "blank those values if it is out of stock, or retire it if it is gone"
            return "stopped", f"nothing but zeros since {label(stop.time)}; {advice}"
        miss = self.misses.get(name)
        if miss and miss.evidence >= CLEAR_EVIDENCE:
            when = f"from {label(miss.first)} to {label(miss.last)}"
            return "off", f"{when}, the actuals were {gap(miss)} the forecasts"
        alarms = [e for e in events if e.kind in KINDS and e.time >= self.recent_from]
        if alarms:
            return "alarm", f"the errors' {alarms[-1].kind} changed at {label(alarms[-1].time)}"
        return "ok", ""

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each series, worst first, with the `COLUMNS` and its volume."""
        ends = self.ends
        behind = steps_behind(ends, np.ones(len(ends), bool), self.schema)
        verdicts = map(self.verdict, ends.ids, ends.time.tolist(), behind.tolist())
        table = scores_of(self.sums).reset_index(names="unique_id")
        table[["status", "reason"]] = list(verdicts)
        evidence = [self.misses[name].evidence if name in self.misses else -1 for name in ends.ids]
        order = np.lexsort([np.negative(evidence), table.status.map(STATUSES.index)])
        return table.take(order).reset_index(drop=True)

    def frame(self) -> pd.DataFrame:
        layout = self.schema.layout
        labelled = self.table[COLUMNS].assign(unique_id=layout.labels(self.table.unique_id))
        return layout.with_id_columns(labelled)

    @property
    def overall(self) -> pd.Series:
        return scores_of(self.sums.sum().to_frame().T).iloc[0]


def scores_of(sums: pd.DataFrame) -> pd.DataFrame:
    """The bias is positive where the forecasts were too high. `wape_alone` is without any head."""
    volume = sums.volume.where(sums.volume > 0)
    scores = {
        "scored": sums.scored.astype(int),
        "volume": sums.volume,
        "wape": sums.missed / volume,
        "bias": sums.over / volume,
        "coverage": sums.covered / sums.scored.where(sums.scored > 0),
        "wape_alone": sums.missed_alone / volume,
    }
    return pd.DataFrame(scores).astype({name: float for name in scores if name != "scored"})


def gap(miss: Miss) -> str:
    side = "above" if miss.actual > miss.forecast else "below"
    if min(miss.forecast, miss.actual) < 0 or miss.forecast == 0:
        return f"well {side}"
    return f"{abs(miss.actual / miss.forecast - 1):.0%} {side}"
