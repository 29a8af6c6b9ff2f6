"""Dataclasses and arrays as JSON and one block of bytes, so that loading runs no stored code.

The names and fields of the classes in `STORED` are the storage format. A new field needs a
default; any other change needs a new `FORMAT_VERSION` and a migration.
"""

import json
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

STORED = {
    "datamodules.clock": "Clock",
    "datamodules.covariates": "Encoding",
    "datamodules.normalisation": "Levels Normaliser",
    "datamodules.panel": "Edge Rows Schema",
    "datamodules.reading.long": "Layout",
    "datamodules.segments": "Shape Track",
    "tsl.autoregression.head": "ErrorHead",
    "tsl.autoregression.weighting": "Recency",
    "tsl.classical.arima": "Arima",
    "tsl.classical.clocks": "Coarse",
    "tsl.classical.holt_winters": "HoltWinters",
    "tsl.classical.least_squares": "LeastSquares",
    "tsl.classical.regression": "Design Regression",
    "tsl.classical.smoothing": "MovingAverage Smoothing",
    "tsl.classical.stack": "Stack",
    "tsl.classical.trend_arma": "TrendArma",
    "tsl.classical.varx": "Varx",
    "tsl.classical.wrappers": "Logged WithNeighbours",
    "tsl.covariance.model": "Covariance",
    "tsl.engine": "Cursor Engine",
    "tsl.evaluation.outcome": "Outcome",
    "tsl.intervals": "Calibration Tracker",
    "tsl.model": "PerSeries",
    "tsl.stream": "Stream",
    "tsl.training.network": "Sizes",
    "tsl.training.neural": "Neural",
}
HOMES = {name: module for module, names in STORED.items() for name in names.split()}


@cache
def stored_class(name: str) -> Any:
    return getattr(import_module(HOMES[name]), name)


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
        return parts if kind == "dict" else stored_class(kind)(**parts)

    return value(json.loads(text))
