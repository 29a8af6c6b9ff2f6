"""The data behind the report's charts, packed to keep the page small."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from datamodules.series.clock import Clock
from datamodules.series.edges import Observations
from tsl.evaluation.outcome import Outcome, mean_square
from tsl.reporting.service import Service

MOST_ROWS = 20_000  # of one series
FEWEST_ROWS = 24
BYTES_PER_VALUE = 16 / 3
BYTES_PER_SERIES = 110  # for its row in the table
BYTES_PER_MARK = 45
MOST_MARKS = 50
FEW_ROWS = 200  # in a shorter chart, the backtest takes up half at most
MOST_POINTS = 400  # of the gain over time


def packed(values: Any, kind: str = "<f4") -> str:
    with np.errstate(over="ignore"):
        return base64.b64encode(np.asarray(values, kind).tobytes()).decode()


def axis_of(clock: Clock, times: np.ndarray) -> np.ndarray:
    """Return milliseconds on the local clock, or step numbers."""
    return clock.local(times) / (1e3 if clock.dated else 1e6)


def ratio_of(outcome: Outcome) -> float:
    """Return the MASE against seasonal Naive's, or else the MSE against the uncorrected one."""
    ours, other = outcome.mase
    if np.isnan(ours):
        ours, other = mean_square(outcome.after), mean_square(outcome.before)
    return ours / other if other > 0 else np.nan


def worst_first(outcomes: Sequence[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda outcome: -np.nan_to_num(ratio_of(outcome)))


def with_updates(outcomes: Sequence[Outcome], updates: Mapping[str, Observations]) -> list[Outcome]:
    """Return the outcomes with the rows and the series that came after the fit, unscored."""
    by_id = {outcome.id: outcome for outcome in outcomes}
    for name, rows in updates.items():
        nothing = np.empty(0)
        new_series = Outcome(
            name, nothing, nothing, nothing, nothing, len(rows.y), time=rows.time[:0]
        )
        by_id[name] = extended(by_id.get(name, new_series), rows)
    return list(by_id.values())


def extended(outcome: Outcome, rows: Observations) -> Outcome:
    assert outcome.time is not None
    unscored = np.full(len(rows.y), np.nan)
    bounds = outcome.bounds
    return replace(
        outcome,
        time=np.r_[outcome.time, rows.time],
        y=np.r_[outcome.y, rows.y],
        errors=np.r_[outcome.errors, unscored],
        corrected=np.r_[outcome.corrected, unscored],
        bounds=None if bounds is None else np.c_[bounds, [unscored, unscored]],
    )


@dataclass(frozen=True)
class Charted:
    """The series to draw, worst first, with their rows and events since the fit."""

    outcomes: list[Outcome]
    # Once published forecasts have been scored: the monitor's rows by id,
    scores: dict[Any, dict[Any, Any]] = field(default_factory=dict)
    # and by id and time, the last one with its bounds.
    published: pd.DataFrame | None = None

    @classmethod
    def of(
        cls,
        outcomes: Sequence[Outcome],
        updates: Mapping[str, Observations],
        service: Service | None,
    ) -> "Charted":
        by_id = {outcome.id: outcome for outcome in with_updates(outcomes, updates)}
        if service is None:
            return cls(worst_first(list(by_id.values())))
        monitor = service.monitor
        live = [
            replace(by_id[name], events=(*by_id[name].events, *monitor.events.get(name, ())))
            for name in service.in_order(list(by_id))
        ]
        if not len(monitor.rows):
            return cls(worst_first(live))
        rows = monitor.freshest.set_index(["unique_id", "ds"])
        published = pd.concat([rows.forecast, *monitor.bounds_of(rows)], axis=1)
        return cls(live, monitor.table.set_index("unique_id").to_dict("index"), published)

    def published_of(self, name: str) -> pd.DataFrame | None:
        if self.published is None or not self.scores.get(name, {}).get("scored"):
            return None
        return self.published.loc[[name]].droplevel("unique_id")

    def table_row(self, outcome: Outcome) -> list[Any]:
        if own := self.scores.get(outcome.id):
            figures = (own["volume"], round(100 * own["wape"], 1), round(100 * own["bias"], 1))
            return [outcome.id, *map(rounded, figures), own["status"]]
        if self.scores:
            return [outcome.id, None, None, None, "retired"]
        figures = (ratio_of(outcome), outcome.mase[0], mean_square(outcome.after))
        return [outcome.id, *map(rounded, figures), len(outcome.events)]


def rounded(value: float) -> float | None:
    return float(f"{value:.4g}") if np.isfinite(value) else None


class ChartPacker:
    """Packs the last so many rows of each series, in the order that `report.js` unpacks."""

    def __init__(self, clock: Clock, forecast: pd.DataFrame | None, rows: int) -> None:
        self.clock = clock
        self.rows = rows
        self.axes: dict[str, int] = {}  # series on the same dates share one
        self.bytes = 0
        self.forecast_rows: dict[str, np.ndarray] = {}
        self.forecast_times = np.empty(0, np.int64)
        self.forecast_values = np.empty((0, 3))
        if forecast is not None:
            self.forecast_rows = forecast.groupby(forecast.unique_id.astype(str)).indices
            self.forecast_times = clock.encode(forecast.ds)
            self.forecast_values = forecast.iloc[:, 2:5].to_numpy(float)  # and the first interval

    def chart(self, outcome: Outcome, published: pd.DataFrame | None) -> list[Any]:
        assert outcome.time is not None
        ahead = self.forecast_rows.get(outcome.id, np.empty(0, int))
        times = np.r_[outcome.time[-self.rows :], self.forecast_times[ahead]]
        tested = min(len(outcome.after), self.rows // 2 if self.rows < FEW_ROWS else self.rows)
        backtest = [(outcome.y - outcome.corrected)[len(outcome.y) - tested :]]
        if outcome.bounds is not None:
            backtest += list(outcome.bounds[:, len(outcome.after) - tested :])
        forecast = self.forecast_values[ahead].T.ravel()
        issued = on_latest(outcome.time[-self.rows :], published)
        values = packed(np.concatenate([outcome.y[-self.rows :], *backtest, forecast, *issued]))
        marks = [
            [*axis_of(self.clock, np.array([event.time, event.last])).tolist(), event.kind]
            for event in outcome.events[-MOST_MARKS:]
            if event.last >= times[0]
        ]
        self.bytes += len(values) + BYTES_PER_MARK * len(marks)
        return [self.axis_number(times), values, tested, len(backtest), len(ahead), marks]

    def axis_number(self, times: np.ndarray) -> int:
        axis = packed(axis_of(self.clock, times), "<f8")
        if axis not in self.axes:
            self.axes[axis] = len(self.axes)
            self.bytes += len(axis)
        return self.axes[axis]


def on_latest(times: np.ndarray, published: pd.DataFrame | None) -> np.ndarray:
    """Return (3, rows): the forecasts and bounds at these times, from the first that has some."""
    if published is None:
        return np.empty((3, 0))
    return published.reindex(times[times >= published.index[0]]).to_numpy().T


def series_data(
    charted: Charted, clock: Clock, forecast: pd.DataFrame | None, room: float
) -> dict[str, Any]:
    """Return the series, worst first. As `room` in bytes runs out, they get fewer rows."""
    outcomes = charted.outcomes
    listed = outcomes[: int(room / 2 / BYTES_PER_SERIES)]
    room -= sum(BYTES_PER_SERIES + len(outcome.id.encode("unicode_escape")) for outcome in listed)
    values_each = room / BYTES_PER_VALUE / len(listed)
    rows = int(np.clip(values_each / 4, FEWEST_ROWS, MOST_ROWS))  # a row has up to four values
    packer = ChartPacker(clock, forecast, rows)
    series = []
    for outcome in listed:
        has_chart = packer.bytes < room and outcome.time is not None
        chart = packer.chart(outcome, charted.published_of(outcome.id)) if has_chart else []
        series.append(charted.table_row(outcome) + chart)
    return {
        "series": series,
        "axes": list(packer.axes),
        "dated": clock.dated,
        "monitored": bool(charted.scores),
        "unlisted": len(outcomes) - len(listed),
    }


def gains(rows: pd.DataFrame, clock: Clock) -> dict[str, Any] | None:
    """Return the share of the MSE that the head removed, by time and by step ahead."""
    rows = rows[rows.y.notna()]
    if rows.forecast.equals(rows.backbone):
        return None
    times = clock.encode(rows.ds)
    squares = pd.DataFrame(
        {name: (rows.y - rows[name]).to_numpy() ** 2 for name in ("backbone", "forecast")}
    )
    by_time = squares.groupby(times).sum().cumsum()
    by_step = squares.groupby(
        np.maximum(clock.steps_between(clock.encode(rows.cutoff), times), 1)
    ).sum()
    by_time = by_time.iloc[len(by_time) // 10 :]  # a share of the first few errors is just noise
    by_time = by_time.iloc[:: -(1 + len(by_time) // MOST_POINTS)].iloc[::-1]

    def share(sums: pd.DataFrame) -> list[float]:
        return (
            (100 * (1 - sums.forecast / sums.backbone.where(sums.backbone > 0)))
            .fillna(0)
            .round(2)
            .tolist()
        )

    return {
        "times": axis_of(clock, by_time.index.to_numpy()).tolist(),
        "byTime": share(by_time),
        "steps": by_step.index.tolist(),
        "byStep": share(by_step),
    }
