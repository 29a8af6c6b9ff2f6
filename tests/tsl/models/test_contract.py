"""What every `--model` promises: fit, no leak, save, load and update."""

import numpy as np
import pandas as pd
import pytest

from tests.simulate import QUICK
from tsl import Forecaster
from tsl.catalogue import CATALOGUE

CASES = [(model, {"past": "visits", "future": "promo"}) for model in CATALOGUE]
CASES += [
    ("varx", {}),
    ("theta", {"head": "online", "holidays": "US"}),
    ("linear", {"head": "online", "holidays": "US"}),
    ("covariance", {"bidirectional": True, "windows": "12,8,5"}),
    ("stack", {"members": "ses,regression@week"}),
    ("regression", {"basis": "gaussian"}),
    ("regression", {"basis": "polynomial", "weighting": "discrepancy"}),
    ("holt-winters", {"seasonal": "multiplicative"}),
    ("cwrnn", {"transform": "window"}),
    ("lstm", {"transform": "es", "segment": 16}),
    *((model, {"adapt": "gradient", "adapt_rate": 0.01}) for model in ("gru", "itransformer")),
]
HORIZON, TEST_START = 3, 120


@pytest.mark.parametrize(
    ("model", "flags"), CASES, ids=[f"{m}-{'-'.join(map(str, f.values()))}" for m, f in CASES]
)
def test_contract(shops, tmp_path, model, flags, weights):
    shops.loc[[30, 100, 131], "y"] = np.nan
    shops.loc[125, "y"] *= 100
    shops.loc[290:, "y"] += 200
    days = shops.ds.unique()
    flags = (
        flags | weights | QUICK | {"horizon": HORIZON, "order": 2, "report": False, "budget": 1e6}
    )
    backtest = Forecaster(model, **flags).fit(shops).predictions
    assert np.isfinite(backtest.iloc[:, 3:]).all(axis=None)
    assert len(backtest) == 2 * (30 + 29 + 28) - 3

    # This one never sees a row before its turn, so equal forecasts also prove that none leaked.
    def rows(first, stop):
        """Return observed rows, and the future covariates after them."""
        part = shops[shops.ds.isin(days[first : stop + HORIZON])].copy()
        part.loc[part.ds >= days[stop], ["y", "visits"]] = np.nan
        return part

    Forecaster(model, split="0.75,0.25", **flags).fit(rows(0, TEST_START)).save(tmp_path / "run")
    forecaster, forecasts = Forecaster.load(tmp_path / "run"), []
    for stop in range(TEST_START, 147, 2):
        ahead = forecaster.predict()
        first = ahead.groupby("unique_id").ds.transform("min")
        forecasts.append(ahead.assign(cutoff=first - pd.Timedelta(days=1)))
        forecaster.update(rows(stop, stop + 2))
        if stop == 134:
            forecaster.save(tmp_path / "run", overwrite=True)
            forecaster = Forecaster.load(tmp_path / "run")
    both = pd.concat(forecasts).merge(backtest, on=["unique_id", "ds", "cutoff"])
    assert len(both) >= 2 * 13 * HORIZON
    if "adapt" in flags:  # when this one was made, the other series' next row had come
        both = both[(both.unique_id != "007") | (both.cutoff != days[130])]
    for column in ("forecast", "lo-90", "hi-90"):
        # The later intervals have learnt from the errors of the one that is left out.
        rtol = 1e-3 if "adapt" in flags and column != "forecast" else 1e-6
        np.testing.assert_allclose(both[f"{column}_x"], both[f"{column}_y"], rtol=rtol)
