"""Maximises the likelihood for `fit_covariance`, and differentiates that maximum in the data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import diagonal
from jax_bqr._backend.batching import Batch, by_batch, replace_where
from jax_bqr._backend.linear import is_zero, sparse_jvp, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._estimation import quadratic, rotated, route, search
from jax_bqr._estimation.family import Columns, Family, Reduced, Strategy
from jax_bqr._least_squares.sweep import sweep
from jax_bqr._least_squares.triangle import Triangle


class Counts(NamedTuple):
    rows: Array  # kept, less the rank for the restricted likelihood
    precision: Array | None  # of the column y, if the scale is known
    restricted: Array  # traced, so that both likelihoods share a program


class Whitened(NamedTuple):
    """The `Reduced` that suits every covariance, and that JAX can differentiate throughout."""

    columns: Columns
    family: Family

    def triangle(self, theta: Array, is_shared: bool = False) -> tuple[Triangle, Array]:
        X, y, dependent, _ = self.columns
        whitening = self.family.whitening(theta, self.columns.keep, X.dtype)
        both = whitening.apply(jnp.concatenate([X, y[:, None]], axis=1))
        return sweep(both, X.shape[1], rescale=False).triangle.filled(dependent), whitening.logdet


def _objective(
    is_shared: bool, theta: Array, problem: tuple[Reduced, Counts]
) -> tuple[Array, tuple[Triangle, Array]]:
    """The negative log-likelihood up to a constant, with the triangle and log det Σ."""
    data, counts = problem
    both = (R, _, (rest,)), logdet = data.triangle(theta, is_shared)
    if counts.precision is None:
        fit = counts.rows * jnp.log(rest**2 / counts.rows)
    else:
        fit = counts.precision * rest**2
    volume = jnp.where(counts.restricted, jnp.log(diagonal(R).real).sum(), 0)
    return (fit + logdet) / 2 + volume, both


@jax.custom_jvp
@full_precision
def maximize(data: Whitened, counts: Counts) -> search.Minimum:
    family, n = data.family, len(data.columns.y)
    reduced: Any = family.reduce(data.columns) or data
    length = family.grid_length(None if counts.precision is None else n * counts.precision)
    arguments = reduced, counts, jnp.asarray(family.starts), jnp.asarray(length, np.int32)
    run = functools.partial(_search, n, family.strategy)
    if not isinstance(reduced, rotated.Rows):
        return run(*arguments)

    def by_sums(rows: rotated.Rows, *others: Any) -> search.Minimum:
        sums = rotated.Sums.of(rows)
        end = run(sums, *others)
        is_good = end.converged & (
            sums.cancellation(end.theta) < tolerances.summed_likelihood(rows.d.dtype)
        )
        return replace_where(~is_good & jnp.isfinite(rows.y[-1]), run, end, rows, *others)

    def choose(batch: Batch) -> Callable[..., search.Minimum]:
        return by_sums if route.choose(batch) is route.Rotated.BY_SUMS else run

    return by_batch(choose, *arguments)


def _search(
    n: int,
    strategy: Strategy,
    reduced: Reduced,
    counts: Counts,
    starts: Array,
    length: Array,
) -> search.Minimum:
    objective, problem = functools.partial(_objective, False), (reduced, counts)
    if not strategy.is_grid:
        return search.minimize(objective, n, strategy, starts, None, problem)
    values = search.on_grid(functools.partial(_objective, True), starts, length, problem)
    limit = (
        indexing.get(starts, length - 1)[0] + strategy.overshoot
        if strategy.overshoot < np.inf
        else None
    )
    end = search.minimize(
        objective, n, strategy, *search.valleys(starts, values, n), problem, limit
    )
    return search.with_grid_flags(end, values, n)


@full_precision
def _maximize_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The gradient stays zero. Along an axis where the likelihood is flat, θ stays put."""
    end, n = maximize(*primals), len(primals[0].columns.y)
    if all(map(is_zero, jax.tree.leaves(tangents))):
        return end, unchanged(end)
    theta, objective = end.theta, functools.partial(_objective, False)

    def slope(data: Whitened, counts: Counts) -> Any:
        return jax.grad(objective, has_aux=True)(theta, (data, counts))[0]

    tilt = sparse_jvp(slope, primals, tangents)[1]
    H = quadratic.exact_derivatives(objective, theta, primals).hessian
    _, axes, curvatures = quadratic.principal_axes(*lax.stop_gradient((theta, H)), n)
    is_flat = jnp.abs(curvatures) <= 4 * tolerances.flat_likelihood(theta.dtype, n)
    inverse = axes * jnp.where(is_flat, 0, 1 / curvatures) @ axes.T
    d_theta = -lax.custom_linear_solve(
        full_precision(lambda v: H @ v),
        tilt,
        full_precision(lambda _, v: inverse @ v),
        symmetric=True,
    )
    moved = sparse_jvp(Whitened.triangle, (primals[0], theta), (tangents[0], d_theta))[1]
    return end, unchanged(end)._replace(theta=d_theta, extra=moved)


maximize.defjvp(_maximize_jvp, symbolic_zeros=True)
