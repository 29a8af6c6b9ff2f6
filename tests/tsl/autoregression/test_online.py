"""The online head and its regressors, against brute force and processes of known truth."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.simulate import autoregressive
from tsl.autoregression.experts import coefficients_of, expert_weights
from tsl.autoregression.feeds import NEVER, Feed, Memory
from tsl.autoregression.online import OnlineHead
from tsl.autoregression.regressors import Design, Regressors
from tsl.autoregression.tallies import discounted


def feed_of(errors, name="a"):
    """A forecast of 0 for each row, one step ahead."""
    rows = len(errors)
    return Feed(
        name, np.arange(rows + 1), errors, np.arange(rows), np.ones(rows, int), np.zeros(rows)
    )


def corrected(errors, **options):
    head = OnlineHead.start(["a"], 1, 1, 2, **options)
    head, (answer,), _ = head.advance([feed_of(errors)], [None])
    return head, answer.shift


def test_the_regressors_by_brute_force():
    errors, period = autoregressive([0.3], 400), 5
    regressors = Regressors([feed_of(errors)], [Memory.empty(5)], Design.of(period, 2, 1))
    row = 300
    scale = np.quantile(np.abs(errors[row - 128 : row]), 0.7)
    table = regressors.table(np.array([row]))[0] * scale
    means = [errors[row - span : row].mean() for span in (16, 64)]
    assert table[:6] == pytest.approx(
        [scale, -errors[row - 1], errors[row - 1], errors[row - 2], *means]
    )
    assert table[8:13] == pytest.approx(errors[row - period * np.array([1, 2, 3, 7, 14])])
    assert table[-1] == pytest.approx(errors[row])


@given(st.integers(10, 190))
def test_no_correction_depends_on_later_rows(row):
    errors = autoregressive([0.8], 200)
    changed = np.r_[errors[:row], 50 - errors[row:]]
    assert corrected(errors)[1][: row + 1] == pytest.approx(corrected(changed)[1][: row + 1])


@given(st.integers(1, 299))
def test_rows_give_the_same_corrections_however_they_are_cut(cut):
    errors = autoregressive([0.8], 300)
    head, memories, shifts = OnlineHead.start(["a"], 1, 1, 2), [None], []
    for begin, end in ((NEVER, cut), (cut, None)):
        head, (answer,), memories = head.advance([feed_of(errors).between(begin, end)[0]], memories)
        shifts.append(answer.shift)
    assert np.concatenate(shifts) == pytest.approx(corrected(errors)[1])


def test_it_finds_an_autoregression_and_leaves_white_noise_alone():
    errors = autoregressive([0.6, 0.2], 6000)
    head, shift = corrected(errors, fixed=True)
    assert head.autoregression().alpha == pytest.approx([0.6, 0.2], abs=0.04)
    assert np.mean((errors - shift)[500:] ** 2) == pytest.approx(1, abs=0.05)
    white = autoregressive([], 6000)
    assert np.mean((white - corrected(white)[1]) ** 2) < 1.003 * np.mean(white**2)


def test_an_expert_without_a_ridge_is_least_squares():
    table = np.c_[np.ones(50), np.random.default_rng(0).normal(size=(50, 3))]
    solved = coefficients_of((table.T @ table)[None], np.arange(3), 0)[0]
    assert solved == pytest.approx(np.linalg.lstsq(table[:, :3], table[:, 3])[0])


def test_the_better_expert_gains_weight_with_the_evidence():
    few, many = expert_weights(np.array([[10.0, 11], [1000, 1100]]), np.array([10, 1000]), 1)
    assert few[0] == pytest.approx(1 / (1 + np.exp(-0.25)))
    assert many[0] > 0.999


@pytest.mark.parametrize("columns", [1, 200])
def test_discounted_sums_by_brute_force(columns):
    totals = np.random.default_rng(0).normal(size=(6, columns))
    _, tally = discounted(None, totals.copy(), [0.5], finished=5)
    assert tally.finished[0] == pytest.approx(0.5 ** np.arange(4, -1, -1) @ totals[:5])
    assert tally.unfinished == pytest.approx(totals[5])
