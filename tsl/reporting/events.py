"""The last TensorBoard entries of any run, written without torch."""

import struct
import time
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from tsl.evaluation.diagnostics import SCALARS
from tsl.evaluation.plots import sampled
from tsl.reporting.results import Results

MOST_ALARMS = 200


def write_closing_events(
    folder: Path, config: dict[str, Any], results: Results, pictures: dict[str, bytes]
) -> None:
    metrics, outcomes = results.metrics, sampled(results.outcomes)
    groups = {name: metrics[name] for name in ("test", "naive")}
    groups["horizon"] = metrics.get("horizon", {}).get("test", {})
    groups |= {
        f"test_{tag}": scalars(results.outcomes if tag == "alarms" else outcomes)
        for tag, scalars in SCALARS.items()
    }
    found = Summary()
    for group, values in groups.items():
        for name, value in values.items():
            if value is not None:
                found.value.add(tag=f"{group}/{name}", simple_value=value)
    for tag, png in pictures.items():
        width, height = struct.unpack(">II", png[16:24])
        found.value.add(
            tag=f"test_{tag}",
            image=Summary.Image(width=width, height=height, encoded_image_string=png),
        )
    settings = {k: v if isinstance(v, int | float | str) else str(v) for k, v in config.items()}
    summaries = [hparams_pb(settings), found]
    if alarms := metrics.get("alarms"):  # indented, so that Markdown shows names as they are
        lines = (
            f"    {a['time']}  {a['kind']}  {' '.join(a['series'].split())}"
            for a in alarms[-MOST_ALARMS:]
        )
        summaries.append(text_pb("alarms", "\n".join(lines)))
    writer = EventFileWriter(str(folder))
    for summary in summaries:
        writer.add_event(Event(wall_time=time.time(), summary=summary))
    writer.close()
