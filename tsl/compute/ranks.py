"""This process's place among those that `srun`, `torchrun` or Lightning started."""

import os
import sys
from typing import Any

from datamodules.options import listed
from tsl.catalogue import CATALOGUE
from tsl.own_code import Own

SPREADING = ("devices", "num_nodes", "strategy")


def is_helper_process(trainer: dict[str, Any]) -> bool:
    """Say whether this is a further process of a run, which leaves the folder to the first.

    Tasks that `srun` started with one device each are runs of their own, whatever their rank.
    """
    names = ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID")
    return asks_for_several(trainer) and any(os.environ.get(name, "0") != "0" for name in names)


def helped_to_train() -> bool:
    torch = sys.modules.get("torch")
    return bool(
        torch
        and torch.distributed.is_available()
        and torch.distributed.is_initialized()
        and torch.distributed.get_rank()
    )


def slurm_tasks() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS") or 1)


def spread(trainer: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer's arguments. Under `torchrun`, devices default to its processes."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return trainer
    local, world = (int(os.environ.get(name, 1)) for name in ("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
    return {"devices": local, "num_nodes": world // local} | trainer


def asks_for_several(trainer: dict[str, Any]) -> bool:
    given = spread(trainer)
    devices = given.get("devices", 1)
    return int(given.get("num_nodes", 1)) > 1 or (
        len(devices) > 1 if isinstance(devices, list) else str(devices) != "1"
    )


def alone(trainer: dict[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in trainer.items() if k not in SPREADING} | {"devices": 1, "num_nodes": 1}


def shares_training(settings: Any) -> bool:
    """Say whether the processes train one network together. Otherwise the first does all."""
    if not asks_for_several(settings.trainer):
        return False
    if isinstance(settings.model, Own):
        return True
    names = listed(settings.members) if settings.model == "stack" else [settings.model]
    entries = filter(None, (CATALOGUE.get(name.partition("@")[0]) for name in names))
    return any(
        e.supports.network or (e.supports.pretrained and settings.fine_tune) for e in entries
    )
