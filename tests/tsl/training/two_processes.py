"""Train and test over two gloo processes; each writes down what it ended with."""

import json
import sys
from pathlib import Path

from pytorch_lightning import Trainer

from datamodules import SeriesDataModule
from tsl import ErrorCorrected

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    data, module = (
        SeriesDataModule(folder / "shops.csv"),
        ErrorCorrected("gru", order=2, hidden=8, warmup=1),
    )
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=2,
        logger=False,
        enable_checkpointing=False,
    )
    trainer.fit(module, datamodule=data)
    alpha = module.alpha.tolist()
    trainer.save_checkpoint(folder / "ddp.ckpt")
    (test,) = trainer.test(module, datamodule=data, verbose=False)
    (folder / f"rank{trainer.global_rank}.json").write_text(
        json.dumps({"alpha": alpha, "test": test})
    )
    trainer.strategy.barrier()
