"""The data behind the report's charts, packed to keep the page small."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from datamodules.series.clock import Clock
from tsl.evaluation.outcome import Outcome, mean_square

MOST_ROWS = 20_000  # of one series
FEWEST_ROWS = 24
BYTES_PER_VALUE = 16 / 3
BYTES_PER_SERIES = 110  # for its row in the table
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


def series_data(
    outcomes: Sequence[Outcome], clock: Clock, ahead: pd.DataFrame | None, room: float
) -> dict[str, Any]:
    """Return the series, worst first. As `room` in bytes runs out, they get fewer rows."""
    ranked = sorted(((ratio_of(o), o) for o in outcomes), key=lambda pair: -np.nan_to_num(pair[0]))
    coming = {} if ahead is None else ahead.groupby(ahead.unique_id.astype(str)).indices
    if ahead is not None:
        future_times, future = clock.encode(ahead.ds), ahead.iloc[:, 2:5].to_numpy(float)
    listed = ranked[: int(room / 2 / BYTES_PER_SERIES)]
    room -= sum(
        BYTES_PER_SERIES + len(outcome.id.encode("unicode_escape")) for _, outcome in listed
    )
    rows = int(np.clip(room / BYTES_PER_VALUE / len(listed) / 4, FEWEST_ROWS, MOST_ROWS))
    axes: dict[str, int] = {}
    series = []
    for ratio, outcome in listed:
        figures = (ratio, outcome.mase[0], mean_square(outcome.after))
        entry: list[Any] = [
            outcome.id,
            *(float(f"{v:.4g}") if np.isfinite(v) else None for v in figures),
            len(outcome.events),
        ]
        if room > 0 and outcome.time is not None:
            own = coming.get(outcome.id, [])
            times = (
                np.r_[outcome.time[-rows:], future_times[own]] if len(own) else outcome.time[-rows:]
            )
            held = min(len(outcome.after), rows // 2 if rows < 200 else rows)
            parts = [outcome.y[-rows:], (outcome.y - outcome.corrected)[len(outcome.y) - held :]]
            parts += (
                []
                if outcome.bounds is None
                else list(outcome.bounds[:, len(outcome.after) - held :])
            )
            axis, values = (
                packed(axis_of(clock, times), "<f8"),
                packed(np.concatenate([*parts, future[own].T.ravel() if len(own) else []])),
            )
            marks = [
                [float(axis_of(clock, np.array([time]))[0]), kind]
                for time, kind in outcome.events[-50:]
                if time >= times[0]
            ]
            room -= len(values) + len(axis) * (axis not in axes) + 30 * len(marks)
            entry += [
                axes.setdefault(axis, len(axes)),
                values,
                held,
                len(parts) - 1,
                len(own),
                marks,
            ]
        series.append(entry)
    return {
        "series": series,
        "axes": list(axes),
        "dated": clock.dated,
        "unlisted": len(ranked) - len(listed),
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
