"""Train the covariance forecaster."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from datamodules.errors import InputError
from datamodules.options import numbers
from datamodules.series.series import after_tail, ahead
from tsl.models.covariance.model import MOST_NUMBERS, Covariance, points_of
from tsl.models.covariance.network import CONTEXT, MatrixForecaster, inputs_and_base, matrices
from tsl.models.covariance.reconstruction import MOST_WINDOWS
from tsl.models.interface import Job, Model
from tsl.models.wrappers import multivariate
from tsl.training.phases import SLOWDOWN, KeepBest
from tsl.training.trainer import build_trainer, catching_up, quiet_and_seeded

BATCH = 64
CATCH_UP_EPOCHS = 2


class Learning(MatrixForecaster, LightningModule):
    lr, val_loss = 0.0, np.inf

    def training_step(self, batch: list[Tensor], index: int) -> Tensor:
        return (((self(batch[0]) - batch[1]) / self.output_scale) ** 2).mean()

    def validation_step(self, batch: list[Tensor], index: int) -> None:
        self.val_loss = float(self.training_step(batch, index))
        if not np.isfinite(self.val_loss):
            raise InputError(f"The loss stopped being a number; lower --lr (now {self.lr:g}).")
        self.log("val_loss", self.val_loss, sync_dist=self.trainer.world_size > 1)

    def configure_optimizers(self) -> Any:
        return torch.optim.Adam(self.parameters(), self.lr)


def checked_windows(job: Job) -> tuple[int, ...]:
    windows = sorted(set(numbers(job.settings.windows, "windows")), reverse=True)
    if not 2 <= len(windows) <= MOST_WINDOWS or windows[-1] < 2 or any(w % 1 for w in windows):
        raise InputError(
            f"--windows takes 2 to {MOST_WINDOWS} different lengths of 2 or more, as 20,10."
        )
    if windows[0] >= (rows := max(one.train_end for one in job.panel.series)):
        raise InputError(
            f"A window of {windows[0]:g} is longer than the {rows} training rows allow; "
            "shorten --windows."
        )
    return tuple(map(int, windows))


def examples(
    job: Job, windows: tuple[int, ...], scales: dict[str, Any], training: bool
) -> TensorDataset:
    size, series = max(windows) + CONTEXT, job.panel.series
    variables = 1 + series[0].past.shape[1]
    most = min(10_000, MOST_NUMBERS // (CONTEXT * len(windows) * variables**2))
    sample, parts = series[:: max(1, 10 * len(series) // most)], []
    for one in sample:
        stretches = ahead(
            after_tail(None, points_of(one, scales[one.id]), size), size + 1
        ).swapaxes(1, 2)
        rows = np.arange(
            *(
                (min(windows[0], one.train_end - 1), one.train_end)
                if training
                else (one.train_end, len(one))
            )
        )
        parts.append(stretches[rows[~np.isnan(one.y[rows])][-max(1, most // len(sample)) :]])
    stretches = np.concatenate(parts)
    past, base = inputs_and_base(stretches[:, :-1], windows)
    return TensorDataset(
        torch.tensor(past).float(), torch.tensor(matrices(stretches, windows) - base).float()
    )


def train(job: Job) -> Covariance:
    settings, windows = job.settings.resolved(), checked_windows(job)
    scales = {s.id: s.spread() for s in job.panel.series}
    training = examples(job, windows, scales, True)
    hidden = 64 if settings.hidden == "auto" else int(settings.hidden)
    past, change = training.tensors
    with quiet_and_seeded(settings.seed):
        network = Learning(change.shape[1], hidden, settings.bidirectional)
        network.lr = float(settings.lr)
        network.input_scale.copy_(past.square().mean(dim=(0, 1)).sqrt().clamp(min=1e-6))
        network.output_scale.copy_(change.square().mean(dim=0).sqrt().clamp(min=1e-6))
        batches = BatchSampler(
            RandomSampler(training, num_samples=max(len(training), 12 * BATCH)), BATCH, False
        )
        loaders: list[Any] = [DataLoader(training, sampler=batches, batch_size=None)]
        if job.catching_up:
            network.load_state_dict(job.previous.network.state_dict())
            network.lr *= SLOWDOWN
            trainer = build_trainer(
                catching_up(settings.trainer, {"max_epochs": CATCH_UP_EPOCHS}), [], None, False
            )
        else:
            validation = examples(job, windows, scales, False)
            loaders.append(
                DataLoader(validation, sampler=[list(range(len(validation)))], batch_size=None)
            )
            trainer = build_trainer(
                settings.trainer, [KeepBest(settings.patience)], job.folder, settings.report
            )
        trainer.fit(network, *loaders)
    weights = {name: value.cpu().float().numpy() for name, value in network.state_dict().items()}
    return Covariance(windows, hidden, settings.bidirectional, weights, scales)


def fit_covariance(job: Job) -> Model:
    return multivariate(job, train)
