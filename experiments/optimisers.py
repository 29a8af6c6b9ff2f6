"""Learning curves of the optimisers and the descent modes, for a sigmoid MLP on CO2."""

from pathlib import Path
from typing import Any

import pandas as pd
from pytorch_lightning import Callback

from datamodules import CO2DataModule
from tsl import ErrorCorrected
from tsl.evaluation.plots import canvas
from tsl.studies.write_up import write_up
from tsl.training.optimisers import OPTIMISERS
from tsl.training.trainer import build_trainer, quiet_and_seeded

OUT = Path("runs/optimisers")
STEPS = 360
RATES = (0.003, 0.03, 0.3)


class Curve(Callback):
    def __init__(self) -> None:
        self.losses: dict[int, float] = {}

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        self.on_train_epoch_end(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        sums = pl_module.training_sums()
        self.losses[trainer.global_step] = sums.loss(pl_module.alpha.numpy())


def learning_curve(optimiser: str, batch_size: int | str, rate: float) -> pd.Series:
    curve = Curve()
    with quiet_and_seeded(0):
        module = ErrorCorrected(
            "mlp", order=0, warmup=0, optimizer=optimiser, lr=rate, weight_decay=0.0
        )
        trainer = build_trainer({"max_steps": STEPS, "max_epochs": STEPS}, [curve], None, False)
        trainer.fit(module, datamodule=CO2DataModule(transform="diff", batch_size=batch_size))
    return pd.Series(curve.losses)


def main() -> None:
    figure, axes = canvas(2, 3.5, sharey=True)
    runs: list[tuple[int, str, int | str]] = [(0, name, 12) for name in OPTIMISERS]
    runs += [(1, "sgd", size) for size in (1, 4, "full")]
    rows = []
    for panel, optimiser, size in runs:
        curves = {rate: learning_curve(optimiser, size, rate) for rate in RATES}
        rate = min(curves, key=lambda key: curves[key].iloc[-3:].mean())
        curve = curves[rate]
        axes[panel].plot(curve, label=f"batch {size}" if panel else optimiser)
        losses = {"loss after 36 steps": curve.loc[:36].iloc[-1], f"after {STEPS}": curve.iloc[-1]}
        rows.append({"optimiser": optimiser, "batch": size, "best rate": rate} | losses)
    for axis, title in zip(axes, ("Optimisers", "Descent modes"), strict=True):
        axis.set(title=title, xlabel="step", ylabel="training loss")
        axis.legend(frameon=False)
    write_up(OUT, "learning-curves", pd.DataFrame(rows), figure)


if __name__ == "__main__":
    main()
