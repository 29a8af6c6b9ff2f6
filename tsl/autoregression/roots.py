"""Improvability (Zhang et al. 2022, Theorem 1): what the coefficients' roots say."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import companion, solve_discrete_lyapunov
from scipy.signal import lfilter

SAME_ROOT = 1e-4
UNIT_ROOT_BAND = 14.0  # n (1 - rho) at the 5% point of the Dickey-Fuller coefficient test


@dataclass(frozen=True)
class Root:
    value: complex  # of a complex pair, the one above the axis
    multiplicity: int

    @property
    def period(self) -> float | None:
        return 2 * np.pi / abs(np.angle(self.value)) if self.value.imag else None

    @property
    def kind(self) -> str:
        kind = f"complex pair, period {self.period:.3g}" if self.period else "real"
        return f"repeated {kind}" if self.multiplicity > 1 else kind

    def term(self, index: int) -> str:
        """Return this root's part of the general solution."""
        powers = ["", "t·", *(f"t^{k}·" for k in range(2, self.multiplicity))][: self.multiplicity]
        if not self.period:
            return " + ".join(
                f"c{index + k}·{t}({self.value.real:.3g})^t" for k, t in enumerate(powers)
            )
        size, angle = abs(self.value), np.angle(self.value)
        return " + ".join(
            f"c{index + k}·{t}{size:.3g}^t·cos({angle:.3g}t + φ{index + k})"
            for k, t in enumerate(powers)
        )


@dataclass(frozen=True)
class Improvability:
    verdict: str  # "white", "improvable", "near unit root" or "explosive"
    roots: tuple[Root, ...]
    radius: float  # the largest modulus
    half_life: float  # steps in which an error's effect halves
    expected_gain: (
        float | None
    )  # share of the MSE that the head removes, if the errors are stationary

    @property
    def general_solution(self) -> str:
        starts = np.cumsum([1, *(root.multiplicity for root in self.roots)])
        return "e_t = " + (
            " + ".join(r.term(i) for r, i in zip(self.roots, starts, strict=False)) or "0"
        )


def characteristic_roots(alpha: np.ndarray) -> np.ndarray:
    """Return the roots of lambda^p - alpha_1 lambda^(p-1) - ... - alpha_p."""
    return np.roots(np.r_[1, -np.trim_zeros(alpha, "b")]).astype(complex)


def largest_root(alpha: np.ndarray) -> float:
    """Return the largest modulus among those roots, or 0 if there are none."""
    return float(np.abs(characteristic_roots(alpha)).max(initial=0))


def green_weights(ar: np.ndarray, ma: np.ndarray, steps: int) -> np.ndarray:
    """Return G_0..G_{steps-1}: how much of one shock is left after each step.

    `ma` has statsmodels' sign, the opposite of Xie and Wu's theta.

    >>> green_weights(np.array([0.5]), np.array([]), 3)
    array([1.  , 0.5 , 0.25])
    """
    return lfilter(np.r_[1, ma], np.r_[1, -ar], np.eye(1, steps)[0])


def improvability(alpha: np.ndarray, rows: int) -> Improvability:
    """Analyse coefficients that were estimated from `rows` errors."""
    groups: list[list[complex]] = []
    for value in sorted(characteristic_roots(alpha), key=abs, reverse=True):
        if value.imag > -SAME_ROOT:
            group = next((g for g in groups if abs(g[0] - value) < 2 * SAME_ROOT), None)
            if group is None:
                groups.append([value])
            else:
                group.append(value)
    centres = [complex(np.mean(group)) for group in groups]
    roots = tuple(
        Root(c if c.imag >= SAME_ROOT else complex(c.real), len(g))
        for c, g in zip(centres, groups, strict=True)
    )
    if not roots:
        return Improvability("white", (), 0.0, 0.0, 0.0)
    radius = abs(roots[0].value)
    half_life = float(np.log(0.5) / np.log(radius)) if radius < 1 else np.inf
    if abs(radius - 1) < min(UNIT_ROOT_BAND / rows, 0.3):
        return Improvability("near unit root", roots, radius, half_life, None)
    if radius > 1:
        return Improvability("explosive", roots, radius, half_life, None)
    shock = np.diag(np.eye(1, len(alpha))[0])
    gain = 1 - 1 / solve_discrete_lyapunov(companion(np.r_[1, -alpha]), shock)[0, 0]
    return Improvability("improvable", roots, radius, half_life, float(gain))
