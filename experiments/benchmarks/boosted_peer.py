"""mlforecast with LightGBM, as people with many series run it."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

TREES = 500
# By the hours between rows: the lags, the seasons whose slots are averaged, and the calendar.
FEATURES = {
    1: ([1, 2, 3, 24, 48, 168], [24, 168], ["hour", "day_of_week"]),
    24: ([1, 2, 3, 7, 14, 28], [7], ["day_of_week", "day", "month"]),
    168: ([1, 2, 3, 4, 52], [52], ["week", "month"]),
}


class BoostedPeer:
    """Frames have `unique_id`, `ds` and the known covariates. Gaps are filled forward."""

    def __init__(self, horizon: int, static: Sequence[str]) -> None:
        self.horizon = horizon
        self.static = list(static)

    def fit(self, history: pd.DataFrame) -> None:
        from lightgbm import LGBMRegressor
        from mlforecast import MLForecast
        from mlforecast.lag_transforms import RollingMean, SeasonalRollingMean
        from mlforecast.target_transforms import LocalStandardScaler

        step = history.ds.iloc[1] - history.ds.iloc[0]
        lags, seasons, calendar = FEATURES[step // pd.Timedelta(hours=1)]
        means = {period: [SeasonalRollingMean(period, 4, min_samples=1)] for period in seasons}
        recent: dict[int, Any] = {
            1: [RollingMean(window, min_samples=1) for window in (lags[3], lags[-1])]
        }
        transforms: dict[int, Any] = {**recent, **means}
        if history.y.isna().any():
            history = history.assign(y=history.groupby("unique_id").y.ffill().bfill())
        labels = [name for name in history if name != "unique_id" and history[name].dtype == object]
        self.kinds = {name: pd.CategoricalDtype(history[name].dropna().unique()) for name in labels}
        self.peer = MLForecast(
            {"forecast": LGBMRegressor(n_estimators=TREES, verbosity=-1)},
            pd.infer_freq(history.ds.iloc[:3]),
            lags,
            transforms,
            calendar,
            num_threads=2,
            target_transforms=[LocalStandardScaler()],
        )
        self.peer.fit(history.astype(self.kinds), static_features=self.static, dropna=False)

    def update(self, rows: pd.DataFrame) -> None:
        """It takes no gap, so a missing value counts as no sale."""
        self.peer.update(rows.fillna({"y": 0.0}).astype(self.kinds))

    def predict(self, plan: pd.DataFrame) -> pd.DataFrame:
        plan = plan.astype({name: kind for name, kind in self.kinds.items() if name in plan})
        return self.peer.predict(self.horizon, X_df=plan if plan.shape[1] > 2 else None)


def boosted_forecast(
    history: pd.DataFrame, plan: pd.DataFrame, horizon: int, static: Sequence[str]
) -> pd.DataFrame:
    peer = BoostedPeer(horizon, static)
    peer.fit(history)
    return peer.predict(plan)
