"""Under `--every`, a period stays open to the later rows of each series."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tsl
from tsl import Forecaster

FLAGS = {"every": "day", "id": "shop", "target": "amount"}
FIRST_NEW = pd.Timestamp("2024-04-01")


@cache
def sales(dates_only=False):
    random = np.random.default_rng(0)
    seconds = np.sort(random.choice(94 * 86_400, 3_000, replace=False))
    events = pd.DataFrame(
        {
            "paid": pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s"),
            "shop": random.choice(["A", "B", "quiet"], 3_000, p=[0.49, 0.49, 0.02]),
            "amount": random.uniform(1, 20, 3_000).round(2),
        }
    )
    return events.assign(paid=events.paid.dt.normalize()) if dates_only else events


@cache
def fitted(dates_only=False, **flags):
    events = sales(dates_only)
    return Forecaster("ses", report=False, **FLAGS | flags).fit(events[events.paid < FIRST_NEW])


NEW = sales().paid >= FIRST_NEW
BY_NOON = NEW & (sales().paid < "2024-04-02 12:00")
MIDDAY = NEW & sales().paid.dt.hour.between(8, 15)
SHOP_A = NEW & (sales().shop == "A")
FILES = {
    "shop by shop": [SHOP_A, NEW & ~SHOP_A],
    "noon, then the rest": [BY_NOON, NEW & ~BY_NOON],
    "noon, then all": [BY_NOON, NEW],
    "the rest first": [NEW & ~BY_NOON, BY_NOON],
    "midday last": [NEW & ~MIDDAY, MIDDAY],
    "twice": [NEW, BY_NOON, NEW, NEW | ~NEW],
}


@pytest.mark.parametrize("flags", [{}, {"dates_only": True}, {"duplicates": "mean"}], ids=str)
@pytest.mark.parametrize("files", FILES)
def test_files_in_parts_give_what_one_gives(files, flags):
    events = sales(flags.get("dates_only", False))
    model = copy.copy(fitted(**flags))
    for part in FILES[files]:
        model.update(events[part])
    how = flags.get("duplicates", "error")
    pd.testing.assert_frame_equal(model.history, tsl.read(events, **FLAGS, duplicates=how))
    expected = copy.copy(fitted(**flags)).update(events[NEW]).predict()
    pd.testing.assert_frame_equal(model.predict(), expected)


def test_a_busy_shop_that_a_file_lacks_is_late_and_not_zero():
    before = fitted().predict().set_index("unique_id").loc["B"]
    after = copy.copy(fitted()).update(sales()[SHOP_A]).predict().set_index("unique_id").loc["B"]
    assert after.equals(before)


def test_the_fits_last_period_is_open_too(tmp_path):
    events = sales()[~NEW]
    noon = events.paid < "2024-03-31 12:00"
    Forecaster("ses", report=False, **FLAGS).fit(events[noon], out=tmp_path)
    model = Forecaster.load(tmp_path).update(events[~noon])
    pd.testing.assert_frame_equal(model.predict(), fitted().predict())


@pytest.mark.parametrize("fix", ["one event", "export", "cancelled", "total"])
def test_a_known_event_changes_only_with_revise(fix, caplog):
    right = sales()
    place = right.index[NEW][5]
    wrong = right.assign(amount=right.amount.mask(right.index == place, 500))
    right = right.drop(place) if fix == "cancelled" else right
    history = tsl.read(right, **FLAGS)
    file = right[right.paid >= FIRST_NEW]
    if fix in ("one event", "total"):
        file = right.loc[[place]] if fix == "one event" else history[history.ds == FIRST_NEW]
    model = copy.copy(fitted()).update(wrong[NEW]).update(file)
    pd.testing.assert_frame_equal(model.history, tsl.read(wrong, **FLAGS))
    assert fix == "cancelled" or "--revise" in caplog.text
    model.update(file, revise=True).update(right)
    pd.testing.assert_frame_equal(model.history, history)


def test_its_own_history_is_no_news():
    model = copy.copy(fitted())
    pd.testing.assert_frame_equal(model.refit(model.history).history, fitted().history)
    pd.testing.assert_frame_equal(model.predict(), fitted().predict())


@pytest.mark.parametrize("open_days", [5, 7])
def test_a_week_counts_once_its_last_open_day_has_come(open_days):
    events = sales()[(sales().paid.dt.weekday < open_days) & (sales().shop != "quiet")]
    flags = FLAGS | {"every": "week"}
    monday = pd.Timestamp("2024-03-25")
    model = Forecaster("naive", report=False, **flags).fit(events[events.paid < monday])
    counted = []
    for day in pd.date_range(monday, periods=open_days):
        model.update(events[events.paid.dt.normalize() == day])
        counted.append(model.history.dropna().ds.max() == monday)
    assert counted == [False] * (open_days - 1) + [True]
