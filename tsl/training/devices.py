"""Decisions that depend on the machine and the scheduler, made before any training."""

import os
import signal
import subprocess
import threading
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment

from datamodules.errors import SetupError
from tsl.compute.ranks import asks_for_several, slurm_tasks
from tsl.compute.threads import threads_for

FIRST_WITH_BF16 = 8.0  # compute capability
PRECISIONS = "32-true 32 64-true 64 16-mixed 16 bf16-mixed bf16".split()
SHARDING = ("fsdp", "deepspeed", "model_parallel", "xla")
PARTIAL_RUNS = ("fast_dev_run", "overfit_batches", "barebones")


def compute_capabilities() -> list[float]:
    query = ["nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader"]
    try:
        answer = subprocess.run(query, capture_output=True, text=True, timeout=30, check=True)
        return [float(line) for line in answer.stdout.split()]
    except (OSError, ValueError, subprocess.SubprocessError):
        return []


def default_precision(on_gpu: bool, several: bool = False) -> str:
    """Older GPUs only emulate bf16, which is slower than 32 bits."""
    if on_gpu and several:  # the processes may be forks, so CUDA must not start here
        native = min(compute_capabilities(), default=0) >= FIRST_WITH_BF16
    else:
        native = on_gpu and torch.cuda.is_bf16_supported(including_emulation=False)
    return "bf16-mixed" if native else "32-true"


def size_of(module: torch.nn.Module) -> int:
    """Count the weights of its network, those that a fine-tuning leaves as they are too."""
    network = getattr(module, "network", module)
    return sum(part.numel() for part in (*network.parameters(), *network.buffers()))


class FewThreads(Callback):
    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.held = ExitStack()
        self.held.enter_context(threads_for(size_of(pl_module)))

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.held.close()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "held"):
            self.held.close()


def check_workable(arguments: dict[str, Any]) -> None:
    precision = str(arguments.get("precision") or "32-true")
    if precision not in PRECISIONS:
        raise SetupError(
            f"--trainer.precision {precision} would round the targets and alpha too coarsely; use "
            "bf16-mixed, 16-mixed, 32-true or 64-true."
        )
    if precision.startswith("64") and arguments.get("accelerator") == "mps":
        raise SetupError("Apple's MPS has no 64-bit numbers; leave --trainer.precision out.")
    if str(strategy := arguments.get("strategy", "")).startswith(SHARDING):
        raise SetupError(
            f"--trainer.strategy {strategy} is for models too large for one device; use ddp."
        )
    for name in PARTIAL_RUNS:
        if arguments.get(name):
            raise SetupError(
                f"--trainer.{name} leaves no model to forecast with; use --trainer.max_epochs 1."
            )


def environment_for(arguments: dict[str, Any]) -> list[Any]:
    """Return who starts the processes. Lightning would take any SLURM job to have started them."""
    if not asks_for_several(arguments):
        return [LightningEnvironment()]
    if "TORCHELASTIC_RUN_ID" in os.environ:
        return []
    tasks, devices = slurm_tasks(), arguments.get("devices", 1)
    if tasks == 1:
        return [LightningEnvironment()]
    if isinstance(devices, int) and 0 < devices * arguments.get("num_nodes", 1) != tasks:
        raise SetupError(
            f"--trainer.devices {devices} does not fit this job's {tasks} tasks; give SLURM one "
            "task for each device, or one task in all."
        )
    return [SLURMEnvironment(auto_requeue=False)]  # a run resumes from its own checkpoint


class OwnTermination(Callback):
    """Lightning turns SIGTERM into exit code 0, even where submitit means to ignore the signal."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if threading.current_thread() is threading.main_thread():
            self.before = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        def terminate(number: int, frame: Any) -> None:
            try:
                if callable(self.before):
                    return self.before(number, frame)
                raise SystemExit(128 + number)
            except SystemExit:
                if trainer.strategy.launcher is not None:
                    trainer.strategy.launcher.kill(number)
                raise

        if threading.current_thread() is not threading.main_thread():
            return
        signal.signal(signal.SIGTERM, terminate)
        if trainer.received_sigterm:  # it came while Lightning's handler was in place
            if not callable(self.before):
                raise SystemExit(128 + signal.SIGTERM)
            # Lightning has passed it on to the earlier handler, which chose to go on.
            trainer._signal_connector.received_sigterm = False


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    known = torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if known else nullcontext()


def float64_device(device: torch.device) -> torch.device:
    """Return where to keep sums that need 64 bits, which Apple's MPS lacks."""
    return torch.device("cpu") if device.type == "mps" else device
