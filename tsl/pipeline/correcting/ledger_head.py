"""A corrector's head, with all that it has learnt, and its way through a ledger's rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from datamodules.numerics.arrays import Array
from datamodules.numerics.stacked import Ragged
from datamodules.series.clock import SECOND, YEAR, Clock
from tsl.heads.autoregression import OneStepModel, one_step_model
from tsl.heads.default import ERROR_LAGS, Recipe, pace_of
from tsl.heads.delay import Backlog, Delay, Feed
from tsl.heads.errors import FEWEST_SIZES, SIZE_QUANTILE
from tsl.heads.named import online_head_from
from tsl.heads.online import OnlineHead, State
from tsl.heads.regressors import Regressors
from tsl.heads.replacements import NoCorrection
from tsl.heads.seasons import Seasons
from tsl.heads.states import SeriesAxes, grown, part_of
from tsl.own_code import not_given
from tsl.settings import AuditSettings, HeadKind

FEW_SERIES = 12
BATCH_ROWS = (8, 2)  # with few series, and with many, which bring evidence faster
BATCHES_PER_WINDOW = 3  # at most, on a fine clock
SCALE_ROWS = 128  # whose errors give their usual size, or so many batches:
SCALE_BATCHES = 16
MEMORY_STEPS = 60  # the trees lean towards the latest year, or so many steps if that is longer
UNDATED_MEMORY_STEPS = 1_000


def seasons_for(settings: AuditSettings, clock: Clock) -> Seasons:
    if settings.season == "auto":
        return Seasons.of(clock)
    return Seasons((int(settings.season),) if settings.season != 1 else ())


def recipe_for(settings: AuditSettings, clock: Clock, horizon: int, series: int) -> Recipe:
    seasons = seasons_for(settings, clock)
    tree_memory = 0
    if settings.future or settings.holidays:
        tree_memory = max(YEAR, MEMORY_STEPS * clock.step)
        if not clock.dated:
            tree_memory = UNDATED_MEMORY_STEPS * clock.step // SECOND
    is_fixed = settings.head_kind is HeadKind.AUTOREGRESSION
    return Recipe(
        regressors=None if is_fixed else Regressors(seasons, ERROR_LAGS),
        batch_rows=max(BATCH_ROWS[series > FEW_SERIES], seasons.window // BATCHES_PER_WINDOW),
        spacing=pace_of(horizon, seasons.short),
        order=max(settings.orders),
        tree_memory=float(tree_memory),
    )


@dataclass(frozen=True)
class Corrections:
    """For each forecast of a feed."""

    shifts: Array  # (forecasts, horizon)
    scale: Array  # (forecasts,): the errors' usual size at its origin; NaN until there are a few
    shares: Array  # (forecasts, proposals)


@dataclass(frozen=True)
class LedgerHead:
    name: str  # "mixture", "none", or that of the head that was asked for
    recipe: Recipe  # of the mixture
    horizon: int = 0  # the longest so far
    state: State = field(default_factory=dict)
    backlog: Backlog = field(default_factory=lambda: Backlog.none(0))
    given: OnlineHead | None = field(default=None, metadata={"stored": False})

    @classmethod
    def of(cls, settings: AuditSettings, clock: Clock, horizon: int, series: int) -> "LedgerHead":
        recipe = recipe_for(settings, clock, horizon, series)
        if settings.head_kind is HeadKind.NONE:
            return cls("none", recipe)
        if not settings.has_named_head:
            return cls("mixture", recipe)
        return cls(str(settings.head), recipe, given=online_head_from(settings))

    @property
    def is_mixture(self) -> bool:
        return self.name == "mixture"

    @cached_property
    def head(self) -> OnlineHead:
        if self.is_mixture:
            return self.recipe.head()
        if self.name == "none":
            return NoCorrection()
        if self.given is None:
            raise not_given("head", self.name)
        return self.given

    @property
    def proposals(self) -> tuple[str, ...]:
        if self.is_mixture:
            return self.head.proposals
        return () if self.name == "none" else (self.name,)

    def with_room_for(self, series: int, horizon: int) -> "LedgerHead":
        before = len(self.backlog)
        if (series, horizon) == (before, self.horizon):
            return self
        state = self.head.start(series, horizon)
        if self.horizon:
            state = grown(self.state, self.head.start(before, self.horizon), state)
        backlog = self.backlog.with_horizon(horizon)
        backlog = Backlog.concat([backlog, Backlog.none(series - before)])
        return replace(self, horizon=horizon, state=state, backlog=backlog)

    def advance(self, clock: Clock, feed: Feed) -> tuple["LedgerHead", Corrections]:
        """The feed has every series, and the head's horizon."""
        scale_rows = max(SCALE_ROWS, SCALE_BATCHES * self.recipe.batch_rows)
        reported = ("shares",) if self.is_mixture else ()
        axes = SeriesAxes.of(self.head, self.horizon)
        delay = Delay(self.head, clock, axes, True, reported, scale_rows)
        answer = delay.advance(self.state, self.backlog, feed)
        rows = self.backlog.rows.then(feed.rows)
        sizes = usual_sizes(rows.with_values(rows.values.error), scale_rows)
        first_new = rows.spans.starts + self.backlog.rows.lengths
        last_known = feed.origins.spans.each(first_new) + feed.origins.values - 1
        shares = answer.notes.get("shares", np.ones((len(last_known), len(self.proposals))))
        after = replace(self, state=answer.state, backlog=answer.backlog)
        return after, Corrections(answer.corrections, sizes[last_known], shares)

    def one_step_model(self) -> OneStepModel:
        if not (self.is_mixture and self.horizon):
            return OneStepModel(0.0, np.zeros(0))
        return one_step_model(part_of("0", self.state), self.recipe.regressors is not None)

    def errors_until(self, series: int, time: int) -> Array:
        rows = self.backlog.rows.at(series)
        return rows.error[rows.time <= time]


def usual_sizes(errors: Ragged[Array], rows: int) -> Array:
    """Return `usual_error_size` of so many rows up to each one."""
    sizes = np.where(errors.values != 0, np.abs(errors.values), np.nan)
    apart = errors.spans.after(np.full((len(errors), rows), np.nan), sizes)
    rolling = pd.Series(apart).rolling(rows, min_periods=FEWEST_SIZES).quantile(SIZE_QUANTILE)
    wide = errors.spans.widened(rows)
    return rolling.to_numpy()[wide.between(rows, wide.lengths)]
