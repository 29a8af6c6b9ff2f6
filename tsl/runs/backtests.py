"""A run's backtest never changes. So it is packed once, and unpacked only if someone asks."""

from functools import cached_property
from typing import Any

import pandas as pd

from datamodules.series.schema import Schema
from tsl.reporting.results import Results
from tsl.runs.migrations.results import metrics_up_to_date
from tsl.runs.packing import Packed

TIMES = ("ds", "cutoff")


class KeptResults:
    def __init__(self, metrics: dict[str, Any], schema: Schema, source: Results | Packed) -> None:
        self.metrics = metrics
        self.schema = schema
        self.source = source

    @cached_property
    def results(self) -> Results:
        if isinstance(self.source, Results):
            return self.source
        return results_from(self.source.unpacked(), metrics_up_to_date(self.metrics), self.schema)

    @cached_property
    def packed(self) -> Packed:
        if isinstance(self.source, Packed):
            return self.source
        predictions = self.source.predictions
        codes, ids = pd.factorize(predictions.unique_id)
        columns = {
            name: self.schema.clock.encode(column) if name in TIMES else column.to_numpy()
            for name, column in predictions.drop(columns="unique_id").items()
        }
        table = {"ids": list(ids), "codes": codes, "columns": columns}
        return Packed.of({"outcomes": self.source.outcomes, "predictions": table})


def results_from(content: dict[str, Any], metrics: dict[str, Any], schema: Schema) -> Results:
    table = content["predictions"]
    columns = {
        name: schema.clock.decode(values) if name in TIMES else values
        for name, values in table["columns"].items()
    }
    ids = schema.layout.labels(table["ids"])[table["codes"]]
    predictions = pd.DataFrame({"unique_id": ids, **columns}, copy=False)
    return Results(metrics, predictions, content["outcomes"])
