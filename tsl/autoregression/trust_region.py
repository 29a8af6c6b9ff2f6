"""Maximise w'Qw, with w = (1, -alpha), over the ball |alpha| <= radius. Q may be indefinite."""

from collections.abc import Callable

import numpy as np

Solver = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def quadratic(moments: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    w = np.concatenate([np.ones((*alpha.shape[:-1], 1)), -alpha], axis=-1)
    return np.einsum("...i,...ij,...j->...", w, moments, w)


def exact_maximum(moments: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the global maximum and its alpha for each Q in (..., p + 1, p + 1).

    In the eigenbasis of Q's lower block, alpha_i = g_i / (mu - lambda_i) for a mu of at least
    max(lambda, 0). Newton's method on 1/|alpha(mu)| rises to that mu without overshooting.
    """
    eigenvalues, basis = np.linalg.eigh(moments[..., 1:, 1:])
    pull = -np.einsum("...ij,...i->...j", basis, moments[..., 1:, 0])
    gaps = np.maximum(eigenvalues[..., -1:], 0) - eigenvalues
    excess = np.maximum((np.abs(pull) / radius - gaps).max(axis=-1, keepdims=True), 0)
    for _ in range(100):
        room = np.maximum(gaps + excess, 1e-150)
        alpha = pull / room
        length = np.sqrt((alpha**2).sum(axis=-1, keepdims=True))
        outside = length > radius * (1 + 1e-13)
        if not outside.any():
            break
        slope = np.maximum((alpha**2 / room).sum(axis=-1, keepdims=True), 1e-300)
        excess = excess + np.where(outside, (length / radius - 1) * length**2 / slope, 0)
    # The hard case: nothing pulls along the top eigenvector, yet moving along it pays.
    rest = np.sqrt(np.maximum(radius**2 - (alpha[..., :-1] ** 2).sum(axis=-1), 0))
    hard = (eigenvalues[..., -1] > 0) & (length[..., 0] < radius * (1 - 1e-12))
    alpha[..., -1] = np.where(hard, np.copysign(rest, pull[..., -1]), alpha[..., -1])
    alpha = np.einsum("...ij,...j->...i", basis, alpha)
    return quadratic(moments, alpha), alpha


def dc_maximum(
    moments: np.ndarray, radius: float, steps: int = 500
) -> tuple[np.ndarray, np.ndarray]:
    """Return a local maximum by DC programming, the paper's method.

    With rho at least the norm of Q, the objective is convex minus rho |alpha|^2. Linearising the
    convex part leaves a projection onto the ball.
    """
    block, pull = moments[..., 1:, 1:], -moments[..., 1:, 0]
    rho = np.linalg.norm(moments, axis=(-2, -1))[..., None] + 1e-300
    alpha = np.zeros_like(pull)
    for _ in range(steps):
        alpha = alpha + ((block @ alpha[..., None])[..., 0] + pull) / rho
        alpha *= radius / np.maximum(np.linalg.norm(alpha, axis=-1, keepdims=True), radius)
    return quadratic(moments, alpha), alpha


def largest_magnitude(
    moments: np.ndarray, radius: float, solver: Solver = exact_maximum
) -> np.ndarray:
    """Return the supremum of |w'Qw|."""
    return solver(np.stack([moments, -moments]), radius)[0].max(axis=0)
