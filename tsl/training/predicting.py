"""What `Trainer.predict` gives for a batch: its forecasts as a table, in the series' own units."""

import numpy as np
import pandas as pd
from torch import Tensor

from datamodules.base import SeriesDataModule
from datamodules.batches.segments import Batch
from tsl.training.network import Outputs


def forecast_frame(
    data: SeriesDataModule,
    batch: Batch,
    corrected: Outputs,
    backbone: Tensor,
    probabilities: tuple[float, ...],
) -> pd.DataFrame:
    """Return `unique_id, ds, cutoff, y, forecast, backbone` and any quantiles."""
    rows, segments, schema = data.panel.series, data.segments, data.panel.schema
    wanted = batch.is_origin.cpu().numpy()
    series = np.broadcast_to(batch.series.cpu().numpy()[:, None], wanted.shape)[wanted]
    flat = batch.row.cpu().numpy()[wanted]
    # The segments have room for a horizon after each series, as the panel's steps do.
    steps = flat[:, None] + np.arange(data.horizon)

    def restored(moves: Tensor) -> np.ndarray:
        values = moves.cpu().double().numpy()[wanted] * segments.units[series, None]
        return (segments.loc[flat, None] + values).ravel()

    columns = {
        "unique_id": schema.layout.labels(rows.ids)[series.repeat(data.horizon)],
        "ds": schema.clock.decode(rows.time[steps].ravel()),
        "cutoff": schema.clock.decode(rows.time[flat - 1].repeat(data.horizon)),
        "y": np.where(segments.observed[steps], segments.y[steps], np.nan).ravel(),
        "forecast": restored(corrected.point),
        "backbone": restored(backbone),
    }
    if corrected.offsets is not None:
        for probability, offsets in zip(probabilities, corrected.offsets.unbind(-1), strict=True):
            columns[f"q{probability:g}"] = restored(corrected.point + offsets)
    return pd.DataFrame(columns)
