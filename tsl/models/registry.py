"""From a model's name to its estimator, and what to use where the rows are too few for it."""

from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING

from datamodules.errors import log
from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.catalogue import CATALOGUE, SEQUENCE_NETWORK, WINDOW_NETWORK, Capabilities
from tsl.models.interface import Estimator
from tsl.settings import Settings

if TYPE_CHECKING:
    from tsl.training.network import Backbone


@dataclass(frozen=True)
class Chosen:
    name: str
    estimator: Estimator
    supports: Capabilities


def estimator_for(settings: Settings, **arguments: object) -> Estimator:
    module, function = CATALOGUE[settings.model].estimator.split(":")
    return getattr(import_module(module), function)(settings, **arguments)


def shortfall(model: str, panel: Panel, split: Split) -> str | None:
    """Return what the model needs and does not have, or None if it can be fitted."""
    supports = CATALOGUE[model].supports
    horizon = panel.horizon
    rows = split.validation_starts(panel.series).tolist()
    needed = supports.least_rows + 2 * horizon if supports.pooled else supports.least_rows
    available = sum(rows) if supports.pooled else max(rows)
    if available < needed:
        return f"{needed} training rows at horizon {horizon}, and there are {available}"
    if supports.pooled and max(rows) < horizon + 2:
        return f"a series with {horizon + 2} training rows, and the longest has {max(rows)}"
    return None


def chosen_model(
    settings: Settings, backbone: "Backbone | None", panel: Panel, split: Split
) -> Chosen:
    """Return the model that was asked for, or `auto` if the series are too short for it."""
    lack = shortfall(settings.model, panel, split) if panel.series else None
    if lack:
        asked = settings.model if backbone is None else "your module"
        log.warning(
            f"Too short for {asked}, which needs {lack}; used the average of simpler models that "
            "`auto` picks."
        )
        return chosen_model(replace(settings, model="auto"), None, panel, split)
    if backbone is None:
        return Chosen(settings.model, estimator_for(settings), CATALOGUE[settings.model].supports)
    from tsl.training.network import takes_windows

    supports = WINDOW_NETWORK if takes_windows(backbone) else SEQUENCE_NETWORK
    return Chosen(settings.model, estimator_for(settings, backbone=backbone), supports)
