"""Dataclasses and arrays as JSON and one block of bytes, so that loading runs no stored code.

The names and fields of the classes in `STORED` and in the catalogue are the storage format. A new
field needs a default; any other change needs a new `FORMAT_VERSION` and a migration.
"""

import json
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from tsl.catalogue import CATALOGUE

STORED = {
    "datamodules.batches.normalisation": "Levels Normaliser",
    "datamodules.batches.segments": "Shape Track",
    "datamodules.reading.layout": "Layout",
    "datamodules.series.backtests": "Columns",
    "datamodules.series.cleaning": "Screen",
    "datamodules.series.clock": "Clock",
    "datamodules.series.covariates": "Encoding",
    "datamodules.series.holidays": "Holidays",
    "datamodules.series.schema": "Edge Rows Schema",
    "tsl.autoregression.drift": "Watch",
    "tsl.autoregression.head": "ErrorHead",
    "tsl.autoregression.online": "Learner OnlineHead",
    "tsl.autoregression.regressors": "Memory",
    "tsl.autoregression.weighting": "Recency",
    "tsl.evaluation.outcome": "Outcome",
    "tsl.models.classical.least_squares": "LeastSquares",
    "tsl.models.classical.state_space": "Smoothers",
    "tsl.models.clocks": "Coarse",
    "tsl.models.covariance.model": "Covariance",
    "tsl.models.effects": "WithEffects",
    "tsl.models.neural": "Neural",
    "tsl.models.per_series": "MovingAverage PerSeries",
    "tsl.models.wrappers": "Logged WithNeighbours",
    "tsl.pipeline.book": "Book Folded",
    "tsl.pipeline.engine": "Cursor Engine",
    "tsl.pipeline.intervals": "Calibration Tracker",
    "tsl.pipeline.limits": "Extent Limits",
    "tsl.pipeline.stream": "Stream",
    "tsl.training.network": "Sizes",
}


@cache
def stored_class(name: str) -> Any:
    homes = [
        *STORED.items(),
        *((entry.fit.partition(":")[0], entry.stores) for entry in CATALOGUE.values()),
    ]
    module = {stored: home for home, names in homes for stored in names.split()}[name]
    return getattr(import_module(module), name)


def encode(root: Any) -> tuple[str, bytearray]:
    block = bytearray()

    def tree(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            block.extend(bytes(-len(block) % 8))
            place = [value.dtype.str, value.shape, len(block)]
            block.extend(value.tobytes())
            return {"array": place}
        if is_dataclass(value):
            name = type(value).__name__
            assert stored_class(name) is type(value)
            kept = [item.name for item in fields(value) if item.metadata.get("stored", True)]
            return {name: {key: tree(getattr(value, key)) for key in kept}}
        if isinstance(value, pd.DataFrame):
            return {"frame": {name: tree(column.to_numpy()) for name, column in value.items()}}
        if isinstance(value, dict):
            return {"dict": {key: tree(item) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [tree(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    return json.dumps(tree(root), separators=(",", ":")), block


def decode(text: str, block: np.ndarray) -> Any:
    def value(node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(value, node))
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "array":
            dtype, shape, start = content
            return np.frombuffer(block, dtype, int(np.prod(shape)), start).reshape(shape)
        parts = {key: value(item) for key, item in content.items()}
        if kind == "frame":
            return pd.DataFrame(parts)
        return parts if kind == "dict" else stored_class(kind)(**parts)

    return value(json.loads(text))
