"""Any of Lightning's loggers, behind the two methods of TensorBoard's writer that callbacks use."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.image import imsave
from pytorch_lightning.loggers import Logger, TensorBoardLogger

from datamodules.writing import atomically
from tsl.evaluation.overview import GROUP


@dataclass(frozen=True)
class Loggers:
    loggers: Sequence[Logger]

    def takers(self, tag: str) -> list[Logger]:
        """The overview only repeats some tags for TensorBoard's first screen."""
        repeated = tag.startswith(GROUP)
        return [one for one in self.loggers if isinstance(one, TensorBoardLogger) or not repeated]

    def add_scalar(self, tag: str, value: float, step: int) -> None:
        for logger in self.takers(tag):
            logger.log_metrics({tag: float(value)}, step)

    def add_image(self, tag: str, pixels: np.ndarray, step: int, dataformats: str) -> None:
        """A logger that takes no images gets the latest of each as a file in its folder."""
        for logger in self.takers(tag):
            if isinstance(logger, TensorBoardLogger):
                logger.experiment.add_image(tag, pixels, step, dataformats=dataformats)
            elif hasattr(logger, "log_image"):  # as that of Weights & Biases
                logger.log_image(tag, [pixels], step)
            elif folder := logger.log_dir or logger.save_dir:
                with atomically(Path(folder, "figures", f"{tag.replace('/', '-')}.png")) as draft:
                    imsave(draft, np.ascontiguousarray(pixels), format="png")
