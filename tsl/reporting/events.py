"""The last TensorBoard entries of any run: its diagnostics on the test split, and its settings."""

from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from tsl.callbacks import default_callbacks
from tsl.evaluation.plots import sampled
from tsl.reporting.results import Results


def write_closing_events(folder: Path, config: dict[str, Any], results: Results) -> None:
    scores = {
        f"{group}/{name}": value
        for group in ("test", "naive")
        for name, value in results.metrics[group].items()
        if value is not None
    }
    settings = {k: v if isinstance(v, int | float | str) else str(v) for k, v in config.items()}
    with SummaryWriter(str(folder)) as writer:
        writer.add_hparams(settings, scores, run_name=".")
        for callback in default_callbacks():
            callback.write(writer, sampled(results.outcomes), 0, "test_")
            callback.draw(writer, sampled(results.outcomes), 0, "test_")
