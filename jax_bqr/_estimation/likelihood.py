"""The likelihood of a covariance's parameters, its maximum, and how that moves with the data."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal
from jax_bqr._backend import sharding
from jax_bqr._backend.linear import is_zero, sparse_jvp, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._covariances import noise
from jax_bqr._covariances.family import Columns, Family, Reduced
from jax_bqr._estimation import search
from jax_bqr._least_squares.sweep import sweep
from jax_bqr._least_squares.triangle import Triangle

_LEAST_VARIATION = 0.01


class Counts(NamedTuple):
    rows: Array  # kept, less the rank for the restricted likelihood
    precision: Array | None  # of the column y, if the scale is known


class Whitened(NamedTuple):
    """The `Reduced` that suits every covariance, and that JAX can differentiate throughout."""

    columns: Columns
    family: Family

    def triangle(self, theta: Array, is_shared: bool = False) -> tuple[Triangle, Array]:
        X, y, dependent, _ = self.columns
        model = noise.from_covariance(self.family.at(theta), self.columns.keep, X.dtype)
        both = model.standardize(sharding.concatenate([X, y[:, None]], axis=1))
        return sweep(both, X.shape[1], rescale=False).triangle.filled(dependent), model.logdet


class Estimate(NamedTuple):
    minimum: search.Minimum
    triangle: Triangle
    logdet: Array


def _objective(
    restricted: bool, is_shared: bool, theta: Array, problem: tuple[Reduced, Counts]
) -> tuple[Array, Any]:
    """The negative log-likelihood up to a constant, and what the variance of coef depends on."""
    data, counts = problem
    (R, _, (rest,)), logdet = data.triangle(theta, is_shared)
    log_scale = jnp.log(rest**2 / counts.rows) if counts.precision is None else 0 * rest
    fit = counts.rows * log_scale if counts.precision is None else counts.precision * rest**2
    volume = jnp.log(diagonal(R).real).sum() if restricted else 0
    return (fit + logdet) / 2 + volume, (R.real, log_scale)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def maximize(restricted: bool, data: Whitened, counts: Counts) -> Estimate:
    family, n = data.family, len(data.columns.y)
    reduced: Any = family.reduce(data.columns) or data
    starts, count, problem = jnp.asarray(family.starts), None, (reduced, counts)
    if family.is_grid:
        values = lax.map(lambda theta: _objective(restricted, True, theta, problem)[0], starts)
        starts, count = search.valleys(starts, values, n)
    end = search.minimize(
        functools.partial(_objective, restricted, False),
        n,
        starts,
        count,
        problem,
        family.rivals_at_zero,
    )
    if family.is_grid:  # it may be flat at its maximum alone
        varies = (
            jnp.nanmax(values) - jnp.nanmin(values)
            > 8 * tolerances.likelihood_noise(starts.dtype, n) + _LEAST_VARIATION
        )
        end = end._replace(flat=end.flat & ~varies)
    final = reduced if getattr(reduced, "is_accurate", False) else data
    return Estimate(end, *final.triangle(end.theta, False))


@full_precision
def _maximize_jvp(restricted: bool, primals: Any, tangents: Any) -> tuple[Estimate, Estimate]:
    """The gradient stays zero. Along an axis where the likelihood is flat, θ stays put."""
    estimate, n = maximize(restricted, *primals), len(primals[0].columns.y)
    if all(map(is_zero, jax.tree.leaves(tangents))):
        return estimate, unchanged(estimate)
    theta, objective = estimate.minimum.theta, functools.partial(_objective, restricted, False)

    def slope(data: Whitened, counts: Counts) -> Any:
        return jax.grad(objective, has_aux=True)(theta, (data, counts))[0]

    tilt, H = (
        sparse_jvp(slope, primals, tangents)[1],
        search.derivatives(objective, theta, primals)[2],
    )
    axes, curvatures = search.principal_axes(*lax.stop_gradient((theta, H)), n)
    inverse = axes * jnp.where(search.is_flat(curvatures, n), 0, 1 / curvatures) @ axes.T
    d_theta = -lax.custom_linear_solve(
        full_precision(lambda v: H @ v),
        tilt,
        full_precision(lambda _, v: inverse @ v),
        symmetric=True,
    )
    moved = sparse_jvp(Whitened.triangle, (primals[0], theta), (tangents[0], d_theta))[1]
    return estimate, Estimate(unchanged(estimate.minimum)._replace(theta=d_theta), *moved)


maximize.defjvp(_maximize_jvp, symbolic_zeros=True)
