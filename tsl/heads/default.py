"""The default head: which proposals it mixes, and how often it learns."""

from dataclasses import dataclass

from datamodules.series.seasons import through_all_seasons
from tsl.heads.autoregression import Autoregression
from tsl.heads.mixture import Mixture
from tsl.heads.online import OnlineHead
from tsl.heads.regressors import Regressors
from tsl.heads.replacements import ModelAlone, RecentSeasons
from tsl.heads.ridges import SERIES_REGRESSION, Ridges
from tsl.heads.seasons import Seasons
from tsl.heads.trees import Trees

ERROR_LAGS = 2  # among the regressors; the autoregression has more
FORECASTS_PER_ROW = 4  # that a head learns from: more of them, from further origins, add little


def pace_of(horizon: int, periods: tuple[int, ...]) -> int:
    """Return the rows between the origins to learn from, which fall on every part of a season.

    >>> pace_of(28, (7,))
    8
    """
    return through_all_seasons(-(-horizon // FORECASTS_PER_ROW), periods)


@dataclass(frozen=True)
class Recipe:
    """It is stored with a run, since the shapes of the head's state follow from it."""

    regressors: Regressors | None  # None for no regression but the autoregression
    batch_rows: int
    spacing: int
    knots: int = 3
    order: int = 0  # of an autoregression that keeps learning
    tree_memory: float = 0.0  # see `Trees`; 0 for none
    offers_model_alone: bool = False  # since earlier stages have moved the forecast

    def head(self, pools: bool = True) -> Mixture:
        heads: list[OnlineHead] = [Autoregression(self.order, pools)] if self.order else []
        if regressors := self.regressors:
            heads += [Ridges(regressors, self.knots, pools), RecentSeasons(regressors.seasons)]
        if self.tree_memory:
            heads.append(Trees(regressors or Regressors(Seasons(), self.order), self.tree_memory))
        if self.offers_model_alone:
            heads.append(ModelAlone())
        mixture = Mixture(*heads, pools=pools, favourite=SERIES_REGRESSION)
        mixture.batch_rows = self.batch_rows
        mixture.spacing = self.spacing
        return mixture
