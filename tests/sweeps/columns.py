"""Families of blocks X of K columns, for `factorizations.py`."""

import numpy as np

from sweeps.metrics import grid
from sweeps.pencils import decades

K = 6


def graded_singular_values(rng, n):
    left, right = (np.linalg.qr(rng.standard_normal((rows, K)))[0] for rows in (n, K))
    return left * np.geomspace(1, decades(rng, -18, 0), K) @ right


def polynomials(rng, n):
    return (grid(n) + rng.choice([0, decades(rng, -1, 2)])) ** np.arange(K)


def smooth_modes(rng, n):
    modes = np.sin(np.pi * grid(n) * np.arange(1, K + 1))
    return modes + decades(rng, -9, -1) * rng.random((n, K))


def repeated_and_zero_columns(rng, n):
    return rng.standard_normal((n, K))[:, rng.integers(0, K, K)] * (rng.random(K) < 0.8)


def dummies(rng, n):
    return np.c_[np.ones(n), np.eye(K)[rng.integers(0, rng.choice([K - 2, K]), n), 1:]]


def large_means(rng, n):
    return np.c_[np.ones(n), decades(rng, 0, 4, K - 1) + rng.standard_normal((n, K - 1))]


def bumps(rng, n):
    return np.exp(-(((grid(n) - rng.random(K)) / decades(rng, -1, 0.5)) ** 2))


def trial_functions(rng, n):
    """Polynomials that vanish at both ends, on which a stiffness matrix cancels most."""
    x = grid(n)
    return x * (1 - x) * (2 * x - rng.uniform(0.6, 1)) ** np.arange(K)


def trends(rng, n):
    """A quadratic in the row and the column of a square grid."""
    a, b = (place / n**0.5 for place in np.divmod(np.arange(n), round(n**0.5)))
    return np.c_[np.ones(n), a, b, a * a, a * b, b * b] @ np.triu(np.eye(K) + rng.random() / 4)


def smooth_beside_rough(rng, n):
    return trial_functions(rng, n) + decades(rng, -6, 0, K) * rng.standard_normal((n, 1))


def a_dependent_last_column(rng, n):
    """A copy, a zero, or a combination that is exact but for rounding."""
    X = [trial_functions, trends, smooth_modes][rng.integers(3)](rng, n)
    multiples = [np.eye(K - 1)[rng.integers(K - 1)], np.zeros(K - 1), rng.standard_normal(K - 1)]
    X[:, -1] = X[:, :-1] @ multiples[rng.integers(3)]
    return X


SHORT = [
    graded_singular_values,
    polynomials,
    smooth_modes,
    repeated_and_zero_columns,
    dummies,
    large_means,
    bumps,
]
LONG = [trial_functions, trends, smooth_modes, bumps, smooth_beside_rough, a_dependent_last_column]
