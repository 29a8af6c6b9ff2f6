"""The covariance forecaster as a `Model`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

from datamodules.errors import InputError
from datamodules.options import numbers
from datamodules.series.series import Series, after_tail, ahead
from tsl.models.covariance.network import (
    CONTEXT,
    MatrixForecaster,
    inputs_and_base,
    matrices,
    unpacked,
)
from tsl.models.covariance.reconstruction import MOST_WINDOWS, reconstruct
from tsl.models.interface import Job, Model, Run
from tsl.models.wrappers import multivariate
from tsl.training.phases import KeepBest
from tsl.training.trainer import build_trainer, quiet_and_seeded

MOST_NUMBERS = 20_000_000  # in the training set, and in a block of histories
BATCH = 64


def points_of(series: Series, scale: tuple[float, float]) -> np.ndarray:
    return np.c_[(series.y - scale[0]) / scale[1], series.past]


@dataclass(frozen=True)
class Covariance:
    windows: tuple[int, ...]
    hidden: int
    bidirectional: bool
    weights: dict[str, np.ndarray]
    scales: dict[str, tuple[float, float]]

    @cached_property
    def network(self) -> MatrixForecaster:
        with torch.random.fork_rng(devices=[]):
            network = MatrixForecaster(
                len(self.weights["output_scale"]), self.hidden, self.bidirectional
            )
        network.load_state_dict(
            {name: torch.from_numpy(value) for name, value in self.weights.items()}
        )
        return network.double().eval()  # the choice between mirror images must not hang on rounding

    def run(self, series: Sequence[Series], states: Sequence[Any]) -> list[Run]:
        size, runs = max(self.windows) + CONTEXT, []
        for one, state in zip(series, states, strict=True):
            mean, deviation = self.scales[one.id]
            points = after_tail(state, points_of(one, (mean, deviation)), size)
            histories = ahead(points, size).swapaxes(1, 2)
            blocks = np.array_split(histories, 1 + histories.size * points.shape[1] // MOST_NUMBERS)
            paths = np.concatenate([self.iterate(block, one.horizon) for block in blocks])
            runs.append((mean + deviation * paths, points[-size:].copy()))
        return runs

    @torch.inference_mode()
    def iterate(self, history: np.ndarray, horizon: int) -> np.ndarray:
        paths = []
        for _ in range(horizon):
            past, base = inputs_and_base(history, self.windows)
            forecast = unpacked(
                base + self.network(torch.from_numpy(past)).numpy(), history.shape[2]
            )
            point = reconstruct(history, forecast, self.windows)
            history = np.concatenate([history[:, 1:], point[:, None]], axis=1)
            paths.append(point[:, 0])
        return np.stack(paths, axis=1)

    def refit(self, series: Sequence[Series]) -> "Covariance":
        return self

    def describe(self) -> str:
        windows = ", ".join(map(str, self.windows))
        return f"{'Bi' * self.bidirectional}LSTM on covariance matrices over windows of {windows}"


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
    settings, windows = job.settings, checked_windows(job)
    scales = {
        s.id: (float(np.nanmean(s.training)), float(np.nanstd(s.training)))
        for s in job.panel.series
    }
    training, validation = (examples(job, windows, scales, which) for which in (True, False))
    hidden = 64 if settings.hidden == "auto" else int(settings.hidden)
    past, change = training.tensors
    with quiet_and_seeded(settings.seed):
        network = MatrixForecaster(change.shape[1], hidden, settings.bidirectional, settings.lr)
        network.input_scale.copy_(past.square().mean(dim=(0, 1)).sqrt().clamp(min=1e-6))
        network.output_scale.copy_(change.square().mean(dim=0).sqrt().clamp(min=1e-6))
        batches = BatchSampler(
            RandomSampler(training, num_samples=max(len(training), 12 * BATCH)), BATCH, False
        )
        trainer = build_trainer(
            settings.trainer, [KeepBest(settings.patience)], job.folder, settings.report
        )
        trainer.fit(
            network,
            DataLoader(training, sampler=batches, batch_size=None),
            DataLoader(validation, sampler=[list(range(len(validation)))], batch_size=None),
        )
    weights = {name: value.cpu().numpy() for name, value in network.state_dict().items()}
    return Covariance(windows, hidden, settings.bidirectional, weights, scales)


def fit_covariance(job: Job) -> Model:
    return multivariate(job, train)
