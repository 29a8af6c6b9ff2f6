"""Whether there is a GPU that works, and how much it takes at once."""

import os
import subprocess
import sys
from functools import cache

import torch

from datamodules.batches.loader import Appetite
from datamodules.errors import SetupError, log
from tsl.own_code import cause_of

KINDS = {"auto": "cuda", "gpu": "cuda", "cuda": "cuda", "mps": "mps"}
PROBE = "import torch; (torch.ones(1, device='cuda') + 1).item()"
PROBE_SECONDS = 120
# A processor's batch takes under a gigabyte. These are not tuned, for want of a GPU.
BYTES_PER_BATCH = 2**30
MOST_TRAINING = 8  # batches at once; larger steps would be fewer than a network needs
MOST_EVALUATION = 32


@cache
def fault_here() -> str:
    """Return why CUDA cannot run a kernel in this process, or "" if it can."""
    try:
        (torch.ones(1, device="cuda") + 1).item()
    except Exception as error:  # drivers fail in many ways
        return cause_of(error)
    return ""


@cache
def fault_elsewhere() -> str:
    """As `fault_here`, in a process of its own: once CUDA has started, this one may not fork."""
    try:
        probe = [sys.executable, "-c", PROBE]
        ended = subprocess.run(probe, capture_output=True, text=True, timeout=PROBE_SECONDS)
    except (OSError, subprocess.SubprocessError) as error:
        return cause_of(error)
    return (ended.stderr.strip().splitlines() or ["it crashed"])[-1] if ended.returncode else ""


def trains_on_gpu(accelerator: object, several: bool = False) -> bool:
    """torch counts a GPU by asking the driver, which says nothing of whether the two agree."""
    if KINDS.get(str(accelerator)) != "cuda" or not torch.cuda.device_count():
        return False
    fault = fault_elsewhere() if several else fault_here()
    if fault and accelerator != "auto":
        raise SetupError(
            f"The GPU cannot be used ({fault}); update its driver, or leave out "
            "--trainer.accelerator to use the processor."
        )
    if fault:
        # Lightning sets this. With it torch takes a counted GPU for usable, and Adam asks that GPU
        # a question at each step, even on the processor.
        os.environ.pop("PYTORCH_NVML_BASED_CUDA_CHECK", None)
        log.warning(
            f"The GPU cannot be used ({fault}), so the processor does the work; update the driver, "
            "or install the torch that fits it."
        )
    return not fault


def device_for(accelerator: str) -> torch.device:
    """Return where to forecast. A run that was fitted on a GPU still does where there is none."""
    kind = KINDS.get(accelerator)
    if kind == "cuda" and torch.cuda.device_count() and not fault_here():
        return torch.device("cuda")
    return torch.device("mps" if kind == "mps" and torch.mps.is_available() else "cpu")


def appetite_of(device: torch.device) -> Appetite:
    if device.type != "cuda":
        return Appetite()
    room = max(1, torch.cuda.get_device_properties(device).total_memory // BYTES_PER_BATCH // 2)
    return Appetite(min(room, MOST_TRAINING), min(room, MOST_EVALUATION), is_gpu=True)
