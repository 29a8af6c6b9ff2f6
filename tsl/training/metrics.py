"""The scores as a torchmetrics `Metric`, which adds up over the processes of `Trainer.test`."""

from collections.abc import Iterable
from dataclasses import asdict, fields

import torch
from torch import Tensor
from torchmetrics import Metric

from tsl.evaluation.metrics import ScoreSums, total_sums
from tsl.evaluation.outcome import Outcome


class HeldOutScores(Metric):
    """MSE, MAE, CA and IPE of the outcomes' errors that `which` names."""

    sums: Tensor

    def __init__(self, which: str) -> None:
        super().__init__()
        self.which = which
        start = torch.zeros(len(fields(ScoreSums)), dtype=torch.float64)
        self.add_state("sums", start, dist_reduce_fx="sum")

    def update(self, outcomes: Iterable[Outcome]) -> None:
        self.sums += torch.from_numpy(total_sums(outcomes, self.which)).to(self.sums.device)

    def compute(self) -> dict[str, float]:
        scores = asdict(ScoreSums(*self.sums.tolist()).scores())
        return {name: float(value) for name, value in scores.items() if value is not None}
