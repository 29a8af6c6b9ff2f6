"""Parts that add up to a forecast, for any model, by forecasting again with other covariates.

The baseline has every future covariate at its usual value. The covariates are then switched to
their planned values one by one, in their order and in reverse, and each gets the mean of what it
changed. That is the Shapley value as long as no three of them interact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array
from datamodules.reading.layout import covariate_heading, covariate_key
from datamodules.series.covariates import Encoding
from datamodules.series.usual import blocks_of
from tsl.pipeline.plans import Future, next_steps, rows_of
from tsl.pipeline.predictor import Predictor

OWN_COLUMNS = ("unique_id", "ds", "forecast", "baseline", "holidays", "correction")
MOST_LABELS = 6  # of one covariate, whose effects are shown


def usual_row(predictor: Predictor, name: str) -> Array:
    """A run that was stored without the usual values falls back on the last ones."""
    if name in predictor.usual:
        return predictor.usual[name]
    last = predictor.edges[name].last.future[0]
    return np.r_[last, np.zeros(len(predictor.schema.future_columns) - len(last), np.float32)]


def with_covariates(future: Future, values: Array) -> Future:
    series = future.series
    covariates = series.future.copy()
    covariates[len(series) :] = values
    return replace(future, series=replace(series, future=covariates))


def backbones(predictor: Predictor, futures: Sequence[Future]) -> Array:
    """Return the model's own forecasts of the wanted rows."""
    made = predictor.predictions(futures)
    return np.concatenate([m.backbone[f.wanted] for m, f in zip(made, futures, strict=True)])


class Switchboard:
    """Forecasts with some covariates as planned and the others as usual."""

    def __init__(self, predictor: Predictor, futures: Sequence[Future], planned: Array) -> None:
        """`planned` is the model's own forecast under the whole plan."""
        schema = predictor.schema
        self.predictor = predictor
        self.futures = futures
        blocks = [columns for _, columns in blocks_of(schema.future)]
        self.blocks = [*blocks, slice(blocks[-1].stop if blocks else 0, None)]  # then the holidays
        self.usual = [usual_row(predictor, future.series.id) for future in futures]
        self.planned = [future.series.future[len(future.series) :] for future in futures]
        self.forecasts = {frozenset(self.unusual()): planned}

    def unusual(self) -> list[int]:
        """Return the covariates that the plan ever moves from their usual value."""
        pairs = zip(self.planned, self.usual, strict=True)
        moved = np.any([(planned != usual).any(axis=0) for planned, usual in pairs], axis=0)
        return [number for number, columns in enumerate(self.blocks) if moved[columns].any()]

    def forecast(self, switched: Sequence[int]) -> Array:
        key = frozenset(switched)
        if key not in self.forecasts:
            as_planned = np.zeros(len(self.usual[0]), bool)
            for number in key:
                as_planned[self.blocks[number]] = True
            futures = [
                with_covariates(future, np.where(as_planned, planned, usual))
                for future, planned, usual in zip(
                    self.futures, self.planned, self.usual, strict=True
                )
            ]
            self.forecasts[key] = backbones(self.predictor, futures)
        return self.forecasts[key]

    def parts(self) -> Array:
        """Return (covariates and holidays, rows)."""
        parts = np.zeros((len(self.blocks), len(self.forecast([]))))
        unusual = self.unusual()
        for order in (unusual, unusual[::-1]):
            for place, number in enumerate(order):
                parts[number] += (
                    self.forecast(order[: place + 1]) - self.forecast(order[:place])
                ) / 2
        return parts


def explanation(predictor: Predictor, futures: Sequence[Future]) -> pd.DataFrame:
    schema = predictor.schema
    made = predictor.predictions(futures)
    pairs = list(zip(made, futures, strict=True))
    forecast = np.concatenate([prediction.point[future.wanted] for prediction, future in pairs])
    backbone = np.concatenate([prediction.backbone[future.wanted] for prediction, future in pairs])
    switchboard = Switchboard(predictor, futures, backbone)
    names = [covariate_heading(name, OWN_COLUMNS) for name in schema.layout.future]
    columns = {"forecast": forecast, "baseline": switchboard.forecast([])}
    columns |= dict(zip([*names, "holidays"], switchboard.parts(), strict=True))
    columns["correction"] = forecast - backbone
    frame = rows_of(futures, schema).join(pd.DataFrame(columns))
    return schema.layout.with_id_columns(frame)


@dataclass(frozen=True)
class Effect:
    """How the total forecast changes when one covariate leaves its usual value throughout."""

    covariate: str
    change: str
    share: float  # of the total


def contrasts(encoding: Encoding, usual: Array) -> dict[str, Array]:
    """Return other values worth trying, by their description; each is (series, columns)."""

    def encoded(values: Sequence[float | str] | Array) -> Array:
        return encoding.encode(pd.DataFrame({covariate_key(encoding.name): values}))

    if encoding.mean is None:
        labels = encoding.categories[:MOST_LABELS]
        return {f"is {label}": encoded([label] * len(usual)) for label in labels}
    if encoding.low == encoding.high:
        return {}
    numbers = encoding.number_of(usual[:, 0].astype(float))
    low, high = encoding.known_range
    if encoding.categories or np.allclose([low, high], [0, 1]):
        other = low if np.allclose(numbers, high, atol=1e-4) else high
        return {f"is {other:g}": encoded(np.full(len(usual), other))}
    step = float(f"{encoding.deviation:.1g}")
    side = -1 if numbers.mean() > encoding.mean else 1  # towards the values that were learnt from
    return {f"{'falls' if side < 0 else 'rises'} by {step:g}": encoded(numbers + side * step)}


def effects(predictor: Predictor, names: Sequence[str]) -> list[Effect]:
    """Return what each future covariate does to these series. It needs no plan."""
    schema = predictor.schema
    futures = [next_steps(schema, name, predictor.edges[name]) for name in names]
    usual = np.array([usual_row(predictor, name) for name in names])

    def total(rows: Array) -> float:
        return float(backbones(predictor, list(map(with_covariates, futures, rows))).sum())

    baseline = total(usual) if schema.future else 0.0
    found = []
    for encoding, columns in blocks_of(schema.future if baseline > 0 else ()):
        for change, values in contrasts(encoding, usual[:, columns]).items():
            rows = usual.copy()
            rows[:, columns] = values
            if not np.allclose(rows, usual):
                found.append(Effect(encoding.name, change, total(rows) / baseline - 1))
    return found
