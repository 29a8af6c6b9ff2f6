"""The head's one-step coefficients, averaged over series, and their roots."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from pytorch_lightning import Trainer

from tsl.callbacks.base import Diagnostic
from tsl.callbacks.loggers import Loggers
from tsl.evaluation.diagnostics import alpha_scalars
from tsl.evaluation.findings import numbers_among
from tsl.evaluation.outcome import Outcome
from tsl.evaluation.plots import roots_figure


class CoefficientsCallback(Diagnostic):
    tag = "alpha"

    def scalars(self, outcomes: Sequence[Outcome]) -> dict[str, float]:
        return alpha_scalars(outcomes)

    def figure(self, outcomes: Sequence[Outcome]) -> Figure:
        return roots_figure(outcomes)

    def diagnose(self, trainer: Trainer, pl_module: Any) -> None:
        """Another head than the paper's has no alpha, and says what matters itself."""
        if not pl_module.other_head:
            super().diagnose(trainer, pl_module)
        elif fitted := pl_module.other_head.fitted(pl_module.data):
            for name, value in numbers_among(fitted.findings()).items():
                Loggers(trainer.loggers).add_scalar(f"head/{name}", value, trainer.global_step)
