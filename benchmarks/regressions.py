"""Regression workloads, each with the best code that one could write for it by hand."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from jax import lax

import jax_bqr as bqr


class Regression(NamedTuple):
    """Both functions return coef, stderr and the REML value, or else that value's gradient."""

    name: str
    ours: Callable
    by_hand: Callable
    arguments: tuple


def fields(fit):
    return fit.coef, fit.stderr, fit.reml_loglik


def reml(squares, pivots, rows, logdet):
    df = rows - len(pivots)
    return -(df * (1 + jnp.log(2 * np.pi * squares / df)) + logdet) / 2 - jnp.log(abs(pivots)).sum()


def read_off(R, rows, logdet):
    """The fit, from the R factor of the whitened [X y]."""
    k = len(R) - 1
    inverse = lax.linalg.triangular_solve(R[:k, :k], jnp.eye(k, dtype=R.dtype), left_side=True)
    stderr = jnp.sqrt((inverse**2).sum(axis=1) * R[k, k] ** 2 / (rows - k))
    return inverse @ R[:k, k], stderr, reml(R[k, k] ** 2, R.diagonal()[:k], rows, logdet)


def weighted_by_hand(X, y, w):
    R = jnp.linalg.qr(jnp.sqrt(w)[:, None] * jnp.column_stack([X, y]), mode="r")
    return read_off(R, (w > 0).sum().astype(w.dtype), -jnp.log(jnp.where(w > 0, w, 1)).sum())


def weighted(X, y, w):
    return fields(bqr.gls(X, y, weights=w))


def whiten(rho, V, axis=0):
    first, earlier, later = (
        lax.slice_in_dim(V, *at, axis=axis) for at in ((0, 1), (0, -1), (1, None))
    )
    return jnp.concatenate([first, (later - rho * earlier) / jnp.sqrt(1 - rho**2)], axis)


def shared_by_hand(X, Y, rho):
    """X is factored once. The residuals are formed, since ‖y‖² − ‖Qᵀy‖² cancels."""
    (n, k), (Q, R), Y = X.shape, jnp.linalg.qr(whiten(rho, X)), whiten(rho, Y, 1)
    along, inverse = (
        Y @ Q,
        lax.linalg.triangular_solve(R, jnp.eye(k, dtype=R.dtype), left_side=True),
    )
    squares = ((Y - along @ Q.T) ** 2).sum(axis=1)
    stderr = jnp.sqrt((inverse**2).sum(axis=1) * squares[:, None] / (n - k))
    return along @ inverse.T, stderr, reml(squares, R.diagonal(), n, (n - 1) * jnp.log1p(-(rho**2)))


def reml_by_hand(rho, X, y):
    pivots = jnp.linalg.qr(whiten(rho, jnp.column_stack([X, y])), mode="r").diagonal()
    return reml(pivots[-1] ** 2, pivots[:-1], len(y), (len(y) - 1) * jnp.log1p(-(rho**2)))


def autocorrelated(X, y, rho):
    return fields(bqr.gls(X, y, covariance=bqr.AR1(rho)))


def trend(n, k):
    return np.vander(np.linspace(0, 1, n), k, increasing=True)


def series(rng, X, count, rho=0.5):
    noise = scipy.signal.lfilter([1], [1, -rho], rng.standard_normal((count, len(X))))
    return rng.standard_normal((count, X.shape[1])) @ X.T + noise


def gappy_series():
    """X, 5000 AR(1) series of 120 points, and their masks."""
    rng, X = np.random.default_rng(0), trend(120, 4)
    Y = np.concatenate([series(rng, X, 500, rho) for rho in np.linspace(-0.3, 0.9, 10)])
    return X, Y, rng.random(Y.shape) > 0.1


def own_designs(name, count, n, k, mean):
    rng = np.random.default_rng(0)
    X = mean + rng.standard_normal((count, n, k))
    X[..., 0] = 1 if mean else X[..., 0]
    data = X, X.sum(axis=2) + rng.standard_normal((count, n)), rng.uniform(0.1, 1, (count, n))
    return Regression(
        f"{count} of {n}×{k}, {name}", jax.vmap(weighted), jax.vmap(weighted_by_hand), data
    )


def workloads(batch=1.0, rows=1.0, columns=0):
    """At multiples of the usual batch and rows, and with so many more columns."""
    rng = np.random.default_rng(0)
    count, n, k = int(8000 * batch), int(110 * rows), 5 + columns
    yield own_designs("normal X", count, n, k, 0)
    yield own_designs("intercept and mean 10", count, n, k, 10)

    X = trend(int(180 * rows), k + 1)
    w = rng.uniform(0.1, 1, (count, len(X))) * (rng.random((count, len(X))) > 0.15)
    programs = (jax.vmap(fit, (None, 0, 0)) for fit in (weighted, weighted_by_hand))
    yield Regression(
        f"One polynomial {len(X)}×{k + 1}, {count} weights with gaps",
        *programs,
        (X, series(rng, X, count), w),
    )

    Y = series(rng, X, int(15000 * batch))
    yield Regression(
        f"That X and one AR1, {len(Y)} responses", autocorrelated, shared_by_hand, (X, Y, 0.5)
    )

    Y = Y[: int(4000 * batch)]
    losses = (lambda rho, X, y: autocorrelated(X, y, rho)[2]), reml_by_hand
    programs = (jax.vmap(jax.grad(loss), (0, None, 0)) for loss in losses)
    yield Regression(
        f"That X, gradient of REML in {len(Y)} own ρ",
        *programs,
        (rng.uniform(0, 0.8, len(Y)), X, Y),
    )

    one = own_designs("", 1, n, k, 10).arguments
    yield Regression(
        f"One fit of {n}×{k}", weighted, weighted_by_hand, tuple(part[0] for part in one)
    )
