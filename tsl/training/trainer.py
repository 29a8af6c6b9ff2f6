"""A quiet Lightning Trainer with one progress bar, and checkpoints that survive a kill."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint
from pytorch_lightning.loggers import TensorBoardLogger
from pytorch_lightning.plugins import ClusterEnvironment, Precision
from pytorch_lightning.plugins.io import TorchCheckpointIO
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from datamodules.errors import SetupError, log
from datamodules.options import as_plain
from tsl.compute.gpu import trains_on_gpu
from tsl.compute.ranks import asks_for_several, spread
from tsl.compute.threads import SEEDING
from tsl.format import load_checkpoint, save_checkpoint
from tsl.training.devices import (
    FewThreads,
    OwnTermination,
    check_workable,
    default_precision,
    environment_for,
)

MAX_EPOCHS = 100
COUNTS = ("max_epochs", "max_steps", "limit_val_batches", "devices", "num_nodes")
FIRST_FIT_ONLY = (
    "callbacks logger enable_checkpointing min_epochs min_steps val_check_interval profiler".split()
)


class AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        save_checkpoint(checkpoint, Path(path))

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: Any = None
    ) -> dict[str, Any]:
        return load_checkpoint(Path(path))


class LastEpoch(ModelCheckpoint):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder / "checkpoints", "last", enable_version_counter=False)

    def state_dict(self) -> dict[str, Any]:
        return {}  # Lightning would store absolute paths, and a run may be moved or shared


class EpochBar(Callback):
    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        shown = trainer.is_global_zero and log.isEnabledFor(logging.INFO)
        name = pl_module.blueprint.name if hasattr(pl_module, "blueprint") else ""
        stage = "Catching up" if trainer.limit_val_batches == 0 else "Training"
        self.bar = tqdm(
            desc=f"{stage} {name}".strip(),
            total=None if trainer.max_epochs == MAX_EPOCHS else trainer.max_epochs,  # stops early
            initial=trainer.current_epoch,
            unit="epoch",
            leave=False,
            disable=None if shown else True,
        )

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.set_postfix(val_loss=f"{pl_module.val_loss:.4g}", refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.bar.close()


@contextmanager
def quiet_and_seeded(seed: int) -> Iterator[None]:
    """Silence Lightning's advice and seed torch, leaving both as they were afterwards."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    loggers += [logging.getLogger(f"{logger.name}.utilities.rank_zero") for logger in loggers]
    with SEEDING, warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        levels = [logger.level for logger in loggers]
        warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric|torch)\b")
        torch.manual_seed(seed)
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        except MisconfigurationException as error:
            raise SetupError(f"--trainer: {error}") from None
        except SystemExit as ending:
            if not isinstance(ending.__context__, KeyboardInterrupt):
                raise
            # After Ctrl-C, Lightning ignores the signal for good, and exits with 1.
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def trainer_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Check `--trainer.*` against Trainer's signature and build the classes that it names."""
    if all(name in COUNTS and type(value) is int for name, value in given.items()):
        return dict(given)  # reading Trainer's signature takes longer than a short fit
    from jsonargparse import ArgumentError, ArgumentParser

    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    try:
        parsed = parser.instantiate(parser.parse_object({"trainer": as_plain(given)})).trainer
    except (ArgumentError, TypeError, ValueError) as error:
        cause = str(error).strip().splitlines()[0]
        raise SetupError(
            f"{cause}; --trainer.* takes the arguments of Lightning's Trainer."
        ) from None
    return {name: parsed[name] for name in given}


def checked_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Lightning's parser takes no `timedelta`, which its Trainer does."""
    given = dict(spread(given))
    if isinstance(given.get("max_time"), timedelta):
        max_time = given.pop("max_time")
        return trainer_arguments(given) | {"max_time": max_time}
    return trainer_arguments(given)


def popped_list(arguments: dict[str, Any], name: str) -> list[Any]:
    value = arguments.pop(name, None) or []
    return value if isinstance(value, list) else [value]


def build_trainer(
    given: dict[str, Any], callbacks: Sequence[Callback], folder: Path | None, events: bool
) -> Trainer:
    """Return a Trainer that keeps `checkpoints/last.ckpt` and its events in `folder`, if any."""
    arguments = checked_arguments(given)
    callbacks = [*callbacks, *popped_list(arguments, "callbacks")]
    plugins = [AtomicCheckpoints(), *popped_list(arguments, "plugins")]
    if arguments.pop("enable_progress_bar", None) is not False:
        callbacks.append(EpochBar())
    if folder and arguments.get("enable_checkpointing") is not False:
        callbacks.append(LastEpoch(folder))
    callbacks += [OwnTermination(), FewThreads()]
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += environment_for(arguments)
    several = asks_for_several(arguments)
    if not several:  # Lightning has taken a rank from SLURM, and would write nothing
        rank_zero_only.rank = 0  # type: ignore[attr-defined]
    if arguments.get("accelerator") == "auto":  # Lightning's own would take any GPU that it counts
        del arguments["accelerator"]
    on_gpu = trains_on_gpu(arguments.get("accelerator", "auto"), several)
    logger = (
        TensorBoardLogger(folder, "", "", default_hp_metric=False) if folder and events else False
    )
    own_precision = any(isinstance(plugin, Precision) for plugin in plugins)
    check_workable(arguments)
    defaults: dict[str, Any] = {
        "accelerator": "cuda" if on_gpu else "cpu",
        "devices": 1,
        "precision": None if own_precision else default_precision(on_gpu, several),
        "max_epochs": MAX_EPOCHS,
        "logger": logger,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
    }
    try:
        return Trainer(callbacks=callbacks, plugins=plugins, **defaults | arguments)
    except (TypeError, ValueError, RuntimeError, ImportError) as error:
        raise SetupError(f"--trainer: {error}") from None


def weights_of(module: torch.nn.Module) -> dict[str, np.ndarray]:
    return {name: value.cpu().float().numpy().copy() for name, value in module.state_dict().items()}


def catching_up(given: dict[str, Any], limits: dict[str, Any]) -> dict[str, Any]:
    """Return the user's arguments for a short fit that nothing validates or watches."""
    kept = {name: value for name, value in given.items() if name not in FIRST_FIT_ONLY}
    if 0 < given.get("max_steps", -1) < limits.get("max_steps", sys.maxsize):
        limits = limits | {"max_steps": given["max_steps"]}
    return kept | limits | {"limit_val_batches": 0}
