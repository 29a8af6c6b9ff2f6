"""The last TensorBoard entries of any run, written without torch."""

import json
import struct
import time
from pathlib import Path
from typing import Any
from zlib import crc32

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.plugins.hparams.summary_v2 import HParam, Metric, hparams_config_pb, hparams_pb
from tensorboard.plugins.text.summary_v2 import text_pb
from tensorboard.summary.writer.event_file_writer import EventFileWriter

from tsl.evaluation.diagnostics import SCALARS
from tsl.evaluation.findings import numbers_among
from tsl.evaluation.overview import CARDS, tags_of
from tsl.evaluation.plots import pacf_card, png_of, sampled
from tsl.reporting.results import Results

MOST_ALARMS = 200
FIRST_SETTINGS = ("data", "model", "order", "horizon", "seed")
SCORES = {
    "test/mse": "MSE",
    "horizon/mase": "MASE",
    "test_ljung_box/ipe_after": "IPE",
    "horizon/coverage": "coverage",
    "naive/mse": "Naive's MSE",
    "test/mae": "MAE",
    "test/ca": "CA",
    "val_loss": "validation loss",
}


def hparams_of(folder: Path, config: dict[str, Any]) -> list[Summary]:
    """HParams shows its first columns alone, so the telling settings and the scores come first."""
    settings = {k: v if isinstance(v, int | float | str) else str(v) for k, v in config.items()}
    layout = hparams_config_pb(
        hparams=[HParam(name) for name in settings],
        metrics=[Metric(tag, display_name=name) for tag, name in SCORES.items()],
    )
    # TensorBoard sorts by name, but first by this mark, which its own writer cannot set.
    plugin = layout.value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(plugin.content)
    for setting in content.experiment.hparam_infos:
        setting.differs = setting.name in FIRST_SETTINGS
    plugin.content = content.SerializeToString()
    # Runs under one name would be shown as one.
    digest = crc32(json.dumps(settings, sort_keys=True).encode())
    return [layout, hparams_pb(settings, trial_id=f"{folder.resolve().name} ({digest:08x})")]


def final_values(results: Results, with_overview: bool) -> Summary:
    metrics = results.metrics
    groups = {name: metrics[name] for name in ("test", "naive")}
    groups["horizon"] = metrics["horizon"]["test"]
    groups["test_share"] = metrics["shares"]
    groups["test_head"] = numbers_among(metrics["head_diagnostics"])
    for tag, scalars in SCALARS.items():
        values = scalars(results.outcomes if tag == "alarms" else sampled(results.outcomes))
        groups[f"test_{tag}"] = values
    tagged = {
        f"{group}/{name}": v for group, values in groups.items() for name, v in values.items()
    }
    if with_overview:
        shown = {tag: tagged.get(f"test_{tag}") for tag in CARDS}
        tagged |= {tags_of(tag)[-1]: value for tag, value in shown.items()}
    summary = Summary()
    for tag, value in tagged.items():
        if value is not None:
            summary.value.add(tag=tag, simple_value=value)
    return summary


def images_of(pictures: dict[str, bytes]) -> Summary:
    summary = Summary()
    for tag, png in pictures.items():
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, encoded_image_string=png)
        summary.value.add(tag=tag, image=image)
    return summary


def alarm_lines(alarms: list[dict[str, str]]) -> str:
    """They are indented, so that Markdown shows names as they are."""
    return "\n".join(
        f"    {alarm['time']}  {alarm['kind']}  {' '.join(alarm['series'].split())}"
        for alarm in alarms[-MOST_ALARMS:]
    )


def write_closing_events(
    folder: Path, config: dict[str, Any], results: Results, pictures: dict[str, bytes]
) -> None:
    with_overview = not any(folder.glob("events.out.tfevents.*"))  # or a network has drawn its own
    pictures = {f"test_{tag}": png for tag, png in pictures.items()}
    if with_overview:
        pictures[tags_of("pacf")[-1]] = png_of(pacf_card(results.outcomes))
    summaries = [
        *hparams_of(folder, config),
        final_values(results, with_overview),
        images_of(pictures),
    ]
    if alarms := results.metrics["alarms"]:
        summaries.append(text_pb("alarms", alarm_lines(alarms)))
    writer = EventFileWriter(str(folder))
    for summary in summaries:
        writer.add_event(Event(wall_time=time.time(), summary=summary))
    writer.close()
