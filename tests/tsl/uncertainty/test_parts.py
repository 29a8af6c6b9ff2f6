"""Each part of the distribution alone, against a library, brute force or a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from scipy.stats import expon

from datamodules.numerics.stacked import Ragged
from tests.simulate import autoregressive
from tsl.uncertainty.barriers import FEWEST_MOVES, FEWEST_RETURNS, Barrier
from tsl.uncertainty.controller import Controller
from tsl.uncertainty.evidence import ErrorRecord
from tsl.uncertainty.forecast import Forecast
from tsl.uncertainty.growth import growth_powers, log_growth
from tsl.uncertainty.naive import NaiveRecord
from tsl.uncertainty.recent import Arrivals
from tsl.uncertainty.regression import NormalPrior, lean_coefficients, scale_coefficients
from tsl.uncertainty.running import DiscountedMean
from tsl.uncertainty.shape import GRID, NORMAL_SCORES, STUDENT, on_the_grid, shape_of
from tsl.uncertainty.spread import Spread

FLAT = [NormalPrior(0.0, 100.0)] * 2
values_with_gaps = st.lists(st.sampled_from([0, 1, 2, 3, 3, 3.5, np.nan]), min_size=1, max_size=40)


def arrivals_of(y, horizon, point=0.0):
    values = Ragged.of([np.asarray(y, float)])
    origins = Ragged.of([np.arange(len(y) + 1)])
    return Arrivals(values, values, Forecast(origins, np.full((len(y) + 1, horizon), point)))


@given(st.lists(values_with_gaps, min_size=1, max_size=4), st.integers(1, 3))
def test_running_means_are_those_of_pandas(series, period):
    y = Ragged.of([np.array(values, float) for values in series])
    means = DiscountedMean.none(len(y), period).along(y.spans, y.values, 5).mean
    for own, values in zip(y.spans.widened(period).split(means), series, strict=True):
        by_phase = pd.Series(values, dtype=float).groupby(np.arange(len(values)) % period)
        expected = by_phase.transform(lambda phase: phase.ewm(alpha=1 - np.exp(-1 / 5)).mean())
        np.testing.assert_allclose(own[period:], expected.fillna(0))


@pytest.mark.parametrize("alpha", [0, 0.8, 1])
def test_the_growth_is_the_variograms_whatever_the_season_and_the_trend(alpha):
    t = np.arange(2_000)
    y = [autoregressive([alpha], len(t), seed) + 0.3 * t + 20 * (t % 7 == 0) for seed in range(20)]
    leads = np.array([4, 16, 64])
    truth = np.sqrt(leads if alpha == 1 else (1 - alpha**leads) / (1 - alpha))
    growth = np.exp(log_growth(growth_powers(Ragged.of(y), 7), leads))
    assert growth.mean(axis=0) == pytest.approx(truth, rel=0.1)


def test_the_regressions_are_those_of_statsmodels():
    random = np.random.default_rng(0)
    terms = sm.add_constant(random.normal(size=4_000))
    errors = np.exp(terms @ [0.2, 0.5]) * random.normal(size=4_000)
    gamma = sm.GLM(np.abs(errors), terms, sm.families.Gamma(sm.families.links.Log())).fit()
    assert scale_coefficients(terms, errors, FLAT, 4_000) == pytest.approx(gamma.params, abs=0.005)
    scores = terms @ [0.3, -0.4] + random.standard_t(3, 4_000)
    median = sm.QuantReg(scores, terms).fit(0.5)
    assert lean_coefficients(terms, scores, FLAT, 4_000) == pytest.approx(median.params, abs=0.02)
    priors = [NormalPrior(0.7, 0.1)] * 2
    assert scale_coefficients(terms, errors, priors, 0) == pytest.approx([0.7, 0.7])


def test_the_shape_goes_from_a_wide_student_to_the_scores_own():
    scores = np.random.default_rng(0).exponential(size=50_000) - np.log(2)
    left = np.tile(scores[:, None], len(GRID))
    wanted = np.array([0.05, 0.5, 0.95])
    learnt = on_the_grid(shape_of(left, 1, 50_000), ndtri(wanted))
    assert learnt == pytest.approx(expon.ppf(wanted) - np.log(2), abs=0.03)
    assert shape_of(left[:0], 1, 0) == pytest.approx(np.sqrt(1.5) * STUDENT)


@pytest.mark.parametrize("horizon", [1, 4])
def test_the_controller_restores_the_coverage_of_each_level(horizon):
    """The errors are half as large again as the spread says, and have heavier tails."""
    y = 1.5 * np.random.default_rng(0).standard_t(4, 12_000)
    cells = np.ones((len(y) + 1, horizon))
    spread = Spread(cells, 0 * cells, NORMAL_SCORES[None], 0 * cells.astype(int), None, 0.0)
    spread, _ = Controller.start(1, horizon, 2).along(arrivals_of(y, horizon), spread, (50, 90))
    reach = spread.at(ndtri([0.75, 0.95]))[:-1, 0]
    assert np.mean(np.abs(y[:, None]) <= reach, axis=0) == pytest.approx([0.5, 0.9], abs=0.015)


@given(values_with_gaps, st.integers(0, 40))
def test_the_evidence_does_not_depend_on_how_the_rows_arrive(y, cut):
    cut = min(cut, len(y))
    blank = ErrorRecord.of(NaiveRecord.none(1, 3), 4)
    at_once = blank.along(arrivals_of(y, 4, 2.0)).evidence()
    first = blank.along(arrivals_of(y[:cut], 4, 2.0))
    later = first.after.along(arrivals_of(y[cut:], 4, 2.0)).evidence()
    np.testing.assert_allclose(later.first_scale, at_once.first_scale[cut:], rtol=1e-6)
    np.testing.assert_allclose(first.evidence().first_scale, at_once.first_scale[: cut + 1])
    for name, values in later.terms.items():
        np.testing.assert_allclose(values, at_once.terms[name][cut:], atol=1e-6)


def barrier_by_hand(values):
    y = [value for value in values if value == value]
    moves = np.diff(y)
    if (moves <= 0).all() and np.count_nonzero(moves) >= FEWEST_MOVES:
        return y[-1]
    returns = 0
    for row in range(int(np.argmax(y)) + 1 if y else 0, len(y)):
        second = max((value for value in y[:row] if value < max(y)), default=None)
        returns += (y[row] != y[row - 1]) * (int(y[row] == max(y)) - int(y[row] == second))
    return max(y) if returns >= FEWEST_RETURNS else np.inf


@given(values_with_gaps, st.integers(0, 40), st.sampled_from(["free", "full", "falling"]))
def test_barriers_by_hand(y, cut, kind):
    y = np.array(y + y, float)
    y = {"free": y, "full": np.minimum(y, 3), "falling": -np.nancumsum(y)}[kind]
    first = Barrier.none(1).along(Ragged.of([y[:cut]])).take(np.array([-1]))
    values = first.along(Ragged.of([y[cut:]])).value
    assert values.tolist() == [barrier_by_hand(y[:end]) for end in range(len(y[:cut]), len(y) + 1)]


@pytest.mark.parametrize("rate", [1, 5, 40])
def test_free_counts_seldom_show_a_capacity(rate):
    y = Ragged.of(list(1.0 * np.random.default_rng(0).poisson(rate, (300, 400))))
    assert np.isfinite(Barrier.none(300).along(y).value).mean() < 0.02
