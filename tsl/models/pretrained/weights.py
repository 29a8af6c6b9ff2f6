"""Load a Chronos model, and know which weights those are."""

from dataclasses import dataclass
from functools import lru_cache
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING

from datamodules.errors import InputError, extra

if TYPE_CHECKING:
    from chronos import BaseChronosPipeline


@dataclass(frozen=True)
class Weights:
    pipeline: "BaseChronosPipeline"
    revision: str  # the hub's commit, or else a checksum
    reads_groups: bool  # Chronos-2 does: related series, and covariates


def located(name: str) -> str:
    folder = Path(name).expanduser()
    return str(folder.resolve()) if folder.is_dir() else name


def check_accelerator(accelerator: str) -> None:
    from tsl.compute.gpu import device_for, trains_on_gpu  # `auto` may do without torch

    trains_on_gpu(accelerator)  # which tells of a GPU that does not work
    if accelerator not in ("auto", "cpu") and device_for(accelerator).type == "cpu":
        raise InputError(
            f"--trainer.accelerator {accelerator} is not available here; use auto or cpu."
        )


def checksum(pipeline: "BaseChronosPipeline") -> str:
    digest = sha256()
    for tensor in pipeline.inner_model.state_dict().values():
        digest.update(tensor.float().numpy(force=True).tobytes())
    return digest.hexdigest()


@lru_cache(maxsize=2)
def weights_of(name: str, accelerator: str) -> Weights:
    chronos = extra("chronos", "chronos")
    from transformers.utils import logging

    from tsl.compute.gpu import device_for

    logging.disable_progress_bar()
    try:
        pipeline = chronos.BaseChronosPipeline.from_pretrained(
            name, device_map=device_for(accelerator).type
        )
    except Exception as error:  # missing or broken weights fail in many ways
        cause = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"Cannot load {name} ({cause}); give --pretrained a Chronos model's hub name or folder."
        ) from None
    commit = getattr(pipeline.inner_model.config, "_commit_hash", None)
    return Weights(
        pipeline, commit or checksum(pipeline), isinstance(pipeline, chronos.Chronos2Pipeline)
    )
