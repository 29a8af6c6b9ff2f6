"""`Corrector`: put it behind any forecasting system, and feed it actuals as they come."""

import json
from collections import defaultdict
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.reading.files import Source
from datamodules.reading.layout import labels_of
from datamodules.reading.zones import localised
from datamodules.series.backtests import Backtests, Columns, read_backtests
from datamodules.series.clock import Clock
from datamodules.series.events import Event
from datamodules.series.seasons import natural_periods
from datamodules.writing import unescaped
from tsl.autoregression.online import OnlineHead
from tsl.evaluation.events import note_events
from tsl.format import check_version
from tsl.pipeline.ledger import KEY, Ledger
from tsl.runs.archive import Revision, read_archive, write_archive
from tsl.runs.folder import CORRECTOR, archive_in, locked
from tsl.settings import AuditSettings
from tsl.uncertainty.rolling import rolling_widths
from tsl.uncertainty.scores import with_intervals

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

    corrected: pd.DataFrame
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
        self._loaded: Revision | None = None

    def fit(self, backtest: Source) -> "Corrector":
        """Learn from past forecasts and their actuals."""
        self._fit(backtest)
        return self

    def _fit(self, backtest: Source) -> tuple[Backtests, dict[str, Replay]]:
        settings = self._settings
        columns = Columns(settings.actual, settings.forecast, settings.cutoff)
        given = read_backtests(backtest, settings, columns)
        clock = given.clock(settings.gaps == "ignore")
        blank = Ledger(clock, first_head(list(given.frame.unique_id.unique()), clock, settings))
        ledgers = {}
        replays = {}
        for model in given.models:
            rows = rows_of(given.frame, model, clock)
            ledger, _ = blank.entering(rows, settings.horizon, given.name, renew=True)
            ledgers[model], older = ledger.settling()
            latest, newer = ledgers[model].advanced()
            corrected = pd.concat([older, latest.carried_forward(newer)])
            replays[model] = Replay(corrected.sort_values(KEY, ignore_index=True), latest)
        self._state = CorrectorState(ledgers, given.columns, given.whole_ids, ())
        self._keep(ledgers, {model: replay.ledger for model, replay in replays.items()})
        return given, replays

    def update(self, actuals: Source) -> "Corrector":
        """Take in actuals. They may be late, out of order or sent twice."""
        self._take(actuals, correcting=False)
        return self

    def correct(self, forecasts: Source) -> pd.DataFrame:
        """Return the rows with `forecast` corrected, `backbone` as given, and intervals.

        The forecasts are remembered, to be learnt from when their actuals come.
        """
        if (frame := self._take(forecasts, correcting=True)) is None:
            raise InputError(
                f"There are no forecasts to correct; add a column {some(self._fitted.ledgers)}."
            )
        return frame

    def _take(self, source: Source, correcting: bool) -> pd.DataFrame | None:
        state = self._fitted
        given = self._read(source)
        ledgers = {}
        latest = {}
        answers = []
        for model, ledger in state.ledgers.items():
            rows = rows_of(given.frame, model, state.clock)
            ledger, rows = ledger.entering(rows, self._settings.horizon, given.name, correcting)
            latest[model], corrected = ledger.advanced()
            if correcting and model in given.models:
                answer = self._answer(rows[rows.forecast.notna()], corrected, latest[model])
                answers.append(answer.assign(model=model) if len(state.ledgers) > 1 else answer)
            ledgers[model], _ = ledger.settling()
        self._keep(ledgers, latest)
        return pd.concat(answers, ignore_index=True) if answers else None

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
        if len(state.ledgers) == 1 and len(given.models) == 1:
            (model,) = state.ledgers
            frame = frame.rename(columns={f"f:{given.models[0]}": f"f:{model}"})
        if clock.zone:
            for name in {"ds", "cutoff"} & set(frame):
                frame[name] = localised(frame.assign(ds=frame[name]), clock.zone, given.name).ds
        return replace(given, frame=frame)

    def _answer(self, asked: pd.DataFrame, corrected: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
        corrections = ledger.carried_forward(corrected)[[*KEY, "lead", "shift", "scale"]]
        rows = asked.merge(corrections, "left", KEY)
        if stale := int(rows.lead.isna().sum()):
            log.warning(
                f"{stale:,} forecasts were made over {ledger.open_rows} steps before the latest "
                "actual, and are left as they are; `audit` corrects a whole history."
            )
        rows = rows.fillna({"shift": 0, "lead": 1})
        frame = self._frame(rows, ledger)
        if frame.y.isna().all():
            frame = frame.drop(columns="y")
        levels = self._settings.levels
        below, above = rolling_widths(ledger.scores, rows, levels)
        point = frame.forecast.to_numpy()[:, None]
        return with_intervals(frame, np.array([point - below, point + above]), levels)

    def _frame(self, rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "unique_id": labels_of(ledger.names, self._fitted.whole_ids)[rows.series],
                "ds": ledger.clock.decode(rows.ds.to_numpy()),
                "cutoff": ledger.clock.decode(rows.cutoff.to_numpy()),
                "y": rows.y.to_numpy(),
                "forecast": (rows.forecast + rows["shift"]).to_numpy(),
                "backbone": rows.forecast.to_numpy(),
            }
        )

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
        content = {"settings": json.dumps(asdict(self._settings)), "state": self._fitted}
        folder = Path(path).expanduser()
        with locked(folder):
            self._loaded = write_archive(content, folder / CORRECTOR, self._loaded)

    @classmethod
    def load(cls, path: str | Path) -> "Corrector":
        """Open what `save` or an audit wrote."""
        folder = Path(path).expanduser()
        archive = archive_in(folder, CORRECTOR)
        if archive is None:
            corrector = cls._from_first_audit(folder)
            checksums: tuple[int, ...] = ()
        else:
            content, checksums = read_archive(archive)
            corrector = cls(**json.loads(content["settings"]))
            corrector._state = content["state"]
        corrector._loaded = Revision((folder / CORRECTOR).resolve(), checksums)
        return corrector

    @classmethod
    def _from_first_audit(cls, folder: Path) -> "Corrector":
        """An audit of format 1 holds no corrector, so one is fitted to the rows that it kept."""
        try:
            metrics = json.loads((folder / "metrics.json").read_text("utf-8"))
            check_version(metrics, str(folder))
            models = list(metrics["models"])
            rows = pd.read_csv(folder / "predictions.csv", dtype=str, keep_default_na=False)
            rows[["unique_id", "model"]] = rows[["unique_id", "model"]].map(unescaped)
            wide = rows.pivot(
                index=["unique_id", "ds", "cutoff", "y"], columns="model", values="backbone"
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError):
            raise InputError(
                f"{folder}: holds no corrector; name a folder that tsl audit wrote."
            ) from None
        return cls(forecast=models, actual="y").fit(wide.reset_index())

    @property
    def _fitted(self) -> CorrectorState:
        if self._state is None:
            raise InputError("This Corrector has not been fitted; call fit(backtest) first.")
        return self._state


def first_head(names: list[str], clock: Clock, settings: AuditSettings) -> OnlineHead:
    usual_period = min(natural_periods(clock), default=1)
    period = usual_period if settings.season == "auto" else int(settings.season)
    fixed = settings.head == "fixed" or (settings.head == "auto" and settings.order != "auto")
    return OnlineHead.start(names, clock.step, period, max(settings.orders), fixed)


def rows_of(frame: pd.DataFrame, model: str, clock: Clock) -> pd.DataFrame:
    times = {name: clock.encode(frame[name]) for name in ("ds", "cutoff") if name in frame}
    return frame[["unique_id", "y"]].assign(**times, forecast=frame.get(f"f:{model}", np.nan))
