"""TensorBoard's entries for a run in service. Their step is the number of rows since the fit."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from tsl.autoregression.drift import KINDS
from tsl.pipeline.serving.tally import MOST_TIMES, scores_of
from tsl.reporting.events import alarm_lines
from tsl.reporting.service import Service

SUFFIX = ".live"
TAGS = {
    "wape": "live/wape",
    "wape_alone": "live/wape_of_the_model_alone",
    "bias": "live/bias",
    "coverage": "live/coverage",
}


def alarms_in(service: Service) -> pd.DataFrame:
    events = service.monitor.events
    alarms = [(e.time, e.kind, name) for name in events for e in events[name] if e.kind in KINDS]
    return pd.DataFrame(sorted(alarms), columns=["time", "kind", "series"])


def curves_of(service: Service, shares: pd.DataFrame) -> pd.DataFrame:
    """Return a column for each tag, by time. The alarms are counted since the fit."""
    sums = service.monitor.sums_by_time
    scores = scores_of(sums[sums.index > service.fitted_until])[list(TAGS)].rename(columns=TAGS)
    rung = alarms_in(service).time.to_numpy(np.int64).searchsorted(shares.index, side="right")
    updates = shares.assign(**{"live/alarms": rung})
    return scores.join(updates, how="outer").tail(MOST_TIMES)


def events_of(service: Service, curves: pd.DataFrame) -> Iterator[Event]:
    now = time.time()
    steps = service.steps_since_fit(curves.index.to_numpy(np.int64)).tolist()
    for step, values in zip(steps, curves.to_dict("records"), strict=True):
        known = [Summary.Value(tag=tag, simple_value=v) for tag, v in values.items() if pd.notna(v)]
        yield Event(wall_time=now, step=step, summary=Summary(value=known))
    clock = service.monitor.schema.clock
    alarms = [
        {"time": clock.label(when), "kind": kind, "series": name}
        for when, kind, name in alarms_in(service).itertuples(index=False)
    ]
    if alarms:
        text = text_pb("live/latest_alarms", alarm_lines(alarms))
        yield Event(wall_time=now, step=max(steps, default=0), summary=text)


def write_live_events(folder: Path, service: Service, shares: pd.DataFrame) -> None:
    """Replace the last save's, since a revised actual changes earlier points.

    `shares` has a row for the time of each update, and a column for each tag.
    """
    outdated = list(folder.glob(f"events.out.tfevents.*{SUFFIX}"))
    writer = EventFileWriter(str(folder), filename_suffix=SUFFIX)
    for event in events_of(service, curves_of(service, shares)):
        writer.add_event(event)
    writer.close()
    for path in outdated:
        with suppress(OSError):  # on Windows, TensorBoard may hold it
            path.unlink()
