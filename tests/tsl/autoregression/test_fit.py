import numpy as np
import pytest
from scipy.optimize import minimize
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.stattools import pacf

from tests.simulate import autoregressive
from tsl.autoregression.fit import ARTANH_SLOPE, lagged, solve
from tsl.autoregression.head import Errors, fit_head, training_sums
from tsl.autoregression.roots import improvability
from tsl.autoregression.whiteness import ljung_box, partial_autocorrelations
from tsl.settings import HeadOptions


def alpha_of(series, order, **options):
    errors = [Errors(str(i), e[:, None], len(e)) for i, e in enumerate(series)]
    return solve(training_sums(errors, order), order, HeadOptions(**options))[:, 0]


def test_closed_form_equals_statsmodels():
    errors = autoregressive([0.5, -0.3], 300)
    expected = AutoReg(np.r_[0, 0, errors], 2, trend="n").fit().params
    np.testing.assert_allclose(alpha_of([errors], 2)[0], expected, atol=1e-8)


@pytest.mark.parametrize("penalty", ["ridge", "artanh"])
def test_penalties_equal_a_direct_search(penalty):
    errors = autoregressive([-0.5, 0.2], 400)

    def objective(alpha):
        size = (
            alpha @ alpha if penalty == "ridge" else np.arctanh(ARTANH_SLOPE * np.abs(alpha)).sum()
        )
        return (
            np.mean((errors - lagged(errors, 2)[:-1] @ alpha) ** 2) / np.mean(errors**2)
            + 0.3 * size
        )

    expected = minimize(objective, [-0.1, 0.1], method="Nelder-Mead", tol=1e-10).x
    np.testing.assert_allclose(
        alpha_of([errors], 2, penalty=penalty, penalty_weight=0.3)[0], expected, atol=1e-4
    )


def test_a_short_series_leans_on_the_pool_and_a_long_one_does_not():
    series = [
        autoregressive([0.8], 5000),
        autoregressive([0.2], 5000, 1),
        autoregressive([-0.8], 12, 2),
    ]
    assert alpha_of(series, 1)[:, 0] == pytest.approx([0.8, 0.2, 0.45], abs=0.08)
    assert np.ptp(alpha_of(series, 1, shared_alpha=True)) == 0


def test_each_step_has_its_own_coefficients():
    errors = autoregressive([0.8], 20_000)
    by_step = np.stack([errors[k : len(errors) - 2 + k] for k in range(3)], axis=1)
    head = fit_head([Errors("a", by_step, 15_000)], HeadOptions())
    assert head.order == 1
    assert head.alpha["a"][:, 0] == pytest.approx([0.8, 0.64, 0.512], abs=0.02)


def test_ljung_box_and_pacf_equal_statsmodels():
    errors = autoregressive([0.15], 200)
    for fitted in (0, 2):
        expected = acorr_ljungbox(errors, [10], model_df=fitted).lb_pvalue.item()
        assert ljung_box(errors, fitted).p_value == pytest.approx(expected)
    np.testing.assert_allclose(partial_autocorrelations(errors, 8), pacf(errors, 8, "ldb")[1:])


def test_the_robust_test_keeps_its_size_when_the_variance_changes():
    size = np.where(np.arange(500) < 60, 6, 1)
    tests = [ljung_box(size * autoregressive([], 500, seed)) for seed in range(300)]
    assert np.mean([test.p_value < 0.05 for test in tests]) > 0.4
    assert np.mean([test.robust_p_value < 0.05 for test in tests]) < 0.08


def test_improvability():
    simple = improvability(np.array([0.5]), 1000)
    assert (simple.verdict, simple.half_life, simple.expected_gain) == (
        "improvable",
        1,
        pytest.approx(0.25),
    )
    cycle = improvability(np.array([2 * 0.9 * np.cos(2 * np.pi / 12), -0.81]), 1000)
    assert [root.kind for root in cycle.roots] == ["complex pair, period 12"]
    assert (
        improvability(np.array([1.0, -0.25]), 1000).general_solution
        == "e_t = c1·(0.5)^t + c2·t·(0.5)^t"
    )
    verdicts = [
        improvability(np.array([a]), n).verdict
        for a, n in ((0.98, 200), (0.98, 10_000), (1.2, 200), (0, 200))
    ]
    assert verdicts == ["near unit root", "improvable", "explosive", "white"]
