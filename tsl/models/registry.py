"""From a model's name to its estimator, and what to use where the rows are too few for it."""

from dataclasses import dataclass, replace
from importlib import import_module

from datamodules.errors import log
from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.catalogue import (
    CATALOGUE,
    FINE_TUNED,
    OWN_JOINT,
    OWN_SEQUENCE,
    OWN_WINDOW,
    Capabilities,
    Entry,
)
from tsl.models.interface import Estimator
from tsl.own_code import Own
from tsl.settings import Settings


@dataclass(frozen=True)
class Chosen:
    name: str
    estimator: Estimator
    supports: Capabilities


def entry_of(settings: Settings) -> Entry:
    if isinstance(settings.model, Own):
        from tsl.backbones.windowed import Windowed

        code = settings.model.code
        if isinstance(code, Windowed):
            return OWN_JOINT if code.joint else OWN_WINDOW
        return OWN_SEQUENCE
    entry = CATALOGUE[settings.model]
    return FINE_TUNED if settings.fine_tune and entry.supports.pretrained else entry


def estimator_for(settings: Settings, **arguments: object) -> Estimator:
    module, function = entry_of(settings).estimator.split(":")
    return getattr(import_module(module), function)(settings, **arguments)


def shortfall(supports: Capabilities, panel: Panel, split: Split) -> str | None:
    """Return what a model needs and does not have, or None if it can be fitted."""
    horizon = panel.horizon
    rows = split.validation_starts(panel.series).tolist()
    needed = supports.least_rows + 2 * horizon if supports.pooled else supports.least_rows
    available = sum(rows) if supports.pooled else max(rows)
    if available < needed:
        return f"{needed} training rows at horizon {horizon}, and there are {available}"
    if supports.pooled and max(rows) < horizon + 2:
        return f"a series with {horizon + 2} training rows, and the longest has {max(rows)}"
    return None


def chosen_model(settings: Settings, panel: Panel, split: Split) -> Chosen:
    """Return the model that was asked for, or `auto` if the series are too short for it."""
    supports = entry_of(settings).supports
    lack = shortfall(supports, panel, split) if panel.series else None
    if lack:
        asked = "your module" if isinstance(settings.model, Own) else settings.model
        log.warning(
            f"Too short for {asked}, which needs {lack}; used the average of simpler models that "
            "`auto` picks."
        )
        return chosen_model(replace(settings, model="auto"), panel, split)
    return Chosen(str(settings.model), estimator_for(settings), supports)
