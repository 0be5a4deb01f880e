"""Families of inner products: short ones as matrices, and long, hard ones known as a matvec.

A metric is a tuple of arrays. `multiply` applies B as a user would write it, and `whiten` applies a
W with WᴴW = B, in which nothing cancels twice.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from sweeps import pencils
from sweeps.pencils import N, decades

LONG, SIDE = 3000, 32


def grid(n):
    return np.linspace(0, 1, n + 2)[1:-1, None]


def draw_matrix(rng, is_diagonal):
    weights = decades(rng, -rng.choice([0.3, 3, 8]), 0, N)
    if is_diagonal:
        return np.diag(weights * (rng.random(N) < rng.choice([0.5, 1])))
    chain = pencils.fixed_chain(N)
    kernel = np.exp(-(((grid(N) - grid(N).T) / decades(rng, -2, -1)) ** 2))
    choices = [
        np.eye(N) - chain / 6,
        chain,
        chain @ chain,
        kernel + decades(rng, -4, 0) * np.eye(N),
        (np.eye(N) - chain / 6) * np.sqrt(np.outer(weights, weights)),
    ]
    return choices[rng.integers(len(choices))]


class Matrix(NamedTuple):
    B: np.ndarray

    @classmethod
    def draw(cls, rng, is_diagonal=False):
        return cls(draw_matrix(rng, is_diagonal) * 4.0 ** rng.integers(-8, 8))

    def multiply(self, v):
        return self.B @ v

    def whiten(self, V):
        empty = jnp.diag(self.B.diagonal() == 0)
        return (jnp.linalg.cholesky(self.B + empty, upper=True) - empty) @ V

    def magnitudes(self, V):
        """|B|·V, or a bound on it."""
        return abs(self.B) @ V


class Stiffness(NamedTuple):
    """Springs on a mesh that is held at both ends, applied element by element."""

    springs: np.ndarray

    @classmethod
    def draw(cls, rng):
        """They have few bits, so that their sums are exact."""
        varied = np.round(8 + 6 * np.sin(rng.uniform(1, 30) * grid(LONG + 1)[:, 0]))
        return cls(varied ** rng.integers(2) * 4.0 ** rng.integers(-8, 8))

    def multiply(self, v):
        return -jnp.diff(self.springs * jnp.diff(jnp.pad(v, 1)))

    def whiten(self, V):
        return jnp.sqrt(self.springs)[:, None] * jnp.diff(jnp.pad(V, ((1, 1), (0, 0))), axis=0)

    def magnitudes(self, V):
        return 2 * (self.springs[1:] + self.springs[:-1])[:, None] * V


class Assembled(Stiffness):
    """The same matrix by its three diagonals, whose products have far larger rounding errors."""

    def multiply(self, v):
        left, right, padded = self.springs[:-1], self.springs[1:], jnp.pad(v, 1)
        return (left + right) * v - left * padded[:-2] - right * padded[2:]


class Serial(NamedTuple):
    """The precision of an AR(1) series. On a constant, all rows get the same rounding error."""

    rho: np.ndarray

    @classmethod
    def draw(cls, rng):
        """With so few bits that 1 + ρ² is exact."""
        return cls(np.asarray(1 - rng.choice([1, 2, 3, 8, 32]) / 2048))

    def multiply(self, v):
        padded = jnp.pad(v, 1)
        return (1 + self.rho**2) * v - self.rho * (padded[:-2] + padded[2:])

    def whiten(self, V):
        padded = jnp.pad(V, ((1, 1), (0, 0)))
        return padded[1:] - self.rho * padded[:-1]

    def magnitudes(self, V):
        return 4 * V


class Penalty(NamedTuple):
    """Weights, and a penalty on second differences."""

    weights: np.ndarray
    smoothing: np.ndarray

    @classmethod
    def draw(cls, rng):
        return cls(decades(rng, -rng.integers(2), 0, LONG), np.asarray(decades(rng, 1, 7)))

    def multiply(self, v):
        return self.weights * v + self.smoothing * jnp.diff(jnp.pad(jnp.diff(v, 2), 2), 2)

    def whiten(self, V):
        curvature = jnp.sqrt(self.smoothing) * jnp.diff(V, 2, axis=0)
        return jnp.concatenate([jnp.sqrt(self.weights)[:, None] * V, curvature])

    def magnitudes(self, V):
        return (self.weights + 16 * self.smoothing)[:, None] * V


class Kriging(NamedTuple):
    """A solve with the Cholesky factor of a Matérn kernel and a nugget, on a line or a square."""

    L: np.ndarray
    nugget: np.ndarray

    @classmethod
    def draw(cls, rng):
        is_square, nugget = rng.random() < 0.5, decades(rng, -5, -1)
        points = grid(SIDE if is_square else SIDE**2)
        lag = abs(points - points.T) / rng.uniform(0.03, 0.3)
        K = (1 + lag) * np.exp(-lag)
        K = np.kron(K, K) if is_square else K
        return cls(scipy.linalg.cholesky(K + nugget * np.eye(len(K)), True), np.asarray(nugget))

    def multiply(self, v):
        return jax.scipy.linalg.cho_solve((self.L.astype(v.dtype), True), v)

    def whiten(self, V):
        return jax.scipy.linalg.solve_triangular(self.L.astype(V.dtype), V, lower=True)

    def magnitudes(self, V):
        return 2 * V / self.nugget


HARD = {
    "stiffness": Stiffness,
    "assembled": Assembled,
    "penalty": Penalty,
    "kriging": Kriging,
    "serial": Serial,
}


def draw(form, rng):
    return HARD[form].draw(rng) if form in HARD else Matrix.draw(rng, form == "weights")


def rows(form):
    return SIDE**2 if form == "kriging" else LONG if form in HARD else N
