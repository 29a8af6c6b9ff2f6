"""Simulations behind the theory: a change of regime, how loose the bound is, and audits."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from tsl import audit
from tsl.autoregression.bounds import estimate_bound
from tsl.autoregression.discrepancy import error_rows
from tsl.autoregression.weighting import joint_weights, two_stage_weights, weighted_ridge
from tsl.studies.tables import markdown

RECENT, TEST = 60, 300
PROCESSES = ("white", "AR(1), 0.8", "AR(2), 0.6 and -0.3", "heavy tails", "change of regime")


def filtered(shocks: np.ndarray, alpha: list[float]) -> np.ndarray:
    return lfilter([1], [1, *(-a for a in alpha)], shocks)


def changing(shocks: np.ndarray, at: int, later: float) -> np.ndarray:
    first = filtered(shocks[:at], [-0.5])
    return np.r_[first, lfilter([1], [1, -later], shocks[at:], zi=[later * first[-1]])[0]]


def regime_losses(later: float, seeds: int) -> dict[str, float]:
    """Return the MSE on 300 steps that follow 600, of which the last 120 have a new alpha."""
    losses = []
    for seed in range(seeds):
        rows = error_rows(
            changing(np.random.default_rng(seed).normal(size=600 + TEST), 480, later), 1
        )
        train, test = rows[:600] / rows[:600, 0].std(), rows[600:]
        alphas = {
            "uniform": weighted_ridge(train, np.full(600, 1 / 600)),
            "two-stage": weighted_ridge(train, two_stage_weights(train, RECENT, 0.1 * RECENT)),
            "joint": weighted_ridge(train, joint_weights(train, RECENT, 10.0 * RECENT)),
            "true α": np.array([later]),
        }
        losses.append({name: np.mean((test @ np.r_[1, -a]) ** 2) for name, a in alphas.items()})
    return dict(pd.DataFrame(losses).mean())


def bound_ratios(process: str, steps: int, seeds: int) -> tuple[np.ndarray, float]:
    """Return the bound over the test loss for each seed, and the share of vacuous bounds."""
    ratios, vacuous = [], []
    for seed in range(seeds):
        random = np.random.default_rng(seed)
        shocks = (
            random.standard_t(4, steps + TEST)
            if process == "heavy tails"
            else random.normal(size=steps + TEST)
        )
        alpha = {"white": [0.0], "AR(2), 0.6 and -0.3": [0.6, -0.3]}.get(process, [0.8])
        errors = (
            changing(shocks, int(0.8 * steps), 0.8)
            if process == "change of regime"
            else filtered(shocks, alpha)
        )
        rows = error_rows(errors, len(alpha))
        fitted = weighted_ridge(rows[:steps], np.full(steps, 1 / steps))
        bound = estimate_bound(errors[:steps], fitted)
        assert bound is not None
        ratios.append(bound.total / np.mean((rows[steps:] @ np.r_[1, -fitted]) ** 2))
        vacuous.append(bound.vacuous)
    return np.array(ratios), float(np.mean(vacuous))


def audits(alpha: float, seeds: int) -> dict[str, float]:
    found = [
        audit(
            pd.DataFrame(
                {
                    "y": filtered(np.random.default_rng(seed).normal(size=1000), [alpha]),
                    "forecast": 0.0,
                }
            )
        ).metrics
        for seed in range(seeds)
    ]
    return {
        "α": alpha,
        "gain claimed": float(np.mean([m["corrected"] for m in found])),
        "MSE after ÷ before": float(
            np.mean([m["after"]["mse"] / m["before"]["mse"] for m in found])
        ),
    }


def main() -> None:
    regimes = [
        {"last 120 steps": f"α = {later}"} | regime_losses(later, 200) for later in (0.8, -0.5)
    ]
    bounds = []
    for process in PROCESSES:
        for steps in (500, 20_000):
            ratios, vacuous = bound_ratios(process, steps, 100)
            found = {
                "holds": np.mean(ratios > 1),
                "bound ÷ test loss": np.median(ratios),
                "vacuous": vacuous,
            }
            bounds.append({"errors": process, "steps": steps} | found)
    for rows in (regimes, bounds, [audits(0.8, 200), audits(0.0, 200)]):
        print(markdown(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
