"""`Corrector`: put it behind any forecasting system, and feed it actuals as they come."""

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from datamodules.errors import InputError, log, some
from datamodules.reading.files import Source
from datamodules.reading.layout import labels_of
from datamodules.reading.zones import localised
from datamodules.series.backtests import Backtests, Columns, read_backtests
from datamodules.series.clock import Clock
from datamodules.series.seasons import natural_periods
from datamodules.writing import unescaped
from tsl.autoregression.online import OnlineHead
from tsl.evaluation.events import note_events
from tsl.format import check_version
from tsl.pipeline.backtest import with_intervals
from tsl.pipeline.book import KEY, Book
from tsl.runs.archive import Revision, read_archive, write_archive
from tsl.runs.folder import CORRECTOR, archive_in, locked
from tsl.settings import AuditSettings

KEPT_ALARMS = 1_000


@dataclass(frozen=True)
class State:
    books: dict[str, Book]  # by model
    columns: Columns
    whole_ids: bool
    alarms: tuple[tuple[str, str, int, str], ...]  # model, series, time, kind

    @property
    def clock(self) -> Clock:
        return next(iter(self.books.values())).clock


class Corrector:
    """Corrects another tool's forecasts. The keywords are the flags of `tsl audit`.

    Frames have `ds`, `cutoff`, `forecast`, `y` and, for several series, `unique_id`. A correction
    uses only the errors that were known at its cutoff.
    """

    def __init__(self, **settings: Any) -> None:
        AuditSettings.check_names(settings)
        self._settings = AuditSettings(**settings)
        self._state: State | None = None
        self._loaded: Revision | None = None

    def fit(self, backtest: Source) -> "Corrector":
        """Learn from past forecasts and their actuals."""
        self._fit(backtest)
        return self

    def _fit(self, backtest: Source) -> tuple[Backtests, dict[str, pd.DataFrame], dict[str, Book]]:
        """Return the table, and each model's corrected rows and its book after them."""
        settings = self._settings
        given = read_backtests(
            backtest, settings, Columns(settings.actual, settings.forecast, settings.cutoff)
        )
        clock = given.clock(settings.gaps == "ignore")
        period = (
            min(natural_periods(clock), default=1)
            if settings.season == "auto"
            else int(settings.season)
        )
        fixed = settings.head == "fixed" or (settings.head == "auto" and settings.order != "auto")
        head = OnlineHead.start(
            list(given.frame.unique_id.unique()), clock.step, period, max(settings.orders), fixed
        )
        books, corrected, latest = {}, {}, {}
        for model in given.models:
            book, _ = Book(clock, head).taking(
                rows_of(given.frame, model, clock), settings.horizon, given.name, True
            )
            books[model], older = book.settled()
            latest[model], newer = books[model].advanced()
            rows = [older, latest[model].carried_forward(newer)]
            corrected[model] = pd.concat(rows).sort_values(KEY, ignore_index=True)
        self._state = State(books, given.columns, given.whole_ids, ())
        self._keep(books, latest)
        return given, corrected, latest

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
                f"There are no forecasts to correct; add a column {some(self._fitted.books)}."
            )
        return frame

    def _take(self, source: Source, correcting: bool) -> pd.DataFrame | None:
        state, given = self._fitted, self._read(source)
        books, latest, frames = {}, {}, {}
        for model, book in state.books.items():
            rows = rows_of(given.frame, model, state.clock)
            book, rows = book.taking(rows, self._settings.horizon, given.name, correcting)
            latest[model], done = book.advanced()
            if correcting and model in given.models:
                frames[model] = self._answer(rows[rows.forecast.notna()], done, latest[model])
            books[model] = book.settled()[0]
        self._keep(books, latest)
        if len(books) > 1:
            frames = {model: frame.assign(model=model) for model, frame in frames.items()}
        return pd.concat(frames.values(), ignore_index=True) if frames else None

    def _read(self, source: Source) -> Backtests:
        state = self._fitted
        given = read_backtests(source, self._settings, state.columns)
        frame, clock, known = given.frame, state.clock, next(iter(state.books.values())).names
        if not given.timed or (frame.ds.dtype.kind == "M") != clock.dated:
            kind = "dates" if clock.dated else "step numbers"
            raise InputError(f"{given.name}: needs a column `ds` of {kind}, as the corrector had.")
        if not given.named and len(known) > 1:
            raise InputError(
                f"{given.name}: which of {some(known, 5)} is it? Add a column unique_id."
            )
        if not given.named:
            frame["unique_id"] = known[0]
        if len(state.books) == 1 and len(given.models) == 1:
            frame = frame.rename(columns={f"f:{given.models[0]}": f"f:{next(iter(state.books))}"})
        for name in {"ds", "cutoff"} & set(frame) if clock.zone else ():
            frame[name] = localised(frame.assign(ds=frame[name]), clock.zone, given.name).ds
        return replace(given, frame=frame)

    def _answer(self, rows: pd.DataFrame, done: pd.DataFrame, book: Book) -> pd.DataFrame:
        found = rows.merge(
            book.carried_forward(done)[[*KEY, "lead", "shift", "scale"]], "left", KEY
        )
        if stale := int(found.lead.isna().sum()):
            log.warning(
                f"{stale:,} forecasts were made over {book.open_rows} steps before the latest "
                "actual, and are left as they are; `audit` corrects a whole history."
            )
        frame = self._frame(found.fillna({"shift": 0}), book)
        levels = self._settings.levels
        low, high = frame.forecast.to_numpy()[:, None] + book.reaches(
            found.fillna({"lead": 1}), levels
        )
        return with_intervals(
            frame if frame.y.notna().any() else frame.drop(columns="y"), low, high, levels
        )

    def _frame(self, rows: pd.DataFrame, book: Book) -> pd.DataFrame:
        ids = labels_of(book.names, self._fitted.whole_ids)[rows.series]
        times = {name: book.clock.decode(rows[name].to_numpy()) for name in ("ds", "cutoff")}
        values = {"y": rows.y, "forecast": rows.forecast + rows["shift"], "backbone": rows.forecast}
        return pd.DataFrame(
            {"unique_id": ids, **times, **{k: v.to_numpy() for k, v in values.items()}}
        )

    def _keep(self, books: dict[str, Book], latest: dict[str, Book]) -> None:
        state, events = self._fitted, {}  # type: ignore[var-annotated]
        alarms = tuple(
            (model, book.names[i], time, kind)
            for model, book in latest.items()
            for i, time, kind in book.alarms
        )
        for model, name, time, kind in sorted(set(alarms) - set(state.alarms)):
            events.setdefault(f"{name}, {model}" if len(books) > 1 else name, []).append(
                (time, kind)
            )
        note_events(events, state.clock)
        # Only the latest alarms are kept, so that the state does not grow.
        books = {
            model: replace(book, alarms=book.alarms[-KEPT_ALARMS:]) for model, book in books.items()
        }
        self._state = replace(state, books=books, alarms=alarms)

    @property
    def alarms(self) -> pd.DataFrame:
        """The latest drift alarms: `unique_id`, `ds`, `kind` and `model`."""
        state = self._fitted
        rows = pd.DataFrame(list(state.alarms), columns=["model", "unique_id", "ds", "kind"])
        found = {
            "unique_id": labels_of(rows.unique_id, state.whole_ids),
            "ds": state.clock.decode(rows.ds.to_numpy(np.int64)),
        }
        return rows.assign(**found)[["unique_id", "ds", "kind", "model"]]

    def save(self, path: str | Path) -> None:
        """Write the corrector into a folder. An earlier one there stays whole until this one is."""
        content = {"settings": json.dumps(asdict(self._settings)), **vars(self._fitted)}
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
            corrector = cls(**json.loads(content.pop("settings")))
            corrector._state = State(**content)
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
    def _fitted(self) -> State:
        if self._state is None:
            raise InputError("This Corrector has not been fitted; call fit(backtest) first.")
        return self._state


def rows_of(frame: pd.DataFrame, model: str, clock: Clock) -> pd.DataFrame:
    times = {name: clock.encode(frame[name]) for name in ("ds", "cutoff") if name in frame}
    return frame[["unique_id", "y"]].assign(**times, forecast=frame.get(f"f:{model}", np.nan))
