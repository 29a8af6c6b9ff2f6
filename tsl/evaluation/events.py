"""Tell the user of outliers, shifts and alarms."""

from collections.abc import Mapping, Sequence

from datamodules.errors import log
from datamodules.series.clock import Clock
from tsl.autoregression.drift import KINDS
from tsl.evaluation.outcome import Outcome

SENTENCES = {
    "outlier": "Wild values were kept from the model (--outliers keep leaves them in)",
    "shift": "The level moved for good, and the forecast follows it",
    "level": "Drift alarm: the errors' level changed",
    "spread": "Drift alarm: the errors' spread changed",
    "correlation": "Drift alarm: the errors' correlation changed",
}
NAMED = 10


def note_events(events: Mapping[str, Sequence[tuple[int, str]]], clock: Clock) -> None:
    """Name the latest few of each kind. The report marks all."""
    for kind, sentence in SENTENCES.items():
        found = sorted(
            (time, name) for name, own in events.items() for time, what in own if what == kind
        )
        if found:
            named = ", ".join(
                f'"{name[:40]}" at {clock.label(time)}' for time, name in found[-NAMED:]
            )
            log.warning(
                f"{sentence}: "
                f"{named}{f' and {len(found) - NAMED:,} earlier' * (len(found) > NAMED)}."
            )


def alarms_of(outcomes: Sequence[Outcome], clock: Clock) -> list[dict[str, str]]:
    """Return the alarms that rang."""
    return [
        {"series": outcome.id, "time": clock.label(time), "kind": kind}
        for outcome in outcomes
        for time, kind in outcome.events
        if kind in KINDS
    ]
