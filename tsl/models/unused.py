"""Tell the user of covariates and settings that the chosen model has no use for."""

from collections.abc import Callable
from dataclasses import fields

from datamodules.errors import log, some
from datamodules.options import listed
from datamodules.series.schema import Schema
from tsl.catalogue import CATALOGUE, Entry
from tsl.settings import Settings

SUGGESTED_FIRST = ("auto", "lstm", "regression")


def entries_of(settings: Settings) -> list[Entry]:
    """Return the chosen model's entry. A stack uses what its members use."""
    if settings.model != "stack":
        return [CATALOGUE[settings.model]]
    names = (member.partition("@")[0] for member in listed(settings.members))
    stack = Entry("", "", reads=CATALOGUE["stack"].reads)
    return [stack, *(CATALOGUE[name] for name in names if name in CATALOGUE)]


def changed_settings(settings: Settings) -> list[str]:
    """Return those that are not at their default, among the ones that only some models read."""
    specific = {name for entry in CATALOGUE.values() for name in entry.reads.split()}
    defaults = Settings()
    names = (item.name for item in fields(settings) if item.name in specific)
    return [name for name in names if getattr(settings, name) != getattr(defaults, name)]


def note_unused(settings: Settings, schema: Schema) -> None:
    chosen = entries_of(settings)

    def note(what: str, uses: Callable[[Entry], bool]) -> None:
        if not any(map(uses, chosen)):
            user = next(name for name in (*SUGGESTED_FIRST, *CATALOGUE) if uses(CATALOGUE[name]))
            log.warning(f"--model {settings.model} does not use {what}; --model {user} does.")

    layout = schema.layout
    if layout.past:
        note(f"the past covariates {some(layout.past, 5)}", lambda entry: entry.supports.past)
    if layout.future:
        note(f"the future covariates {some(layout.future, 5)}", lambda entry: entry.supports.future)
    if layout.static:
        note(f"the static columns {some(layout.static, 5)}", lambda entry: entry.supports.static)
    if schema.holidays:
        note("--holidays", lambda entry: entry.supports.future)
    for name in changed_settings(settings):
        note(f"--{name}", reading(name))


def reading(setting: str) -> Callable[[Entry], bool]:
    return lambda entry: setting in entry.reads.split()
