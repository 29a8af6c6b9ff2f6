"""The backbone's latest one-step errors, and the weights of the training steps that they give."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from datamodules.base import SeriesDataModule
from datamodules.batches.segments import Batch
from tsl.autoregression.head import ErrorHead, Errors, choose_recency
from tsl.autoregression.weighting import Recency, step_weights
from tsl.evaluation.outcome import Outcome
from tsl.settings import HeadOptions


@dataclass
class Weighting:
    """The discrepancy weights gamma, by row of the flat arrays. Without them all are 1."""

    weights: Tensor | None = None
    recency: Recency | None = None
    recency_chosen: bool = False

    def of(self, batch: Batch) -> Tensor:
        if self.weights is None:
            return batch.scored.float()
        self.weights = self.weights.to(batch.row.device)  # once, and not at every step
        return batch.scored * self.weights[batch.row, None]

    def renew(self, errors: np.ndarray, data: SeriesDataModule, options: HeadOptions) -> None:
        rows = data.segments.rows_of
        by_series = []
        for i, series in enumerate(data.panel.series):
            before_test = errors[rows(i)][: data.test_starts[i], None].astype(float)
            by_series.append(Errors(series.id, before_test, data.split.training_rows(series)))
        if not self.recency_chosen:
            self.recency = choose_recency(by_series, options)
            self.recency_chosen = True
        weights = np.ones_like(errors)
        for i, part in enumerate(by_series):
            weights[rows(i)][: part.train_end] = step_weights(part.training[:, 0], self.recency)
        self.weights = torch.from_numpy(weights)


def outcomes_of(
    errors: np.ndarray,
    data: SeriesDataModule,
    head: ErrorHead,
    weighting: Weighting,
    which: Iterable[int],
    split: str,
) -> list[Outcome]:
    """Return some series' errors in original units, with the validation or test split held out."""
    every_weight = None if weighting.weights is None else weighting.weights.cpu().numpy()
    result = []
    for index in which:
        series = data.panel.series[index]
        rows = data.segments.rows_of(index)
        start = data.validation_starts[index] if split == "validation" else data.test_starts[index]
        stop = data.test_starts[index] if split == "validation" else len(series)
        before = errors[rows][:stop] * data.segments.units[index]
        weights = None if every_weight is None else every_weight[rows][:start]
        alpha = head.alpha[series.id][0]
        result.append(Outcome.of_errors(series.id, series.y[:stop], before, alpha, start, weights))
    return result
