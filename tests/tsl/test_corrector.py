import shutil
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks.load import french_load
from tests.simulate import autoregressive, frame_of
from tsl import Corrector, Forecaster, InputError, audit
from tsl.autoregression.drift import DriftDetector

DAY = pd.Timedelta(days=1)


def backtest(errors, horizon=1, name="a", frequency="D"):
    frame = frame_of(50 + errors, frequency, unique_id=name, forecast=50.0)
    leads = [frame.assign(cutoff=frame.ds.shift(lead)) for lead in range(1, horizon + 1)]
    return pd.concat(leads).dropna(subset="cutoff").sort_values(["cutoff", "ds"], ignore_index=True)


def ratio(rows):
    return ((rows.y - rows.forecast) ** 2).mean() / ((rows.y - rows.backbone) ** 2).mean()


def flipping(seed):
    errors = np.random.default_rng(seed).normal(size=1600)
    for t in range(1, 1600):
        errors[t] += (-0.7 if t < 1000 else 0.8) * errors[t - 1]
    return errors


@pytest.mark.parametrize(
    ("count", "frequency", "length"),
    [(1, "D", 420), (2, "B", 420), (14, "D", 420), (1, "15min", 3200)],
)
def test_step_by_step_equals_the_audit(tmp_path, count, frequency, length):
    rows = pd.concat(
        [backtest(autoregressive([0.8], length, k), 2, k, frequency) for k in range(count)]
    )
    rows.loc[rows.ds == rows.ds.iloc[700], "y"] = np.nan
    cutoffs = rows.cutoff.unique()[-25:]
    Corrector().fit(rows[rows.ds <= cutoffs[0]]).save(tmp_path)
    Corrector.load(tmp_path).update(rows[rows.cutoff < cutoffs[0]].assign(y=np.nan)).save(tmp_path)
    found = []
    for cutoff in cutoffs:
        corrector = Corrector.load(tmp_path).update(
            rows.loc[rows.ds == cutoff, ["unique_id", "ds", "y"]]
        )
        found.append(corrector.correct(rows[rows.cutoff == cutoff].drop(columns="y")))
        corrector.save(tmp_path)
    both = pd.concat(found).merge(audit(rows).predictions, on=["unique_id", "ds", "cutoff"])
    assert len(both) == 49 * count
    assert (both.forecast_x != 50).all()
    np.testing.assert_allclose(both.forecast_x, both.forecast_y, rtol=1e-9)


def test_actuals_may_be_late_out_of_order_and_repeated():
    rows = backtest(autoregressive([0.8], 400))
    recent, answers = rows[350:-1], []
    for order in (recent, pd.concat([recent, recent[:20]]).sample(frac=1, random_state=0)):
        corrector = Corrector().fit(rows[:350])
        corrector.correct(recent.drop(columns="y"))
        for start in range(0, len(order), 10):
            corrector.update(order[start : start + 10][["ds", "y"]])
        answers.append(corrector.correct(rows[-1:].drop(columns="y")))
    pd.testing.assert_frame_equal(*answers)
    assert answers[0].forecast[0] - 50 == pytest.approx(0.8 * (rows.y.iloc[-2] - 50), abs=0.4)


def test_intervals_cover():
    rows = backtest(autoregressive([0.8], 2000), 3)
    found = Corrector().fit(rows[:3000]).correct(rows[3000:])
    assert found.y.between(found["lo-90"], found["hi-90"]).mean() == pytest.approx(0.9, abs=0.03)


def test_a_flip_is_followed_and_rings_the_alarm():
    results = [audit(backtest(flipping(seed))) for seed in range(10)]
    assert np.mean([ratio(result.predictions[-400:]) for result in results]) < 0.45
    flip = pd.Timestamp("2020") + 1000 * DAY
    rang = [
        any(flip <= pd.Timestamp(a["time"]) < flip + 50 * DAY for a in r.metrics["alarms"])
        for r in results
    ]
    assert sum(rang) >= 9


@pytest.mark.parametrize("alpha", [[], [0.8], [-0.7], [0.6, -0.3]])
def test_false_alarms_are_rare(alpha):
    assert (
        np.mean(
            [
                bool(
                    DriftDetector.start().advance(np.arange(1000), autoregressive(alpha, 1000, s))[
                        1
                    ]
                )
                for s in range(200)
            ]
        )
        <= 0.05
    )


@pytest.mark.parametrize(
    ("kind", "shift", "factor"), [("level", 1.5, 1), ("spread", 0, 3), ("spread", 0, 0.2)]
)
def test_the_alarm_says_what_changed(kind, shift, factor):
    errors = autoregressive([], 600)
    errors[500:] = shift + factor * errors[500:]
    first, *_ = DriftDetector.start().advance(np.arange(len(errors)), errors)[1]
    assert (500 <= first.time < 550, first.kind) == (True, kind)


def test_zeros_constants_gaps_and_wild_values_do_no_harm():
    errors = autoregressive([0.8], 6000)
    errors[500:2000], errors[2000:3000], errors[3200:3600], errors[4000] = 0, 2, np.nan, 1e12
    rows = audit(backtest(errors)).predictions
    assert ratio(rows[rows.ds > pd.Timestamp("2020") + 4000 * DAY]) < 0.45


def test_short_series_learn_together():
    rows = pd.concat([backtest(autoregressive([0.8], 24, k), name=k) for k in range(150)])
    assert ratio(audit(rows).predictions) < 0.5


def test_the_state_does_not_grow(tmp_path):
    for rows in (2_000, 20_000):
        Corrector().fit(backtest(autoregressive([0.8], rows), frequency="h")).save(
            tmp_path / str(rows)
        )
    small, large = (
        next((tmp_path / name).rglob("*.ckpt")).stat().st_size for name in ("2000", "20000")
    )
    assert large < 1.02 * small


def test_a_crash_while_saving_loses_nothing(tmp_path, monkeypatch):
    rows = backtest(autoregressive([0.8], 300))
    corrector = Corrector().fit(rows[:-1])
    corrector.save(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(zipfile.ZipFile, "writestr", lambda *_: 1 / 0)
        Corrector().fit(rows[:50]).save(tmp_path)
    assert Corrector.load(tmp_path).correct(rows[-1:]).equals(corrector.correct(rows[-1:]))


def test_the_command(tmp_path, command):
    rows = backtest(autoregressive([0.8], 3000)).rename(columns={"forecast": "Plan"})
    audit(rows[:-2], out=tmp_path / "audit")
    rows[-2:].assign(y=[55, None]).to_csv(tmp_path / "new.csv", index=False)
    flags = [
        "--data",
        tmp_path / "new.csv",
        "--out",
        tmp_path / "out.csv",
        "--save",
        tmp_path / "audit",
    ]
    assert command("correct", tmp_path / "audit", *flags)[0] == 0
    assert pd.read_csv(tmp_path / "out.csv").forecast[1] == pytest.approx(54, abs=1)
    assert "holds no corrector" in command("correct", tmp_path, *flags)[2]
    with pytest.raises(InputError, match="no forecasts"):
        Corrector.load(tmp_path / "audit").correct(rows[["ds", "y"]])


@pytest.mark.parametrize(
    "sample", sorted(Path(__file__).parent.glob("runs/format-*")), ids=lambda p: p.name
)
def test_a_stored_audit_is_a_corrector(sample, tmp_path):
    folder = shutil.copytree(sample / "audit", tmp_path / "audit")
    last = pd.read_csv(folder / "predictions.csv", parse_dates=["ds"]).ds.max()
    rows = frame_of([53, np.nan], start=last + DAY, forecast=50.0)
    assert Corrector.load(folder).correct(rows).forecast[1] == pytest.approx(52.4, abs=0.7)


@pytest.mark.parametrize(
    ("columns", "models"),
    [
        ("yhat yhat_lower yhat_upper", ["yhat"]),
        ("AutoETS AutoETS-lo-80 AutoETS-hi-80 Theta", ["AutoETS", "Theta"]),
        ("NHITS-median NHITS-lo-90.0 DeepAR DeepAR-median DeepAR-loc", ["NHITS-median", "DeepAR"]),
    ],
)
def test_other_tools_backtests(columns, models):
    rows = backtest(autoregressive([0.8], 100), 2).drop(columns="forecast")
    rows = rows.assign(**dict.fromkeys(columns.split(), 50.0))
    assert list(audit(rows.reset_index()).metrics["models"]) == models


def test_the_french_load_forecast(data_folder):
    rows = audit(french_load(data_folder / "load", 2021, 2022)).predictions
    assert ratio(rows[rows.ds.dt.year == 2022]) < 0.79


def test_a_forecasters_online_head_learns_in_updates_as_in_the_backtest():
    frame = frame_of(autoregressive([0.8], 500).cumsum())
    whole = Forecaster("naive", horizon=2).fit(frame)
    online = Forecaster("naive", horizon=2, head="online").fit(frame)
    assert online.metrics["test"]["mse"] < 0.5 * online.metrics["naive"]["mse"]
    assert whole.metrics["test"]["mse"] < 0.5 * whole.metrics["naive"]["mse"]


def test_a_finer_clock_keeps_most_of_the_gain(data_folder):
    hours = french_load(data_folder / "load", 2021).drop_duplicates("ds")
    fine = hours.set_index("ds")[["forecast", "y"]].resample("15min").interpolate().reset_index()
    fine["cutoff"] = fine.ds.dt.normalize() - pd.Timedelta(hours=15)
    assert 1 - ratio(audit(fine).predictions) > 0.7 * (1 - ratio(audit(hours).predictions))


def test_the_columns_that_make_the_id_come_last():
    rows = pd.concat(
        backtest(autoregressive([0.8], 60)).assign(store=store, item=item)
        for store in ("north", "south")
        for item in (1, 2)
    ).drop(columns="unique_id")
    corrected = Corrector(id="store,item").fit(rows).correct(rows[-1:].assign(item=3))
    assert corrected.iloc[0, -2:].to_dict() == {"store": "south", "item": 3}
    assert list(audit(rows, id="store,item").predictions)[-3:] == ["model", "store", "item"]
