"""Tell the user of outliers, shifts, episodes and alarms."""

from collections.abc import Mapping, Sequence

from datamodules.errors import log
from datamodules.series.clock import Clock
from datamodules.series.events import Event
from tsl.autoregression.drift import KINDS
from tsl.evaluation.outcome import Outcome

SENTENCES = {
    "outlier": "Wild values were kept from the model (--outliers keep leaves them in)",
    "shift": "The level moved, and the forecast follows it",
    "return": "A level that had moved is back where it was, and so is the forecast",
    "closure": "Runs of zeros were kept from the model, as outages, closures or stock-outs",
    "dip": "Dips that have ended were kept from the model",
    "unfinished": (
        "Last values that fall far short were kept from the model, as their period may not be over "
        "(--outliers keep leaves them in)"
    ),
    "shut": "A slot of the week or the year has become always zero, and is forecast so",
    "ended": (
        "Series that seem to have stopped are forecast as zero, but for quantiles above 0.9. If "
        "one is out of stock, leave those values empty (update with revise=True); if it is gone, "
        "retire it (--retire)"
    ),
    "level": "Drift alarm: the errors' level changed",
    "spread": "Drift alarm: the errors' spread changed",
    "correlation": "Drift alarm: the errors' correlation changed",
}
NAMED = 10


def described(event: Event, name: str, clock: Clock) -> str:
    if event.until is None:
        return f'"{name[:40]}" at {clock.label(event.time)}'
    return f'"{name[:40]}" from {clock.label(event.time)} to {clock.label(event.until)}'


def note_events(events: Mapping[str, Sequence[Event]], clock: Clock) -> None:
    """Name the latest few of each kind. The report marks all."""
    for kind, sentence in SENTENCES.items():
        found = [
            (event, name) for name, own in events.items() for event in own if event.kind == kind
        ]
        if not found:
            continue
        found.sort(key=lambda pair: (pair[0].time, pair[1]))
        named = ", ".join(described(event, name, clock) for event, name in found[-NAMED:])
        earlier = f" and {len(found) - NAMED:,} earlier" if len(found) > NAMED else ""
        log.warning(f"{sentence}: {named}{earlier}.")


def alarms_of(outcomes: Sequence[Outcome], clock: Clock) -> list[dict[str, str]]:
    """Return the alarms that rang."""
    return [
        {"series": outcome.id, "time": clock.label(time), "kind": kind}
        for outcome in outcomes
        for time, kind, _ in outcome.events
        if kind in KINDS
    ]
