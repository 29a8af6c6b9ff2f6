"""MSE, MAE, CA and IPE as torchmetrics, which add up over the processes of `Trainer.test`."""

import numpy as np
import torch
from torch import Tensor
from torchmetrics import MeanAbsoluteError, MeanSquaredError, Metric

from tsl.autoregression.whiteness import SIGNIFICANCE, ljung_box
from tsl.evaluation.metrics import Scores
from tsl.evaluation.outcome import Outcome


class ChangeAccuracy(Metric):
    """CA: the share of moves whose direction was forecast.

    A step on which the series does not move is left out. A forecast of no move gets half, as a
    coin would, so Naive scores exactly 0.5.

    >>> float(ChangeAccuracy()(torch.tensor([1.0, 0.0, 1.0]), torch.tensor([2.0, 2.0, 0.0])))
    0.75
    """

    hits: Tensor
    moves: Tensor

    def __init__(self, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("hits", torch.tensor(0.0, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("moves", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, forecast_move: Tensor, actual_move: Tensor) -> None:
        moved = actual_move.abs() > 0
        self.hits += (1 - zero_one(forecast_move[moved], actual_move[moved])).sum()
        self.moves += moved.sum()

    def compute(self) -> Tensor:
        return self.hits / self.moves


class IndependentErrors(Metric):
    """IPE: how many series pass Ljung-Box, how many its robust form, and how many were tested."""

    counts: Tensor

    def __init__(self, sync_on_compute: bool = True) -> None:
        super().__init__(sync_on_compute=sync_on_compute)
        self.add_state("counts", torch.zeros(3, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, errors: Tensor) -> None:
        """Take all errors of one series, in time order."""
        test = ljung_box(errors.cpu().numpy())
        passed = [
            test.p_value > SIGNIFICANCE,
            test.robust_p_value > SIGNIFICANCE,
            test.p_value >= 0,
        ]
        self.counts += torch.tensor(passed, device=self.device)

    def compute(self) -> Tensor:
        return self.counts


class Scorer(torch.nn.Module):
    def __init__(self, across_processes: bool = False) -> None:
        super().__init__()
        self.mse = MeanSquaredError(sync_on_compute=across_processes).set_dtype(torch.float64)
        self.mae = MeanAbsoluteError(sync_on_compute=across_processes).set_dtype(torch.float64)
        self.ca, self.ipe = ChangeAccuracy(across_processes), IndependentErrors(across_processes)
        self.add_moves(np.empty(0), np.empty(0))  # a process may have no series of its own

    def add(self, errors: np.ndarray, outcome: Outcome) -> None:
        """Take the held-out errors of one series."""
        self.add_moves(errors, outcome.naive_errors)

    def add_moves(self, errors: np.ndarray, moves: np.ndarray) -> None:
        error, move = (torch.tensor(values, device=self.mse.device) for values in (errors, moves))
        self.ipe.update(error)
        error, move = error[~error.isnan()], move[~error.isnan()]
        self.mse.update(error, torch.zeros_like(error))
        self.mae.update(error, torch.zeros_like(error))
        self.ca.update(move - error, move)

    def scores(self) -> Scores:
        values = [float(metric.compute()) for metric in (self.mse, self.mae, self.ca)]
        mse, mae, ca = (None if np.isnan(value) else value for value in values)
        with self.mse.sync_context(should_sync=self.mse.sync_on_compute):
            count = int(torch.as_tensor(self.mse.total))
        passed, robust, total = self.ipe.compute().tolist()
        return Scores(mse, mae, ca, passed, robust, total, count)


def zero_one(forecast: Tensor, actual: Tensor) -> Tensor:
    """Return 1 for the wrong direction and a half for no move. A metric: it has no gradient."""
    return (1 - forecast.sign() * actual.sign()) / 2
