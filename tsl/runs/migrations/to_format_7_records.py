"""Format 7's record of errors, started from one scale for each series, and a corrector's cases."""

import numpy as np

from datamodules.numerics.array_table import ArrayTable
from tsl.runs.codec import Record
from tsl.runs.migrations.to_format_3_models import record

GROWTH_SHARE = 0.9
FIRST_POWER = 0.25
LAGS = 6
MEMORIES = {"fast": 3, "middle": 10, "slow": 33, "long": 130}
TERMS = (
    "growth",
    "level",
    "phase",
    "departure",
    "few errors",
    "naive errors",
    "latest errors",
    "older errors",
    "surge",
    "calm",
)
# The first lead of each group that shared its scores.
SCORE_GROUPS = np.r_[1:49, 49:97:8, 97:193:24, 193:1000:96]
MOST_CASES = 6_000
CASES_PER_ROW = 24
PLAN_COLUMNS = 8


def running_mean(mean: np.ndarray, rows: float) -> Record:
    """It has seen nothing where the mean is 0."""
    return record("running-mean", sums=rows * np.stack([mean, mean > 0], axis=-1))


def no_open_forecasts(series: int, horizon: int, *shape: int) -> Record:
    size = np.empty((0, horizon, *shape), np.float32)
    none = record(
        "open-forecasts", origin=np.empty(0, int), point=np.empty((0, horizon)), size=size
    )
    return record("ragged", lengths=np.zeros(series, int), values=none)


def error_record(
    scale: np.ndarray, size: np.ndarray, growth: np.ndarray, period: int, horizon: int
) -> Record:
    series = len(scale)
    nothing = running_mean(np.zeros(series), 0)
    unknown = np.full(series, np.nan)
    naive = record(
        "naive-record",
        growth=np.repeat(growth[:, None], LAGS, axis=1),
        season=np.full((series, period), np.nan),
        last=unknown,
        gap=np.zeros(series, int),
        level=running_mean(size, MEMORIES["slow"]),
        size=running_mean(size, MEMORIES["slow"]),
        move=running_mean(scale, MEMORIES["slow"]),
        drift=nothing,
        error=nothing,
        latest_error=nothing,
        phases=running_mean(np.zeros((series, period)), 0),
        all_phases=nothing,
    )
    roots = np.sqrt(0.85 * scale)
    means = {name: running_mean(roots, rows) for name, rows in MEMORIES.items()}
    means["fast"] = running_mean(scale, MEMORIES["fast"])
    recent = record(
        "recent-errors",
        last_few=np.full((series, 3), np.nan),
        **means,
        sign=nothing,
        promised=nothing,
    )
    return record(
        "error-record", naive=naive, recent=recent, open=no_open_forecasts(series, horizon)
    )


def usual_sizes(backlog: dict) -> np.ndarray:
    """Return the unit of each series' old scores, or 0 if it has had no error."""
    rows = backlog["rows"].fields
    errors = np.split(np.abs(rows["values"].fields["error"]), rows["lengths"].cumsum())[:-1]
    return np.array([np.quantile(e[e > 0], 0.7) if (e > 0).any() else 0.0 for e in errors])


def cases_of(scores: ArrayTable, first_scales: np.ndarray) -> ArrayTable:
    count = len(scores)
    zeros = np.zeros((count, 1))
    return ArrayTable(
        series=np.zeros(count, int),
        ds=scores.ds,
        cutoff=scores.ds,  # which no forecast has
        is_drawn=np.ones(count, bool),
        first_scale=first_scales[:, None],
        lead=1.0 * SCORE_GROUPS[scores.group, None],
        rise=zeros,
        sign=zeros,
        **{f"term {name}": zeros for name in TERMS},
        future=np.zeros((count, PLAN_COLUMNS), np.float32),
        point=np.full(count, np.nan),
        error=scores.score,
    )


def migrated_ledger(ledger: Record) -> Record:
    old = dict(ledger.fields)
    scores = old.pop("scores")
    head = old["head"].fields
    horizon = max(head["horizon"], 1)
    units = usual_sizes(head["backlog"].fields)
    regressors = head["recipe"].fields["regressors"]
    seasons = regressors.fields["seasons"].fields if regressors else {}
    period = min(filter(None, [*seasons.get("short", ()), seasons.get("year")]), default=1)

    leads = SCORE_GROUPS[scores.group]
    growth = leads ** (GROWTH_SHARE * FIRST_POWER)
    mean_score = (
        np.average(np.abs(scores.score) / growth, weights=1 / leads) if len(scores) else 1.0
    )
    errors = error_record(
        mean_score * units, 0 * units, np.full(len(units), FIRST_POWER), period, horizon
    )
    spread = record(
        "ledger-spread",
        record=errors,
        drawn_share=min(CASES_PER_ROW / (max(len(old["names"]), 1) * horizon), 1.0),
        cases=cases_of(scores, mean_score * growth)[-MOST_CASES:],
    )
    all_leads = np.arange(1, horizon + 1)
    groups = np.searchsorted(SCORE_GROUPS, all_leads, side="right") - 1
    scored_leads = all_leads[np.isin(groups, scores.group)]
    return Record("ledger", old | {"spread": spread, "scored_leads": scored_leads})
