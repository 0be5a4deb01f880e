"""When eigenpairs of a balanced pencil have converged, judged from fresh products."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, column_inner, hermitian_part, scrambled
from jax_bqr._backend import lapack, masks, sharding
from jax_bqr._backend.reductions import largest, smallest
from jax_bqr._backend.sums import inner
from jax_bqr._eigen.pencil import Balanced

_PROBES = 3


class Goal(NamedTuple):
    """What residuals must fall to. A stiff row excuses rounding errors in that row alone."""

    row_noise: Array  # (n, 2): rounding errors in Ax and in Bx
    allowed: Array  # (k,): the norm of what exceeds them

    def excess(self, residuals: Array, values: Array) -> Array:
        floors = self.row_noise[:, :1] + self.row_noise[:, 1:] * jnp.abs(values)
        beyond = jnp.maximum(jnp.abs(residuals) - tolerances.ROW_NOISE * floors, 0)
        return jnp.sqrt((beyond**2).sum(axis=0))


class Verdict(NamedTuple):
    X: Array
    values: Array
    residuals: Array
    errors: Array  # first-order bounds on those of the values
    resolution: Array  # the distance within which two values cannot be told apart
    goal: Goal
    converged: Array
    finished: Array  # the number of leading pairs that more iterations would not help


def first_of(pending: Array) -> Array:
    """The number of the first pending pair, or of pairs if there is none."""
    return smallest(jnp.where(pending, np.arange(len(pending), dtype=np.int32), len(pending)))


def judge(pencil: Balanced, X: Array, next_value: Array, tol: Array | None) -> Verdict:
    eps, AX, BX = tolerances.eps(X.dtype), pencil.A(X), pencil.B(X)
    Z = lapack.cholesky_and_inverse(hermitian_part(inner(X, BX)), False)[1]
    X, AX, BX = X @ Z, AX @ Z, BX @ Z
    values = column_inner(X, AX)
    # Within a cluster, rounding may have reordered them.
    values = largest(jnp.where(masks.upper(*Z.shape).T, values, -jnp.inf), axis=1)
    residuals, sizes = pencil.without_reactions(AX - BX * values), jnp.abs(values)

    # Random signs stop the terms of Ax from cancelling, which shows how large they are.
    probes = jnp.sqrt(abs2(X).sum(axis=1, keepdims=True)) * scrambled(X, _PROBES, stream=6)
    images = pencil.A(probes), pencil.B(probes)
    row_noise = eps * jnp.stack([functools.reduce(jnp.maximum, jnp.abs(P.T)) for P in images], 1)
    noise = jnp.abs(X) * (row_noise[:, :1] + row_noise[:, 1:] * sizes)
    squares = sharding.stack([abs2(V) for V in (BX, residuals, noise)], 1)
    lengths, norms, noise = jnp.sqrt(squares.sum(axis=0))
    ordinary = tolerances.ROW_NOISE * eps * pencil.softness
    rounding = tolerances.ROW_NOISE * (noise + eps * sizes.max()) + ordinary

    wanted = aim = (tolerances.eigenpair(X.dtype) if tol is None else tol) * sizes
    gaps = jnp.abs(next_value - values)
    if tol is None:
        aim = jnp.clip(tolerances.EIGENVECTOR_ERROR * gaps, wanted / 100, wanted)
    goal = Goal(row_noise, (aim + rounding) * lengths)
    excess = goal.excess(residuals, values) / lengths

    # Beside a stiff part, rounding errors can excuse a value that means nothing.
    meaningful = tolerances.EIGENVALUE_NOISE * (sizes + sizes.max() / 32) + 16 * ordinary
    converged = ((excess <= wanted + rounding) & (noise <= meaningful)).all()
    finished = first_of(excess > aim + rounding)
    resolution = rounding + jnp.minimum(excess, 4 * excess**2 / (gaps + rounding))
    return Verdict(
        X, values, residuals, norms / lengths + rounding, resolution, goal, converged, finished
    )
