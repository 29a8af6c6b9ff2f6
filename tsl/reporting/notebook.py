"""A forecast in a notebook: a Plotly figure to explore, or a small picture that GitHub shows."""

import base64
from collections.abc import Sequence
from html import escape

import numpy as np
import pandas as pd
from plotly.graph_objects import Figure, Scatter

from datamodules.series.clock import Clock
from datamodules.series.events import Event
from tsl.evaluation import plots
from tsl.evaluation.outcome import Outcome
from tsl.reporting.charts import MOST_ROWS
from tsl.reporting.results import Results

BLUE, ORANGE, INK, RED = "31,111,178", "217,115,13", "34,39,46", "198,40,40"


def within(times: np.ndarray, event: Event) -> np.ndarray:
    return (times >= event.time) & (times <= event.last)


def traces_of(outcome: Outcome, clock: Clock, ahead: pd.DataFrame) -> list[Scatter]:
    def line(x: pd.Index, y: np.ndarray, name: str, colour: str) -> Scatter:
        return Scatter(
            x=x[-MOST_ROWS:],
            y=y[-MOST_ROWS:],
            name=name,
            line_color=f"rgb({colour})",
            line_width=1.2,
        )

    def band(x: pd.Index, ends: np.ndarray, colour: str) -> list[Scatter]:
        edges = [
            line(x, end, name, colour)
            for end, name in zip(ends, ("lower bound", "upper bound"), strict=True)
        ]
        edges[1].update(fill="tonexty", fillcolor=f"rgba({colour},0.2)")
        return [edge.update(mode="lines", line_width=0, showlegend=False) for edge in edges]

    assert outcome.time is not None
    x, start, coming = clock.decode(outcome.time), outcome.start, pd.Index(ahead.ds)
    traces = [
        line(x, outcome.y, "actual", INK),
        line(x[start:], (outcome.y - outcome.corrected)[start:], "backtest", BLUE),
    ]
    scored = ~np.isnan(outcome.after)
    if not (scored[1:] & scored[:-1]).any():  # a few origins, which no line would join
        traces[-1].update(mode="markers", marker_size=4)
    traces += [] if outcome.bounds is None else band(x[start:], outcome.bounds, BLUE)
    traces += [
        *band(coming, ahead.iloc[:, 3:5].to_numpy().T, ORANGE),
        line(coming, ahead.forecast.to_numpy(), "forecast", ORANGE),
    ]
    for kind in sorted({event.kind for event in outcome.events}):
        rows = np.flatnonzero(
            np.any([within(outcome.time, e) for e in outcome.events if e.kind == kind], axis=0)
        )
        traces.append(
            line(x[rows], outcome.y[rows], kind, RED).update(mode="markers", marker_size=10)
        )
    return traces


def figure_of(outcomes: Sequence[Outcome], clock: Clock, forecast: pd.DataFrame) -> Figure:
    """Draw the first series, with a menu for the others."""
    groups = [
        traces_of(o, clock, forecast[forecast.unique_id.astype(str) == o.id]) for o in outcomes
    ]
    owners = [index for index, group in enumerate(groups) for _ in group]
    figure = Figure(
        [trace.update(visible=index == 0) for index, group in enumerate(groups) for trace in group]
    )
    buttons = [
        {
            "label": escape(outcome.id),
            "method": "restyle",
            "args": [{"visible": [owner == index for owner in owners]}],
        }
        for index, outcome in enumerate(outcomes)
    ]
    menu = {"buttons": buttons, "x": 0, "xanchor": "left", "y": 1.15}
    return figure.update_layout(
        template="plotly_white", hovermode="x unified", height=420, updatemenus=[menu]
    )


def overview(results: Results, outcome: Outcome, clock: Clock, forecast: pd.DataFrame) -> str:
    """Return the summary and one series' chart, as some kilobytes of HTML."""
    assert outcome.time is not None
    ahead = forecast[forecast.unique_id.astype(str) == outcome.id]
    shown = max(plots.SHOWN_ROWS, 4 * len(ahead))
    figure, (axis,) = plots.canvas(height=2.6, width=8)
    times = clock.decode(outcome.time[-shown:])
    axis.plot(times, outcome.y[-shown:], color=plots.INK, linewidth=0.8)
    axis.plot(ahead.ds, ahead.forecast, ".-", color=plots.ORANGE, markersize=3)
    low, high = ahead.iloc[:, 3:5].to_numpy(float).T
    axis.fill_between(ahead.ds, low, high, color=plots.ORANGE, alpha=0.2, linewidth=0)
    picture = base64.b64encode(plots.png_of(figure)).decode()
    return (
        f"<p><b>{escape(outcome.id)}</b></p>"
        f'<img alt="The forecast" src="data:image/png;base64,{picture}">'
        f"<pre>{escape(results.summary)}</pre>"
    )
