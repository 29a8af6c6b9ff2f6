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
        return batch.scored * self.weights.to(batch.row.device)[batch.row, None]

    def renew(self, errors: np.ndarray, data: SeriesDataModule, options: HeadOptions) -> None:
        rows = data.segments.rows_of
        by_series = [
            Errors(one.id, errors[rows(i)][: one.validation_end, None].astype(float), one.train_end)
            for i, one in enumerate(data.panel.series)
        ]
        if not self.recency_chosen:
            self.recency, self.recency_chosen = choose_recency(by_series, options), True
        weights = np.ones_like(errors)
        for i, one in enumerate(by_series):
            weights[rows(i)][: one.train_end] = step_weights(one.training[:, 0], self.recency)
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
    result = []
    for index in which:
        one, rows = data.panel.series[index], data.segments.rows_of(index)
        start, stop = data.edges[[1, 2] if split == "validation" else [2, 3], index]
        before = errors[rows][:stop] * data.segments.units[index]
        weights = None if weighting.weights is None else weighting.weights[rows][:start].numpy()
        alpha = head.alpha[one.id][0]
        result.append(Outcome.of_errors(one.id, one.y[:stop], before, alpha, start, weights))
    return result
