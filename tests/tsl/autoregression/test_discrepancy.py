import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from experiments.theory import bound_ratios, regime_losses
from tests.simulate import autoregressive
from tsl.autoregression.discrepancy import discrepancy, error_rows, step_discrepancies
from tsl.autoregression.head import Errors, fit_head
from tsl.autoregression.trust_region import dc_maximum, exact_maximum, quadratic
from tsl.autoregression.weighting import joint_weights, two_stage_weights
from tsl.settings import HeadOptions


def brute_force(moments, radius, random):
    """Search the ball at random, and polish the best points."""
    points = random.normal(size=(20_000, len(moments) - 1))
    points *= (
        radius
        * np.minimum(1, 2 * random.random((20_000, 1)))
        / np.linalg.norm(points, axis=1, keepdims=True)
    )

    def value(alpha):
        return quadratic(moments, alpha * radius / max(radius, np.linalg.norm(alpha)))

    starts = points[np.argsort(-quadratic(moments, points))[:3]]
    return max(
        -minimize(lambda a: -value(a), start, method="Nelder-Mead", tol=1e-10).fun
        for start in starts
    )


@pytest.mark.parametrize("case", ["any", "hard", "nearly hard", "concave", "no pull"])
@given(
    seed=st.integers(0, 10_000), order=st.integers(1, 3), radius=st.sampled_from([0.3, 1.0, 4.0])
)
def test_the_exact_solver_equals_brute_force_and_never_loses_to_dc(case, seed, order, radius):
    random = np.random.default_rng(seed)
    half = random.normal(size=(order + 1, order + 1))
    moments = -half @ half.T if case == "concave" else half + half.T
    top = np.linalg.eigh(moments[1:, 1:])[1][:, -1]
    pull = moments[0, 1:] * (case != "no pull")
    if "hard" in case:
        pull = 0.1 * (pull - (pull @ top) * top) + 1e-9 * (case == "nearly hard") * top
    moments[0, 1:] = moments[1:, 0] = pull
    value, alpha = exact_maximum(moments, radius)
    assert np.linalg.norm(alpha) <= radius * (1 + 1e-9)
    assert value == pytest.approx(brute_force(moments, radius, random), abs=1e-5)
    assert value >= dc_maximum(moments, radius)[0] - 1e-9


def test_dc_is_exact_on_concave_problems():
    half = np.random.default_rng(0).normal(size=(20, 3, 6))
    moments = -half @ half.swapaxes(1, 2)
    np.testing.assert_allclose(
        dc_maximum(moments, 1.0)[0], exact_maximum(moments, 1.0)[0], atol=1e-6
    )


def test_discrepancies_equal_their_definitions():
    rows, grid = error_rows(autoregressive([0.5], 50), 1), np.linspace(-1, 1, 4001)
    losses = (rows[:, :1] - grid * rows[:, 1:]) ** 2
    recent = losses[-10:].mean(axis=0)
    np.testing.assert_allclose(
        step_discrepancies(rows, 10, 1.0), np.abs(recent - losses).max(axis=1), atol=1e-5
    )
    assert discrepancy(rows, np.full(50, 0.02), 10, 1.0) == pytest.approx(
        np.abs(recent - losses.mean(axis=0)).max(), abs=1e-5
    )


def test_two_stage_weights_equal_a_general_solver():
    rows = error_rows(np.r_[autoregressive([-0.5], 20), autoregressive([0.8], 10, 1)], 1)
    losses = (rows[:, :1] - np.linspace(-1, 1, 81) * rows[:, 1:]) ** 2
    recent = losses[-10:].mean(axis=0)
    limits = [
        {"type": "eq", "fun": lambda x: x[1:].sum() - 1},
        {
            "type": "ineq",
            "fun": lambda x: x[0] - np.r_[recent - x[1:] @ losses, x[1:] @ losses - recent],
        },
    ]
    start = np.r_[10, np.full(30, 1 / 30)]
    best = minimize(
        lambda x: x[0] + 30 * np.sum((x[1:] - 1 / 30) ** 2),
        start,
        bounds=[(0, None)] * 31,
        constraints=limits,
    )
    gamma = two_stage_weights(rows, 10, 30.0)
    assert discrepancy(rows, gamma, 10, 1.0) + 30 * np.sum((gamma - 1 / 30) ** 2) == pytest.approx(
        best.fun, rel=0.03
    )


def test_joint_weights_lie_on_the_simplex_and_favour_the_recent_regime():
    rows = error_rows(np.r_[3 * autoregressive([-0.5], 200), autoregressive([0.8], 100, 1)], 1)
    gamma = joint_weights(rows / rows[:, 0].std(), 60, 600.0)
    assert (gamma.sum(), gamma.min() >= 0) == (pytest.approx(1), True)
    assert gamma[200:].mean() > 1.5 * gamma[:200].mean()


def test_change_of_regime():
    changed, steady = regime_losses(0.8, 30), regime_losses(-0.5, 30)
    assert changed["uniform"] > 2 * changed["true α"]
    assert changed["two-stage"] < 1.10 * changed["true α"]
    assert steady["two-stage"] < 1.03 * steady["uniform"]


def test_validation_chooses_the_weights_after_a_change():
    errors = np.r_[autoregressive([-0.5], 480), autoregressive([0.8], 320, 1)]
    head = fit_head(
        [Errors("a", errors[:, None], 600)], HeadOptions(order=1, weighting="discrepancy")
    )
    new_regime = np.linalg.lstsq(errors[480:599, None], errors[481:600])[0]
    assert head.alpha["a"].item() == pytest.approx(new_regime.item(), abs=0.05)


@pytest.mark.parametrize("process", ["AR(1), 0.8", "heavy tails", "change of regime"])
def test_the_bound_holds_as_often_as_it_says(process):
    ratios, _ = bound_ratios(process, 500, 40)
    assert np.mean(ratios > 1) >= 0.95
