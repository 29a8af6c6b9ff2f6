"""The tracking head's maths, against brute force and known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from datamodules.numerics.spans import Spans
from datamodules.numerics.stacked import Ragged
from tsl.autoregression.tracking import learning
from tsl.autoregression.tracking.regressors import Means
from tsl.autoregression.tracking.rounds import Timetable
from tsl.uncertainty import sizing

seeds = st.integers(0, 10_000)


@given(seeds)
def test_the_coefficients_solve_the_weighted_ridge_regression(seed):
    random = np.random.default_rng(seed)
    regressors = random.normal(size=(50, 4))
    errors = regressors @ random.normal(size=4) + random.normal(size=50)
    weights = random.uniform(0.1, 1, 50)
    moments = learning.moments_of(regressors, errors, weights, Spans(np.array([20, 30]))).sum(0)
    found = learning.coefficients_of(np.array([moments, moments]), 4)
    for coefficients, prior in zip(found, learning.PRIOR_ERRORS, strict=True):
        ridge = prior * weights @ errors**2 / 51
        design = np.r_[regressors * np.sqrt(weights)[:, None], np.sqrt(ridge) * np.eye(4)]
        target = np.r_[errors * np.sqrt(weights), np.zeros(4)]
        assert coefficients == pytest.approx(np.linalg.lstsq(design, target)[0], abs=1e-3)


def shares_after(rounds, record, signal, random):
    """The long regression proposes `signal`, and the others noise."""
    for _ in range(rounds):
        corrections = random.normal(size=(7, 3))
        errors = signal * corrections[:, 0] + 0.3 * random.normal(size=7)
        losses = learning.losses_of(errors, corrections, np.zeros(7, bool), Spans(np.array([7])))
        record = learning.record_after(record, losses)
    return learning.shares_of(record, np.zeros(1))[0].tolist(), record


@given(seeds)
def test_a_share_is_earned_and_lost_however_long_the_record(seed):
    random = np.random.default_rng(seed)
    shares, record = shares_after(100, learning.PRIOR[None], 0, random)
    assert shares == [0, 0, 0]
    shares, record = shares_after(15, record, 1, random)
    assert shares == [1, 0, 0]
    assert shares_after(15, record, 0, random)[0] == [0, 0, 0]


@given(seeds, st.integers(-12, 2), st.integers(1, 8))
def test_means_of_a_stretch(seed, first, rows):
    random = np.random.default_rng(seed)
    series = [np.where(random.random(n) < 0.3, np.nan, random.normal(size=n)) for n in (14, 20)]
    means = Means(Ragged.of(series), np.array([10, 10]))
    found = means.between(np.arange(2), np.full(2, first), np.full(2, first + rows))
    for values, mean in zip(series, found, strict=True):
        places = np.arange(len(values)) - (len(values) - 10)
        chosen = values[(first <= places) & (places < first + rows) & ~np.isnan(values)]
        assert mean == pytest.approx(chosen.mean() if len(chosen) else np.nan, nan_ok=True)


@pytest.mark.parametrize(("deviation", "factor"), [(1, 1), (1.2, 1), (8, 7.5), (0.1, 0.105)])
def test_intervals_are_resized_only_where_errors_are_clearly_of_another_size(deviation, factor):
    errors = deviation * np.random.default_rng(0).normal(size=20_000)
    sums = sizing.terms_of(errors, np.zeros(20_000, bool), np.zeros(20_000, int), 1).sum(axis=0)
    recent = sizing.RecentErrors.of(sums[None], np.ones((1, 1)), np.ones(1), Timetable(1, 1, 1, 0))
    assert recent.deviation.item() == pytest.approx(deviation, rel=0.03)
    assert recent.factors(np.full((2, 1, 1), 1.645), 90).item() == pytest.approx(factor, rel=0.03)
