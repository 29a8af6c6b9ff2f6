"""Write the sample of a new format version. Samples of released versions are never made again."""

from pathlib import Path
from unittest.mock import patch

import pandas as pd

from tests.simulate import autoregressive, frame_of
from tsl import Forecaster, audit
from tsl.cli import main
from tsl.format import FORMAT_VERSION
from tsl.runs.folder import LOCK

SMALL = {"hidden": 4, "horizon": 2, "order": 2, "report": False, "trainer": {"max_epochs": 2}}
RUNS = {
    "gru": {"model": "gru", "past": "visits", "future": "promo", "weighting": "discrepancy"},
    "stack": {
        "model": "stack",
        "members": "rnn,lstm,ftnet,tcn,dsanet,cwrnn,mlp,moving-average,holt-winters,regression,"
        "trend-arma,arima,varx,covariance,ses@week,nbeats,patchtst,linear,theta,ets,croston,"
        "seasonal-naive",
        "head": "online",
        "windows": "6,4",
    },
    "auto": {"model": "auto", "holidays": "DE"},
    "tabular": {
        "model": "stack",
        "members": "trees,quantile-net",
        "past": "visits",
        "future": "promo",
    },
    "joint": {"model": "itransformer", "head": "var", "warmup": 0, "model_args": {"lookback": 8}},
    "arma": {"model": "moving-average", "head": "arma"},
}


def shop(name, seed):
    noise = autoregressive([0.7], 125, seed)
    y = 50 + noise + [3 * (day % 7 == 5) for day in range(125)]
    promo = ["yes" if day % 5 else "no" for day in range(125)]
    return frame_of(y, unique_id=name, visits=noise**2, promo=promo).round({"y": 2, "visits": 2})


def write_chunked(sample):
    """A run in shards, whose series have a shape at the month's end and a closure."""
    frames = [shop(name, seed) for seed, name in enumerate(["007", "b", *"cdefghijkl"])]
    frame = pd.concat(frames).drop(columns=["visits", "promo"])
    frame.loc[frame.ds.dt.is_month_end, "y"] *= 2
    frame.loc[(frame.index >= 40) & (frame.index < 50) & (frame.unique_id == "b"), "y"] = 0
    with patch.multiple("datamodules.chunks", WHOLE_ROWS=1_000, CHUNK_ROWS=800):
        forecaster = Forecaster("theta", horizon=2, report=False)
        forecaster.fit(frame[frame.index < 120], out=sample / "chunked")
    updated = forecaster.update(sample / "new-rows.csv").predict()
    updated.to_csv(sample / "chunked-updated.csv", index=False)


def write_in_service(sample):
    """A run with a log, updated for weeks, in which a series halved and another was retired."""
    frame = pd.concat([shop(name, seed) for seed, name in enumerate(["007", "b", "gone"])])
    frame = frame.drop(columns="visits")
    frame.loc[(frame.index >= 90) & (frame.unique_id == "b"), "y"] /= 2
    forecaster = Forecaster("auto", preset="fast", future="promo", horizon=2, report=False)
    forecaster.fit(frame[frame.index < 80])
    for first in range(80, 120, 2):
        rows = frame[frame.index.isin([first, first + 1])]
        forecaster.predict(plan=rows.drop(columns="y"), publish=first >= 116)
        forecaster.update(rows)
    forecaster.update(frame[frame.index.isin([120, 121])].assign(y=None))
    forecaster.retire("gone").save(sample / "in-service")
    forecaster.published.to_csv(sample / "in-service-published.csv", index=False)
    updated = forecaster.update(sample / "new-rows.csv").predict()
    updated.to_csv(sample / "in-service-updated.csv", index=False)


def write_events(sample):
    """A run under --every, whose last day has come up to noon."""
    events = frame_of((50 + autoregressive([0.7], 160)).round(2))
    events["ds"] = pd.date_range("2020", periods=160, freq="6h")
    forecaster = Forecaster("ses", every="day", horizon=2, report=False).fit(events[:-2])
    forecaster.save(sample / "open-period" / "run")
    events[-3:].to_csv(sample / "open-period" / "new-rows.csv", index=False)
    forecaster.update(events[-3:]).predict().to_csv(sample / "open-period/updated.csv", index=False)


if __name__ == "__main__":
    sample = Path(__file__).parent / f"format-{FORMAT_VERSION}"
    sample.mkdir()
    frame = pd.concat([shop("007", 0), shop("b", 1)])
    frame.loc[frame.index >= 123, ["y", "visits"]] = None
    frame[frame.index >= 120].to_csv(sample / "new-rows.csv", index=False)
    history = frame[frame.index < 122].copy()
    history.loc[history.index >= 120, ["y", "visits"]] = None
    for name, flags in RUNS.items():
        forecaster = Forecaster(**SMALL | flags).fit(history, out=sample / name)
        updated = forecaster.update(sample / "new-rows.csv").predict()
        updated.to_csv(sample / f"{name}-updated.csv", index=False)
    write_chunked(sample)
    write_in_service(sample)
    write_events(sample)
    errors = autoregressive([0.8], 300)
    audit(frame_of((50 + errors).round(2), forecast=50.0), out=sample / "audit")
    (sample / "audit" / "report.html").unlink()  # large, and never read again
    (sample / "study.yaml").write_text("base: {data: macro}\ngrid: {model: [naive, ses]}\n")
    main(["study", str(sample / "study.yaml"), "--out", str(sample / "study"), "--workers", "1"])
    for lock in sample.rglob(LOCK):
        lock.unlink()
