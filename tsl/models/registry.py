"""From a model's name to its estimator, and what to use where the rows are too few for it."""

from dataclasses import dataclass, replace
from importlib import import_module

from datamodules.errors import log
from datamodules.series.panel import Panel
from datamodules.series.split import Split
from tsl.catalogue import (
    BEST,
    CATALOGUE,
    FINE_TUNED,
    OWN_JOINT,
    OWN_SEQUENCE,
    OWN_WINDOW,
    Capabilities,
    Entry,
)
from tsl.models.interface import Estimator
from tsl.models.running_totals import ThroughAdditions, restarts_of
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
    if settings.model == "auto" and settings.preset == "best":
        return BEST
    entry = CATALOGUE[settings.model]
    return FINE_TUNED if settings.fine_tune and entry.supports.pretrained else entry


def keywords_taken(settings: Settings) -> tuple[str, ...] | None:
    """Return the `--model_args` that the model takes, or None if it takes any."""
    from tsl.training.blueprint import PRETRAINED_KEYWORDS, accepted_keywords

    entry = entry_of(settings)
    if entry is FINE_TUNED:
        return PRETRAINED_KEYWORDS
    if "model_args" in entry.reads.split() or settings.model == "stack":
        return accepted_keywords(settings.model)
    return ()


def keywords_lacking(settings: Settings) -> list[str]:
    taken = keywords_taken(settings) if settings.model_args else None
    return [name for name in settings.model_args if taken is not None and name not in taken]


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
    estimator = estimator_for(settings)
    if restarts := restarts_of(panel, settings):
        estimator = ThroughAdditions.of(estimator, restarts, panel)
    return Chosen(str(settings.model), estimator, supports)
