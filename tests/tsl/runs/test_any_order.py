"""However rows, revisions and refits come, the run ends as after the plain order."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test

import tsl
from tests.simulate import autoregressive, frame_of
from tsl import Forecaster

FITTED, LENGTH = 60, 400  # days
DAYS = pd.date_range("2020-01-01", periods=LENGTH)
NAMES = ["a", "b", "c", "joins"]
KINDS = {"rows": {}, "plans": {"future": "price"}, "events": {"every": "day", "id": "unique_id"}}
HORIZON = 2


@cache
def true_rows(kind):
    parts = []
    for k, name in enumerate(NAMES):
        price = np.random.default_rng(k).uniform(1, 3, LENGTH).round(2)
        y = (
            50
            + 10 * k
            + 3 * autoregressive([0.7], LENGTH, k)
            + 5 * (DAYS.day_of_week > 4)
            - 4 * price
        )
        rows = frame_of(y.round(2), unique_id=name, price=price)
        parts.append(rows[FITTED + 2 :] if name == "joins" else rows)
    frame = pd.concat(parts, ignore_index=True)
    if kind == "events":
        frame = pd.concat(
            [frame.assign(ds=frame.ds + pd.Timedelta(hours=h)) for h in (9, 15)], ignore_index=True
        )
    return frame if kind == "plans" else frame.drop(columns="price")


@cache
def fitted(kind):
    frame = true_rows(kind)
    model = Forecaster("linear", horizon=HORIZON, report=False, **KINDS[kind])
    return model.fit(frame[frame.ds < DAYS[FITTED]])


def ordered(frame):
    return frame.sort_values(
        [c for c in ("unique_id", "cutoff", "ds") if c in frame], ignore_index=True
    )


class AnyOrder(RuleBasedStateMachine):
    """The plain run gets the right rows at once. The other is put right before it is asked."""

    def __init__(self, kind, folder):
        super().__init__()
        self.kind, self.folder = kind, folder
        self.truth = true_rows(kind)
        self.plain, self.model = copy.copy(fitted(kind)), copy.copy(fitted(kind))
        self.stop = FITTED
        self.owed = self.truth[:0]  # the rows that have come wrong, or not at all

    def between(self, first, stop):
        return self.truth[self.truth.ds.between(DAYS[first], DAYS[stop], inclusive="left")]

    @rule(days=st.sampled_from([1, 2, 9, 35]), seed=st.integers(0, 99))
    def send(self, days, seed):
        random = np.random.default_rng(seed)
        rows = self.between(self.stop, min(self.stop + days, LENGTH - HORIZON - 1))
        if not len(rows):
            return
        self.stop = min(self.stop + days, LENGTH - HORIZON - 1)
        self.plain.update(rows)
        spoilt = rows.sample(min(len(rows), random.integers(3)), random_state=seed)
        self.owed = pd.concat([self.owed, spoilt])
        sent = rows.assign(y=rows.y.mask(rows.index.isin(spoilt.index), 3 * rows.y))
        if self.kind == "plans":
            sent["price"] = sent.price.mask(rows.index.isin(spoilt.index[:1]), 2.0)
            parts = [
                part for _, part in sent.groupby("unique_id")
            ]  # a plan counts from when it came
        else:
            sent = sent.drop(spoilt.index[:1])
            parts = [part for _, part in sent.groupby(random.integers(3, size=len(sent)))]
        for number in (
            random.integers(len(parts), size=1).tolist() + random.permutation(len(parts)).tolist()
        ):
            self.model.update(parts[number], insist=True)

    @rule()
    def revise(self):
        if len(self.owed):
            self.model.update(self.owed, revise=True)
        self.owed = self.truth[:0]

    @rule()
    def send_all_again(self):
        self.model.update(self.between(0, self.stop), revise=True)
        self.owed = self.truth[:0]

    @rule()
    def publish(self):
        self.revise()
        plan = self.between(self.stop, self.stop + HORIZON).drop(columns="y")
        plan = (
            plan[plan.unique_id.isin(self.plain.history.unique_id)]
            if self.kind == "plans"
            else None
        )
        found, expected = (
            ordered(one.predict(plan=plan, publish=True)) for one in (self.model, self.plain)
        )
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)

    @rule(name=st.sampled_from(["a", "b"]))
    def retire(self, name):
        self.plain.retire(name)
        self.model.retire(name)

    @rule(with_a_file=st.booleans())
    def refit(self, with_a_file):
        self.plain.refit()
        if with_a_file and len(self.owed):
            self.model.refit(self.owed)
            self.owed = self.truth[:0]
        else:
            self.revise()
            self.model.refit()

    @rule()
    def save_and_load(self):
        self.model.save(self.folder)
        self.model = Forecaster.load(self.folder)

    def teardown(self):
        self.publish()
        expected = tsl.read(self.between(0, self.stop), **KINDS[self.kind])
        pd.testing.assert_frame_equal(self.model.history, expected)
        pd.testing.assert_frame_equal(self.model.published, self.plain.published, rtol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_any_order_gives_the_history_the_log_and_the_forecasts_of_the_plain_one(
    kind, tmp_path_factory
):
    run_state_machine_as_test(
        lambda: AnyOrder(kind, tmp_path_factory.mktemp("run")),
        settings=settings(max_examples=5, stateful_step_count=14),
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gap", [False, True])
def test_a_series_that_joined_comes_of_age_alike_in_any_parts(kind, gap):
    truth = true_rows(kind)
    if gap:
        truth = truth.assign(y=truth.y.mask(truth.ds.between(DAYS[160], DAYS[163])))
    forecasts = []
    for stops in ([70, 190], [70, 150, 170, 190], [70, 155, 162, 190]):
        model = copy.copy(fitted(kind))
        for stop in stops:
            rows = truth[truth.ds < DAYS[stop + HORIZON]]
            model.update(rows.assign(y=rows.y.where(rows.ds < DAYS[stop])))
        forecasts.append(model.predict())
    for forecast in forecasts[1:]:
        pd.testing.assert_frame_equal(forecast, forecasts[0], rtol=1e-5)
