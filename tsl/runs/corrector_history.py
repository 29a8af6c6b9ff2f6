"""All actuals and forecasts that a corrector has taken. Its ledgers are what follows from them."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from datamodules.errors import log, some
from datamodules.numerics.array_table import ArrayTable
from datamodules.numerics.stacked import Ragged, objects
from datamodules.reading.layout import covariate_heading, covariate_key
from datamodules.reading.long import LINE
from datamodules.series.clock import Clock
from datamodules.series.edges import differs
from tsl.pipeline.correcting.known_in_advance import KnownInAdvance
from tsl.pipeline.correcting.ledger import KEY, Ledger
from tsl.pipeline.serving.state import EARLIEST
from tsl.runs.history import covariates_in, frame_of
from tsl.runs.intake.guards import Known, guard
from tsl.runs.published import NO_ACTUALS
from tsl.runs.tables.files import Tables
from tsl.runs.tables.keys import ROW, joined, last_of_each
from tsl.runs.tables.parquet import Parquet
from tsl.runs.tables.table import Table

FORECAST = ("unique_id", "ds", "cutoff", "model")


@dataclass(frozen=True)
class CorrectorHistory:
    actuals: Table
    forecasts: Table
    began_with_the_fit: bool = True
    updates: int = 0

    @classmethod
    def empty(cls, clock: Clock, future: tuple[str, ...]) -> "CorrectorHistory":
        taken = (*FORECAST, "forecast")
        headings = {covariate_key(name): covariate_heading(name, taken) for name in future}
        return cls(Table(Parquet(clock)), Table(Parquet(clock, headings), FORECAST))

    @property
    def is_whole(self) -> bool:
        return self.began_with_the_fit and not (self.actuals.lost or self.forecasts.lost)

    @property
    def tables(self) -> Tables:
        return {"history/actuals": self.actuals, "history/forecasts": self.forecasts}

    def with_tables(self, tables: Tables) -> "CorrectorHistory":
        actuals, forecasts = (tables[place] for place in self.tables)
        return replace(self, actuals=actuals, forecasts=forecasts)

    def admitted(
        self, frame: pd.DataFrame, ledger: Ledger, where: str, insist: bool
    ) -> tuple["CorrectorHistory", bool]:
        """Return it with the frame's actuals, and whether they change what is settled."""
        rows = distinct_rows(frame, ledger.clock)
        held = self.actuals.at(NO_ACTUALS, rows)
        known = known_of(ledger)
        is_new = rows.ds > known.end_of(rows.unique_id)
        is_news = ~np.isnan(rows.y) & differs(rows.y, held.y)
        is_stranger = ~is_new & is_news & np.isnan(held.y) & self.is_whole
        guard(where, rows[is_new], rows[is_stranger], known, self.actuals, insist)

        is_settled = rows.ds <= replace(known, ends=ledger.settled_until).end_of(rows.unique_id)
        settled = rows[is_news & is_settled]
        if settled and self.is_whole:
            log.info(
                f"{where}: {len(settled):,} late or changed actual(s) of "
                f"{some(np.unique(settled.unique_id), 5)} are taken in, from "
                f"{ledger.clock.label(settled.ds.min())} on."
            )
        elif settled:
            log.info(
                f"{where}: skipped {len(settled):,} actuals from more than {ledger.open_rows} "
                "steps back, as this corrector has no history; a new audit takes them in."
            )
        actuals = self.actuals.with_rows(rows.without("line")[is_news])
        after = replace(self, actuals=actuals, updates=self.updates + 1)
        return after, bool(settled) and self.is_whole

    def with_actuals(self, frame: pd.DataFrame, clock: Clock) -> "CorrectorHistory":
        rows = distinct_rows(frame, clock).without("line")
        return replace(self, actuals=self.actuals.with_rows(rows[~np.isnan(rows.y)]))

    def with_forecasts(
        self, frame: pd.DataFrame, model: str, rows: ArrayTable, ledger: Ledger
    ) -> "CorrectorHistory":
        """Add those that the ledger has entered. `rows` are the frame's, as it returned them."""
        is_entered = rows.looked_up(ledger.fresh, KEY, "forecast") == rows.forecast
        entered = rows[is_entered]
        covariates = {
            key: frame[key].to_numpy(float if frame[key].dtype.kind == "f" else object)[is_entered]
            for key in self.forecasts.parquet.headings
            if key in frame
        }
        new = ArrayTable(
            unique_id=objects(ledger.names)[entered.series],
            ds=entered.ds,
            cutoff=entered.cutoff,
            model=objects([model]).repeat(len(entered)),
            forecast=entered.forecast,
            **covariates,
        )
        return replace(self, forecasts=self.forecasts.with_rows(new))

    def replayed(self, model: str, ledger: Ledger, known: KnownInAdvance | None) -> Ledger:
        """Return the ledger as it would be had all rows come at once."""
        actuals = self.actuals.between(NO_ACTUALS)
        parts = [rows[rows.model == model] for rows in self.forecasts.each_part()]
        without_forecast = actuals.assign(cutoff=actuals.ds - 1)
        rows = joined([without_forecast, *parts]).without("model")
        rows = rows[np.lexsort([rows.cutoff, rows.ds, pd.factorize(rows.unique_id)[0]])]
        plain = rows.without(*covariates_in(rows))
        if known:
            plain = plain.assign(known=known.features(frame_of(rows, ledger.clock), ledger.clock))
        return ledger.emptied().entering(plain, 1, "the history", renew=True)[0]


def distinct_rows(frame: pd.DataFrame, clock: Clock) -> ArrayTable:
    """Return each series' times once, with the last value that the frame has for each."""
    rows = ArrayTable(
        unique_id=frame.unique_id.to_numpy(object),
        ds=clock.encode(frame.ds),
        y=frame.y.to_numpy(float),
        line=frame[LINE].to_numpy(),
    )
    return last_of_each(rows[np.argsort(~np.isnan(rows.y), kind="stable")], ROW)


def known_of(ledger: Ledger) -> Known:
    actuals = ledger.actuals[~np.isnan(ledger.actuals.y)]
    times = Ragged(np.bincount(actuals.series, minlength=len(ledger.names)), actuals.ds)
    ends = np.maximum(ledger.settled_until, times.spans.reduced(np.maximum, times.values, EARLIEST))
    return Known(ledger.clock, objects(ledger.names), ends, lambda: times)
