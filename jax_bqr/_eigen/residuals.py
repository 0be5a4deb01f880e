"""What fresh products with A and B say of the pairs that `eigsh` found."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, column_inner, column_norms, nonzero, scrambled
from jax_bqr._operators.operator import Operator

_PROBES = 3
# How far a stable solve's backward error may exceed eps.
_SOLVE_ERROR = 64.0


class Checked(NamedTuple):
    values: Array
    residual_norms: Array
    resolution: Array  # the distance within which two values cannot be told apart
    sound: Array


def check_pairs(
    A: Operator,
    B: Operator,
    X: Array,
    estimates: Array,
    shift: Array | float,
    tol: Array,
    exact_solve: bool,
) -> Checked:
    """Rows are weighted by their size in X, so that neither units nor penalties play a part."""
    eps, AX, BX = tolerances.eps(X.dtype), A(X), B(X)
    weights = jnp.sqrt(abs2(X).sum(axis=1, keepdims=True))
    # Random signs stop the terms of Ax from cancelling, which shows how large they are.
    probes = weights * scrambled(X, _PROBES, stream=6)
    in_A, in_B = (functools.reduce(jnp.maximum, jnp.abs(M(probes)).T)[:, None] for M in (A, B))
    both = (in_A > 0) & (in_B > 0)
    typical = both.sum().astype(in_A.dtype) / nonzero(
        jnp.where(both, in_B / nonzero(in_A), 0).sum()
    )

    quotients, offsets = column_inner(X, AX), jnp.abs(estimates - shift)
    terms = in_A + jnp.abs(quotients) * in_B
    # The quotient's errors follow the size of A, and the estimate's the distance from the shift.
    values = jnp.where(
        exact_solve & (16 * offsets < (jnp.abs(X) * terms).sum(axis=0)), estimates, quotients
    )
    residuals, sizes = AX - BX * values, jnp.abs(values)

    floor = eps * (typical + sizes.max())
    lengths = (weights * jnp.abs(BX)).sum(axis=0)
    rounding = _SOLVE_ERROR * (eps * (weights * terms).sum(axis=0) + floor * lengths)
    allowed = rounding + jnp.maximum(100 * tol, tolerances.eigenpair(X.dtype)) * offsets * lengths
    errors = (weights * jnp.abs(residuals)).sum(axis=0) + jnp.abs(quotients - estimates)

    # Beside a stiff part, rounding errors can excuse a value that means nothing.
    noise = eps * column_norms(jnp.abs(X) * terms)
    meaningful = (
        noise <= tolerances.EIGENVALUE_NOISE * (sizes + sizes.max() / 32) + _SOLVE_ERROR * floor
    )
    spread = (tolerances.ritz_pair(X.dtype) + tol**2) * offsets
    resolution = tolerances.ROW_NOISE * (noise + floor) + spread
    return Checked(values, column_norms(residuals), resolution, (errors <= allowed) & meaningful)
