"""`--model quantile-net`: train the quantile network on the pinball loss."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor, nn

from tsl.compute.ranks import alone
from tsl.models.effects import BesideEffects
from tsl.models.interface import Estimator
from tsl.models.tabular.model import Examples, TabularEstimator
from tsl.models.tabular.network import Layer, QuantileNetwork, encoded
from tsl.settings import Settings
from tsl.training.trainer import build_trainer, catching_up, quiet_and_seeded
from tsl.uncertainty.quantiles import MEDIAN, PROBABILITIES

ROWS = 120_000
STEADINESS = 0.3  # other than the trees', so that the two err differently
WIDTH = 128
BATCH = 512
RATE = 0.004
DROPOUT = 0.4  # of the inputs, most of which say much the same
WEIGHT_DECAY = 0.5
# Training sees each distinct target about so often, within these numbers of steps.
VISITS = 15
STEPS = (40, 1_000)
FIRST_GAP = -1.0  # before its softplus: about the gap between a normal's deciles


class Learning(LightningModule):
    probabilities: Tensor
    val_loss = np.nan

    def __init__(self, inputs: int, width: int, rate: float) -> None:
        super().__init__()
        self.rate = rate
        self.layers = nn.ModuleList([nn.Linear(inputs, width), nn.Linear(width, width)])
        self.readout = nn.Linear(width, len(PROBABILITIES))
        nn.init.zeros_(self.readout.weight)  # it starts at the baseline
        self.readout.bias.data = torch.tensor([0.0] + [FIRST_GAP] * (len(PROBABILITIES) - 1))
        self.register_buffer("probabilities", torch.tensor(PROBABILITIES, dtype=torch.float32))

    def forward(self, values: Tensor) -> Tensor:
        """`QuantileNetwork.quantiles`, with a gradient and with some inputs dropped."""
        values = nn.functional.dropout(values, DROPOUT, self.training)
        for layer in self.layers:
            values = layer(values).relu()
        outputs = self.readout(values)
        ladder = nn.functional.pad(nn.functional.softplus(outputs[:, 1:]).cumsum(dim=1), (1, 0))
        return outputs[:, :1] + ladder - ladder[:, MEDIAN, None]

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor], index: int) -> Tensor:
        inputs, residuals, weights = batch
        errors = residuals[:, None] - self(inputs)
        pinball = torch.maximum(self.probabilities * errors, (self.probabilities - 1) * errors)
        return (weights[:, None] * pinball).mean()

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimiser = torch.optim.AdamW(
            self.parameters(), self.rate, weight_decay=WEIGHT_DECAY, fused=True
        )
        steps = max(int(self.trainer.max_steps), STEPS[0])
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, self.rate, steps, pct_start=0.1)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


@dataclass(frozen=True)
class Batches:
    tensors: tuple[Tensor, ...]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        for rows in torch.randint(len(self.tensors[0]), (self.count, BATCH)):
            yield tuple(tensor.index_select(0, rows) for tensor in self.tensors)


def learn(examples: Examples, settings: Settings, effort: float) -> QuantileNetwork:
    sometimes_missing = np.flatnonzero(np.isnan(examples.inputs.columns).mean(axis=0) > 0.01)
    inputs = encoded(examples.inputs, sometimes_missing)
    arrays = (inputs, examples.residuals, examples.weights)
    tensors = tuple(torch.from_numpy(array).float() for array in arrays)
    wanted = VISITS * len(inputs) / examples.copies**0.75 / BATCH
    steps = int(np.clip(wanted, STEPS[0], effort * STEPS[1]))
    width = WIDTH if settings.hidden == "auto" else int(settings.hidden)
    rate = RATE if settings.lr == "auto" else float(settings.lr)
    limits = {"max_epochs": 1, "max_steps": steps, "enable_progress_bar": False}
    with quiet_and_seeded(settings.seed):
        module = Learning(inputs.shape[1], width, rate)
        trainer = build_trainer(catching_up(alone(settings.trainer), limits), [], None, False)
        trainer.fit(module, Batches(tensors, steps))
    layers = (
        Layer(layer.weight.numpy(force=True).T.copy(), layer.bias.numpy(force=True))
        for layer in module.float().modules()
        if isinstance(layer, nn.Linear)
    )
    return QuantileNetwork(sometimes_missing, tuple(layers))


def estimator(settings: Settings, effort: float = 1.0, by_factors: bool = False) -> Estimator:
    learning = partial(learn, settings=settings, effort=effort)
    tabular = TabularEstimator(
        learning, round(ROWS * effort), STEADINESS, settings.calendar, settings.seed, by_factors
    )
    return BesideEffects(tabular, flexible=True)
