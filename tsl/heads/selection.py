"""Forward selection for many regressions that share their candidate terms."""

from dataclasses import dataclass

import numpy as np

from datamodules.numerics.arrays import Array, BoolArray, IntArray

MOST_TERMS = 16  # in an equation
ROWS_PER_TERM = 10
COLLINEAR = 1e-6  # a term with less than this share of its variance left adds nothing


@dataclass(frozen=True)
class Selection:
    terms: IntArray  # (equations, MOST_TERMS): places among the candidates
    weights: Array  # 0 for the places that an equation leaves empty


def selected(candidates: Array, targets: Array, prices: Array) -> Selection:
    """Regress (rows, equations), NaN where unknown, on the best few of (rows, candidates).

    A term enters if its squared t statistic passes log(rows) and its price, (equations,
    candidates). That statistic is White's, so that a few large errors make no term look good.
    """
    known = ~np.isnan(targets)
    rows = known.sum(axis=0)
    residuals = np.nan_to_num(targets)
    squares = candidates**2
    terms = np.zeros((len(rows), MOST_TERMS), int)
    weights = np.zeros(terms.shape)
    # The share of each candidate's variance that an equation's terms leave unexplained.
    novelty = np.ones(prices.shape)
    growing = np.arange(len(rows))
    for place in range(MOST_TERMS):
        growing = growing[rows[growing] >= ROWS_PER_TERM * (place + 1)]
        left = residuals[:, growing].T
        variances = left**2 @ squares * novelty[growing]
        usable = (variances > 0) & (novelty[growing] > COLLINEAR)
        evidence = np.where(usable, (left @ candidates) ** 2, 0) / np.where(usable, variances, 1)
        margins = evidence - prices[growing] - np.log(rows[growing, None])
        passing = discoveries(margins.max(axis=1), len(rows))
        growing = growing[passing]
        if not len(growing):
            break
        terms[growing, place] = margins[passing].argmax(axis=1)
        for equation in growing:
            design = candidates[:, terms[equation, : place + 1]] * known[:, equation, None]
            fit = Fit.of(design, np.nan_to_num(targets[:, equation]))
            weights[equation, : place + 1] = fit.shrunk(rows[equation])
            residuals[:, equation] = fit.residuals
        novelty[growing] = less_novel(novelty[growing], candidates, terms[growing, : place + 1])
    return Selection(terms, weights)


def discoveries(margins: Array, equations: int) -> BoolArray:
    """Return which margins pass. Among many equations, a few do by luck.

    So the k-th best pays 2 log(equations / k), which holds down the rate of false discoveries and
    is nothing where most have a term (Abramovich, Benjamini, Donoho and Johnstone 2006).
    """
    ranked = np.sort(margins)[::-1]
    paid = ranked > 2 * np.log(equations / np.arange(1, len(ranked) + 1))
    return margins >= ranked[paid].min(initial=np.inf)


@dataclass(frozen=True)
class Fit:
    coefficients: Array
    explained: float  # the sum of squares of the fitted values
    residuals: Array

    @classmethod
    def of(cls, design: Array, target: Array) -> "Fit":
        inverse = np.linalg.pinv(design.T @ design, hermitian=True)
        coefficients = inverse @ (design.T @ target)
        fitted = design @ coefficients
        return cls(coefficients, float(fitted @ fitted), target - fitted)

    def shrunk(self, rows: int) -> Array:
        """Return the coefficients times 1 - 1/F, as James and Stein have it."""
        by_chance = len(self.coefficients) * (self.residuals @ self.residuals) / rows
        kept = 1 - by_chance / self.explained if self.explained > by_chance else 0.0
        return kept * self.coefficients


def less_novel(novelty: Array, candidates: Array, terms: IntArray) -> Array:
    """Take off what each equation's newest term explains of the candidates, beyond its others."""
    newest = np.stack([np.linalg.qr(candidates[:, own])[0][:, -1] for own in terms])
    sizes = np.maximum(np.einsum("ij,ij->j", candidates, candidates), np.finfo(float).tiny)
    return novelty - (newest @ candidates) ** 2 / sizes
