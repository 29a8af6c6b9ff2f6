"""Parts that add up to a forecast, for any model, by forecasting again with other covariates.

The baseline has every future covariate at its usual value. The covariates are then switched to
their planned values one by one, in their order and in reverse, and each gets the mean of what it
changed. That is the Shapley value as long as no three of them interact.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array, BoolArray
from datamodules.reading.layout import covariate_heading, covariate_key
from datamodules.series.covariates import Encoding
from datamodules.series.usual import blocks_of
from tsl.pipeline.serving.plans import Future, next_steps
from tsl.pipeline.serving.predictor import Predictor
from tsl.pipeline.serving.state import PanelState

OWN_COLUMNS = ("unique_id", "ds", "forecast", "baseline", "holidays", "correction")
MOST_LABELS = 6  # of one covariate, whose effects are shown


def as_usual(future: Future, columns: BoolArray, holidays: bool) -> Future:
    """Put these columns at their usual values, in the earlier rows that still act too."""
    usual = future.state.usual[:, None]
    future = future.with_covariates(np.where(columns, usual, future.planned))
    future = replace(future, rows=replace(future.rows, heeds_holidays=not holidays))
    stages = future.state.stages
    responses = stages.cleaning.responses
    if responses is None:
        return future
    width = responses.before.shape[-1]
    before = np.where(columns[:width], usual[..., :width], responses.before)
    cleaning = replace(stages.cleaning, responses=replace(responses, before=before))
    return replace(future, state=replace(future.state, stages=replace(stages, cleaning=cleaning)))


def points(predictor: Predictor, future: Future) -> Array:
    """Return the forecasts of the wanted rows. A head may have revised a covariate's effect."""
    return predictor.prediction(future).distribution.point[future.wanted]


class Switchboard:
    """Forecasts with some covariates as planned and the others as usual."""

    def __init__(self, predictor: Predictor, future: Future, planned: Array, usual: Array) -> None:
        """`planned` is the forecast under the whole plan, and `usual` that under none of it."""
        self.predictor = predictor
        self.future = future
        blocks = [columns for _, columns in blocks_of(predictor.schema.future)]
        self.blocks = [*blocks, slice(blocks[-1].stop if blocks else 0, None)]  # then the holidays
        self.forecasts = {frozenset[int](): usual, frozenset(self.unusual()): planned}

    def unusual(self) -> list[int]:
        """Return the covariates that the plan moves from their usual value, or that may linger."""
        moved = (self.future.planned != self.future.state.usual[:, None]).any(axis=(0, 1))
        moved |= self.predictor.pipeline.cleaning.responses is not None
        return [number for number, columns in enumerate(self.blocks) if moved[columns].any()]

    def forecast(self, switched: Sequence[int]) -> Array:
        key = frozenset(switched)
        if key not in self.forecasts:
            columns = np.ones(self.future.state.usual.shape[-1], bool)
            for number in key:
                columns[self.blocks[number]] = False
            future = as_usual(self.future, columns, holidays=len(self.blocks) - 1 not in key)
            self.forecasts[key] = points(self.predictor, future)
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


def explanation(predictor: Predictor, future: Future) -> pd.DataFrame:
    schema = predictor.schema
    forecast = points(predictor, future)
    every_column = np.ones(future.state.usual.shape[-1], bool)
    usual = predictor.prediction(as_usual(future, every_column, holidays=True))
    baseline = usual.backbone.point[future.wanted]
    switchboard = Switchboard(predictor, future, forecast, usual.distribution.point[future.wanted])
    names = [covariate_heading(name, OWN_COLUMNS) for name in schema.layout.future]
    columns = {"forecast": forecast, "baseline": baseline}
    columns |= dict(zip([*names, "holidays"], switchboard.parts(), strict=True))
    columns["correction"] = switchboard.forecast([]) - baseline
    frame = future.frame(schema).join(pd.DataFrame(columns))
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


def effects(predictor: Predictor, state: PanelState) -> list[Effect]:
    """Return what each future covariate does to these series. It needs no plan."""
    schema = predictor.schema
    future = next_steps(schema, state)
    usual = state.usual

    def total(rows: Array) -> float:
        return float(points(predictor, future.with_covariates(rows[:, None])).sum())

    baseline = total(usual) if schema.future else 0.0
    found = []
    for encoding, columns in blocks_of(schema.future if baseline > 0 else ()):
        for change, values in contrasts(encoding, usual[:, columns]).items():
            rows = usual.copy()
            rows[:, columns] = values
            if not np.allclose(rows, usual):
                found.append(Effect(encoding.name, change, total(rows) / baseline - 1))
    return found
