"""`Corrector`: put it behind any forecasting system, and feed it actuals as they come."""

import json
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from datamodules import limits
from datamodules.errors import InputError, log, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.options import listed
from datamodules.reading.files import Source
from datamodules.reading.layout import Attributes, covariate_key, labels_of, merged_attributes
from datamodules.reading.zones import localised
from datamodules.series.backtests import Backtests, Columns, read_backtests
from datamodules.series.clock import Clock
from datamodules.series.events import Event
from tsl.evaluation.events import note_events
from tsl.heads.checking import check_head
from tsl.heads.named import online_head_from
from tsl.own_code import Own, with_inert_names
from tsl.pipeline.correcting.known_in_advance import KnownInAdvance
from tsl.pipeline.correcting.ledger import KEY, NO_TIME, Ledger
from tsl.runs.archive import Lineage, Revision, check_unchanged, read_archive, write_archive
from tsl.runs.corrector_history import CorrectorHistory
from tsl.runs.folder import CORRECTOR, locked
from tsl.runs.migrations.folders import corrector_in
from tsl.runs.tables.files import as_listed, note_lost, opened, remove_others, set_aside, written
from tsl.settings import AuditSettings, HeadKind
from tsl.uncertainty.columns import interval_columns

KEPT_ALARMS = 1_000  # so that the state does not grow


class NamedAlarm(NamedTuple):
    model: str
    series: str
    time: int
    kind: str


@dataclass(frozen=True)
class CorrectorState:
    ledgers: dict[str, Ledger]  # by model
    columns: Columns
    whole_ids: bool
    alarms: tuple[NamedAlarm, ...]
    history: CorrectorHistory
    known: KnownInAdvance | None = None
    id_parts: Attributes = field(default_factory=dict)

    @property
    def first_ledger(self) -> Ledger:
        """All have the same clock and the same series."""
        return next(iter(self.ledgers.values()))

    @property
    def clock(self) -> Clock:
        return self.first_ledger.clock


@dataclass(frozen=True)
class Replay:
    """One model's whole backtest, corrected in time order."""

    corrected: ArrayTable
    ledger: Ledger  # after all rows, the open ones too


class Corrector:
    """Corrects another tool's forecasts. The keywords are the flags of `tsl audit`.

    Frames have `ds`, `cutoff`, `forecast`, `y` and, for several series, `unique_id`. A correction
    uses only the errors that were known at its cutoff.
    """

    def __init__(self, **settings: Any) -> None:
        AuditSettings.check_names(settings)
        self._settings = AuditSettings(**settings)
        self._state: CorrectorState | None = None
        self._lineage = Lineage()

    def fit(self, backtest: Source) -> "Corrector":
        """Learn from past forecasts and their actuals."""
        self._fit(backtest)
        return self

    def _fit(self, backtest: Source) -> tuple[Backtests, dict[str, Replay]]:
        settings = self._settings
        columns = Columns(
            settings.actual, settings.forecast, settings.cutoff, future=settings.future
        )
        given = read_backtests(backtest, settings, columns)
        clock = given.clock(settings.gaps == "ignore")
        future = listed(given.columns.future)
        known = None
        if future or settings.holidays:
            known = KnownInAdvance.fit(given.frame, future, settings.holidays, clock)
        shared = rows_of(given.frame, clock, known)
        horizon = longest_lead(given.frame, clock, settings)
        blank = Ledger.of(settings, clock, horizon, given.frame.unique_id.nunique())
        if settings.head_kind is HeadKind.OWN_ONLINE:
            check_head(blank.head.head, horizon, shared.known.shape[1] if known else 0)
        ledgers = {}
        replays = {}
        history = CorrectorHistory.empty(clock, future).with_actuals(given.frame, clock)
        for model in given.models:
            rows = shared.assign(forecast=forecasts_of(given.frame, model))
            ledger, rows = blank.entering(rows, settings.lead, given.name, renew=True)
            history = history.with_forecasts(given.frame, model, rows, ledger)
            ledgers[model], older = ledger.settling()
            latest, newer = ledgers[model].advanced()
            corrected = older.then(latest.carried_forward(newer))
            replays[model] = Replay(corrected.sorted_by(KEY), latest)
        self._state = CorrectorState(
            ledgers, given.columns, given.whole_ids, (), history, known, given.id_parts
        )
        self._lineage = Lineage(self._lineage.loaded)
        self._keep(ledgers, {model: replay.ledger for model, replay in replays.items()})
        return given, replays

    def update(self, actuals: Source, *, insist: bool = False) -> "Corrector":
        """Take in actuals. They may be late, out of order or sent twice.

        Rows that look like a mistake are refused, unless you `insist`.
        """
        self._take(actuals, correcting=False, insist=insist)
        return self

    def correct(self, forecasts: Source, *, insist: bool = False) -> pd.DataFrame:
        """Return the rows with `forecast` corrected, `backbone` as given, and intervals.

        The forecasts are remembered, to be learnt from when their actuals come.
        """
        if (frame := self._take(forecasts, correcting=True, insist=insist)) is None:
            raise InputError(
                f"There are no forecasts to correct; add a column {some(self._fitted.ledgers)}."
            )
        return frame

    def _take(self, source: Source, correcting: bool, insist: bool) -> pd.DataFrame | None:
        state = self._fitted
        given = self._read(source)
        if correcting and given.models:
            check_covariates(given, listed(state.columns.future))
        history, is_revised = state.history.admitted(
            given.frame, state.first_ledger, given.name, insist
        )
        shared = rows_of(given.frame, state.clock, state.known)
        ledgers = {}
        latest = {}
        answers = {}
        for model, ledger in state.ledgers.items():
            rows = shared.assign(forecast=forecasts_of(given.frame, model))
            ledger, rows = ledger.entering(rows, self._settings.lead, given.name, correcting)
            history = history.with_forecasts(given.frame, model, rows, ledger)
            if is_revised:
                ledger = history.replayed(model, ledger, state.known)
            asked = rows[correcting & ~np.isnan(rows.forecast)]
            asked_from = int(asked.cutoff.min(initial=NO_TIME))
            latest[model], corrected = ledger.advanced(asked_from=asked_from)
            if correcting and model in given.models:
                answers[model] = self._answer(asked, corrected, latest[model])
            ledgers[model], _ = ledger.settling()
        id_parts = merged_attributes(state.id_parts, given.id_parts)
        self._state = replace(state, id_parts=id_parts, history=history)
        self._keep(ledgers, latest)
        if not answers:
            return None
        if len(ledgers) == 1:
            return self._with_id_columns(*answers.values())
        named = [answer.assign(model=model) for model, answer in answers.items()]
        return self._with_id_columns(pd.concat(named, ignore_index=True))

    def _with_id_columns(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name, labels in self._fitted.id_parts.items():
            if name not in frame:
                frame[name] = frame.unique_id.map(labels)
        return frame

    def _read(self, source: Source) -> Backtests:
        state = self._fitted
        given = read_backtests(source, self._settings, state.columns)
        frame = given.frame
        clock = state.clock
        known = state.first_ledger.names
        if not given.timed or (frame.ds.dtype.kind == "M") != clock.dated:
            kind = "dates" if clock.dated else "step numbers"
            raise InputError(f"{given.name}: needs a column `ds` of {kind}, as the corrector had.")
        if not given.named and len(known) > 1:
            raise InputError(
                f"{given.name}: which of {some(known, 5)} is it? Add a column unique_id."
            )
        if not given.named:
            frame["unique_id"] = known[0]
        if len(state.ledgers) == len(given.models) == 1 and given.models[0] not in state.ledgers:
            (model,) = state.ledgers
            frame = frame.rename(columns={f"f:{given.models[0]}": f"f:{model}"})
        if clock.zone:
            for name in {"ds", "cutoff"} & set(frame):
                frame[name] = localised(frame.assign(ds=frame[name]), clock.zone, given.name).ds
        return replace(given, frame=frame)

    def _answer(self, asked: ArrayTable, corrected: ArrayTable, ledger: Ledger) -> pd.DataFrame:
        corrected = ledger.carried_forward(corrected)
        places = asked.places_in(corrected, KEY)
        if stale := int((places < 0).sum()):
            log.warning(
                f"{stale:,} forecasts were made over {ledger.open_rows} steps before the latest "
                "actual, and are left as they are; `audit` corrects a whole history."
            )
        # A stale forecast's place is -1, where it finds the values that are appended here.
        rows = asked.assign(
            lead=np.append(corrected.lead, 1)[places],
            shift=np.append(corrected.shift, 0)[places],
        )
        columns = self._columns(rows, ledger)
        if np.isnan(rows.y).all():
            del columns["y"]
        levels = self._settings.levels
        below, above = ledger.widths(rows, levels)
        point = columns["forecast"][:, None]
        return pd.DataFrame(columns | interval_columns((point - below, point + above), levels))

    def _columns(self, rows: ArrayTable, ledger: Ledger) -> dict[str, Any]:
        return {
            "unique_id": labels_of(ledger.names, self._fitted.whole_ids)[rows.series],
            "ds": ledger.clock.decode(rows.ds),
            "cutoff": ledger.clock.decode(rows.cutoff),
            "y": rows.y,
            "forecast": rows.forecast + rows.shift,
            "backbone": rows.forecast,
        }

    def _keep(self, ledgers: dict[str, Ledger], latest: dict[str, Ledger]) -> None:
        """Keep the settled ledgers, and tell of the alarms that are new in the latest ones."""
        state = self._fitted
        alarms = tuple(
            NamedAlarm(model, ledger.names[alarm.series], alarm.time, alarm.kind)
            for model, ledger in latest.items()
            for alarm in ledger.alarms
        )
        events = defaultdict(list)
        for alarm in sorted(set(alarms) - set(state.alarms)):
            name = f"{alarm.series}, {alarm.model}" if len(ledgers) > 1 else alarm.series
            events[name].append(Event(alarm.time, alarm.kind))
        note_events(events, state.clock)
        bounded = {
            model: replace(ledger, alarms=ledger.alarms[-KEPT_ALARMS:])
            for model, ledger in ledgers.items()
        }
        self._state = replace(state, ledgers=bounded, alarms=alarms)

    @property
    def alarms(self) -> pd.DataFrame:
        """The latest drift alarms: `unique_id`, `ds`, `kind` and `model`."""
        state = self._fitted
        rows = pd.DataFrame(list(state.alarms), columns=NamedAlarm._fields)
        rows["unique_id"] = labels_of(rows.series, state.whole_ids)
        rows["ds"] = state.clock.decode(rows.time.to_numpy(np.int64))
        return rows[["unique_id", "ds", "kind", "model"]]

    def save(self, path: str | Path) -> None:
        """Write the corrector into a folder. An earlier one there stays whole until this one is."""
        state = self._fitted
        settings = json.dumps(with_inert_names(self._settings.subset(AuditSettings)))
        folder = Path(path).expanduser()
        archive = folder / CORRECTOR
        with locked(folder):
            check_unchanged(self._lineage.loaded, archive)
            if not self._lineage.owns(archive) and has_own_rows(archive):
                set_aside(state.history.tables, folder)
            history = state.history.with_tables(written(state.history.tables, folder))
            stored = replace(state, history=history.with_tables(as_listed(history.tables)))
            write_archive({"settings": settings, "state": stored}, archive)
            remove_others(history.tables, folder)
            self._lineage = self._lineage.after_saving(archive)
        self._state = replace(state, history=history)

    @classmethod
    def load(cls, path: str | Path, head: object = None) -> "Corrector":
        """Open what `save` or an audit wrote. Your own `head` is not stored, so give it again."""
        folder = Path(path).expanduser()
        content, checksums = corrector_in(folder, read_archive)
        corrector = cls(**json.loads(content["settings"]))
        if state := content["state"]:
            history = state.history.with_tables(opened(state.history.tables, folder))
            note_lost(history.tables, folder)
            corrector._state = replace(state, history=history)
        else:
            corrector.fit(content["backtest"])
        corrector._take_code(head)
        corrector._lineage = Lineage.of(Revision((folder / CORRECTOR).resolve(), checksums))
        return corrector

    def _take_code(self, head: object) -> None:
        settings = self._settings
        if head is not None:
            if not isinstance(settings.head, Own):
                raise InputError("This corrector has no head of yours; leave out --head.")
            self._settings = settings = replace(settings, head=Own.of("head", head))
        if not settings.has_named_head:
            return
        given = online_head_from(settings)
        state = self._fitted
        ledgers = {
            model: replace(ledger, head=replace(ledger.head, given=given))
            for model, ledger in state.ledgers.items()
        }
        self._state = replace(state, ledgers=ledgers)

    @property
    def _fitted(self) -> CorrectorState:
        if self._state is None:
            raise InputError("This Corrector has not been fitted; call fit(backtest) first.")
        return self._state


def has_own_rows(archive: Path) -> bool:
    """Say whether the corrector there may have rows that were in no audit's file."""
    try:
        return bool(read_archive(archive)[0]["state"].history.updates)
    except InputError:
        return True


def longest_lead(frame: pd.DataFrame, clock: Clock, settings: AuditSettings) -> int:
    if "cutoff" not in frame:
        return settings.lead
    leads = clock.steps_between(clock.encode(frame.cutoff), clock.encode(frame.ds))
    return int(np.clip(leads.max(), 1, limits.HORIZON))


def check_covariates(given: Backtests, future: tuple[str, ...]) -> None:
    if absent := [name for name in future if covariate_key(name) not in given.frame]:
        raise InputError(
            f"{given.name}: lacks {some(absent)}, which --future named; give a column for each "
            "beside the forecasts."
        )


def rows_of(frame: pd.DataFrame, clock: Clock, known: KnownInAdvance | None) -> ArrayTable:
    """Return the columns that all models share."""
    times = {name: clock.encode(frame[name]) for name in ("ds", "cutoff") if name in frame}
    rows = ArrayTable(unique_id=frame.unique_id.to_numpy(object), y=frame.y.to_numpy(), **times)
    return rows.assign(known=known.features(frame, clock)) if known else rows


def forecasts_of(frame: pd.DataFrame, model: str) -> np.ndarray:
    return np.asarray(frame.get(f"f:{model}", np.full(len(frame), np.nan)), float)
