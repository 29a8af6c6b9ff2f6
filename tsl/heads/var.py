"""`--head var`: a vector autoregression of the errors, shrunk so that it suits many series.

A VAR(p) of S series has S·p coefficients in each equation, and most of them are noise. So a term
enters an equation only on evidence that outweighs the number of terms that might have (the
extended BIC of Chen and Chen 2008), and is then shrunk by that evidence. What many series share is
offered as terms too: the lags of the errors' first principal components.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sklearn.utils.extmath import randomized_svd
from torch import Tensor

from datamodules.numerics.arrays import Array, IntArray
from tsl.heads.base import Head
from tsl.heads.selection import selected

SERIES_PER_FACTOR = 5  # fewer series can be named one by one
MOST_FACTORS = 3
SHOWN_LINKS = 10
DENSE_ROOTS = 300  # up to this many, all roots are computed


class VAR(Head):
    across_series = True

    def __init__(self, orders: Sequence[int] = range(8)) -> None:
        self.lags = max(orders)

    def fit(self, past: Array, errors: Array) -> dict[str, np.ndarray]:
        """Return each (series, step)'s `terms` and `weights`, and the factors' `loadings`."""
        origins, series, horizon = errors.shape
        loadings = principal_components(past[..., 0])
        candidates = np.concatenate([past, loadings.T @ past], axis=1).reshape(origins, -1)
        prices = prices_of(series, loadings.shape[1], self.lags)
        by_step = [selected(candidates, errors[..., step], prices) for step in range(horizon)]
        terms = np.stack([step.terms for step in by_step], axis=1)
        weights = np.stack([step.weights for step in by_step], axis=1)
        used = max(1, np.count_nonzero(weights.any(axis=(0, 1))))
        return {"terms": terms[..., :used], "weights": weights[..., :used], "loadings": loadings}

    def correction(self, parameters: dict[str, Tensor], past: Tensor) -> Tensor:
        candidates = torch.cat([past, parameters["loadings"].T @ past], dim=1).flatten(1)
        return (candidates[:, parameters["terms"]] * parameters["weights"]).sum(dim=-1)

    def matrices(self, parameters: dict[str, np.ndarray]) -> Array:
        """Return (lags, to, from): the A_i of e_t = Σ A_i e_{t-i}."""
        loadings = parameters["loadings"]
        series, factors = loadings.shape
        dense = np.zeros((series, (series + factors) * self.lags))
        equations = np.arange(series)[:, None]
        np.add.at(dense, (equations, parameters["terms"][:, 0]), parameters["weights"][:, 0])
        by_lag = dense.reshape(series, -1, self.lags).transpose(2, 0, 1)
        return by_lag[..., :series] + by_lag[..., series:] @ loadings.T

    def diagnostics(self, parameters: dict[str, np.ndarray], ids: Sequence[str]) -> dict[str, Any]:
        matrices = self.matrices(parameters)
        order = int(np.flatnonzero(matrices.any(axis=(1, 2))).max(initial=-1)) + 1
        links = matrices * (1 - np.eye(len(ids)))
        return {
            "order": order,
            "largest_root": largest_root(matrices[:order]),
            "series_that_follow_others": int(links.any(axis=(0, 2)).sum()),
            "strongest_links": strongest(links, ids),
        }


def principal_components(errors: Array) -> Array:
    """Return (series, factors). Every series counts alike, however large its errors."""
    count = min(MOST_FACTORS, errors.shape[1] // SERIES_PER_FACTOR, len(errors))
    if not count:
        return np.zeros((errors.shape[1], 0))
    sizes = errors.std(axis=0)
    sizes[sizes == 0] = 1
    _, _, directions = randomized_svd(errors / sizes, count, random_state=0)
    return directions.T / sizes[:, None]


def prices_of(series: int, factors: int, lags: int) -> Array:
    """Return (equations, candidates): -2 log of each term's prior odds, on top of BIC's price.

    As in the Minnesota prior, a series' own past is likelier than another's, and so is a short lag.
    """
    by_source = np.full((series, series + factors), 2 * np.log(max(series - 1, 1)))
    by_source[:, series:] = 2 * np.log(max(factors, 1))
    np.fill_diagonal(by_source, 0)
    by_lag = 2 * np.log(np.arange(1, lags + 1))
    return (by_source[..., None] + by_lag).reshape(series, -1)


def largest_root(matrices: Array) -> float:
    """Return the companion matrix's spectral radius. Below 1, an error's effect dies away."""
    order, series, _ = matrices.shape
    size = order * series
    if not size:
        return 0.0
    top = np.hstack(list(matrices))

    def advanced(state: Array) -> Array:
        return np.concatenate([top @ state, state[:-series]])

    if size <= DENSE_ROOTS:
        return float(np.abs(np.linalg.eigvals(advanced(np.eye(size)))).max())
    # By Gelfand's formula, from how fast a state grows or shrinks in the long run.
    state: Array = np.random.default_rng(0).normal(size=size)
    growth = []
    for _ in range(DENSE_ROOTS):
        state = advanced(state / np.linalg.norm(state))
        if not state.any():
            return 0.0
        growth.append(np.log(np.linalg.norm(state)))
    return float(np.exp(np.mean(growth[len(growth) // 2 :])))


def strongest(links: Array, ids: Sequence[str]) -> list[dict[str, Any]]:
    sizes = np.abs(links).ravel()
    found: IntArray = np.flatnonzero(sizes)
    places = found[np.argsort(-sizes[found], kind="stable")[:SHOWN_LINKS]]
    return [
        {"from": ids[source], "to": ids[to], "lag": int(lag) + 1, "weight": links[lag, to, source]}
        for lag, to, source in zip(*np.unravel_index(places, links.shape), strict=True)
    ]
