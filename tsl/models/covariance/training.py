"""Train the covariance forecaster."""

from dataclasses import dataclass

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from datamodules.errors import InputError
from datamodules.numerics.arrays import windows_of
from datamodules.options import numbers
from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.models.covariance.model import MOST_NUMBERS, Covariance, variables_of
from tsl.models.covariance.network import CONTEXT, MatrixForecaster, inputs_and_base, matrices
from tsl.models.covariance.reconstruction import MOST_WINDOWS
from tsl.models.interface import Estimator, FitContext, Model
from tsl.models.neighbours import Multivariate
from tsl.models.recent import after_recent
from tsl.settings import Settings
from tsl.training.phases import SLOWDOWN, KeepBest
from tsl.training.trainer import build_trainer, catching_up, quiet_and_seeded, weights_of

BATCH = 64
FEWEST_BATCHES = 12  # in an epoch
MOST_EXAMPLES = 10_000
FEWEST_EXAMPLES = 10  # of each series that is sampled
HIDDEN = 64
CATCH_UP_EPOCHS = 2


class Learning(MatrixForecaster, LightningModule):
    lr = 0.0
    val_loss = np.inf

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        past, change = batch
        return (((self(past) - change) / self.output_scale) ** 2).mean()

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.val_loss = float(self.training_step(batch, index))
        if not np.isfinite(self.val_loss):
            raise InputError(f"The loss stopped being a number; lower --lr (now {self.lr:g}).")
        self.log("val_loss", self.val_loss, sync_dist=self.trainer.world_size > 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr)


def examples(panel: Panel, split: Split, windows: tuple[int, ...], training: bool) -> TensorDataset:
    """Return the past matrices and their next change, from the training or the held-out rows."""
    reach = max(windows) + CONTEXT
    variables = 1 + panel.series[0].past.shape[1]
    most = min(MOST_EXAMPLES, MOST_NUMBERS // (CONTEXT * len(windows) * variables**2))
    sample = panel.series[:: max(1, FEWEST_EXAMPLES * len(panel.series) // most)]
    parts = []
    for series in sample:
        values = after_recent(None, variables_of(series, split.units(series)), reach)
        boundary = split.training_rows(series)
        rows = np.arange(boundary, len(series))
        if training:
            rows = np.arange(min(windows[0], boundary - 1), boundary)
        rows = rows[~np.isnan(series.y[rows])][-max(1, most // len(sample)) :]
        parts.append(windows_of(values, reach + 1).swapaxes(1, 2)[rows])
    histories = np.concatenate(parts)
    past, base = inputs_and_base(histories[:, :-1], windows, CONTEXT)
    change = matrices(histories, windows) - base
    return TensorDataset(torch.tensor(past).float(), torch.tensor(change).float())


def shuffled(data: TensorDataset) -> DataLoader[tuple[Tensor, ...]]:
    sampler = RandomSampler(data, num_samples=max(len(data), FEWEST_BATCHES * BATCH))
    return DataLoader(data, sampler=BatchSampler(sampler, BATCH, False), batch_size=None)


@dataclass(frozen=True)
class CovarianceEstimator(Estimator):
    settings: Settings

    def fit(self, panel: Panel, split: Split, context: FitContext) -> Covariance:
        settings = self.settings
        windows = self.checked_windows(max(map(split.training_rows, panel.series)))
        training = examples(panel, split, windows, training=True)
        validation = examples(panel, split, windows, training=False)
        at_once = DataLoader(validation, sampler=[list(range(len(validation)))], batch_size=None)
        with quiet_and_seeded(settings.seed):
            network = self.network_for(training)
            callbacks = [KeepBest(settings.patience)]
            trainer = build_trainer(settings.trainer, callbacks, context.folder, settings.report)
            trainer.fit(network, shuffled(training), at_once)
        return self.model_of(network, windows, panel, split)

    def refit(self, model: Model, panel: Panel, context: FitContext) -> Covariance:
        assert isinstance(model, Covariance)
        split = Split.all_training(panel.series)
        training = examples(panel, split, model.windows, training=True)
        arguments = catching_up(self.settings.trainer, {"max_epochs": CATCH_UP_EPOCHS})
        with quiet_and_seeded(self.settings.seed):
            network = self.network_for(training)
            network.load_state_dict(model.network.state_dict())
            network.lr *= SLOWDOWN
            build_trainer(arguments, [], None, False).fit(network, shuffled(training))
        return self.model_of(network, model.windows, panel, split)

    def checked_windows(self, rows: int) -> tuple[int, ...]:
        windows = sorted(set(numbers(self.settings.windows, "windows")), reverse=True)
        if not 2 <= len(windows) <= MOST_WINDOWS or windows[-1] < 2 or any(w % 1 for w in windows):
            raise InputError(
                f"--windows takes 2 to {MOST_WINDOWS} different lengths of 2 or more, as 20,10."
            )
        if windows[0] >= rows:
            raise InputError(
                f"A window of {windows[0]:g} is longer than the {rows} training rows allow; "
                "shorten --windows."
            )
        return tuple(map(int, windows))

    def network_for(self, training: TensorDataset) -> Learning:
        past, change = training.tensors
        hidden = HIDDEN if self.settings.hidden == "auto" else int(self.settings.hidden)
        network = Learning(change.shape[1], hidden, self.settings.bidirectional)
        network.lr = float(self.settings.lr)
        network.input_scale.copy_(past.square().mean(dim=(0, 1)).sqrt().clamp(min=1e-6))
        network.output_scale.copy_(change.square().mean(dim=0).sqrt().clamp(min=1e-6))
        return network

    def model_of(
        self, network: Learning, windows: tuple[int, ...], panel: Panel, split: Split
    ) -> Covariance:
        return Covariance(
            windows,
            network.lstm.hidden_size,
            self.settings.bidirectional,
            weights_of(network),
            {series.id: split.units(series) for series in panel.series},
        )


def estimator(settings: Settings) -> Multivariate:
    return Multivariate("covariance", CovarianceEstimator(settings.resolved()))
