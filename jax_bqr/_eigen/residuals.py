"""The one check of eigenpairs, for `eigsh` and `lobpcg`: what fresh products say of them.

All of it is in the units of a `Balanced` pencil.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, scrambled
from jax_bqr._backend.reductions import largest
from jax_bqr._eigen.pencil import Balanced

_PROBES = 3
# Errors this many times below those allowed in the largest wanted value cannot matter in any.
_NEGLIGIBLE = 200
# The rounding errors of a zero eigenvalue, in units of eps times a typical row's stiffness.
_ZERO_ERROR = 32
# A cluster of zeros is this many times as wide as their errors, or after a long run its square.
_CLUSTER_SPREAD = 8
# It stands apart if the next value is this many of its widths away.
_CLUSTER_GAP = 32


class Check(NamedTuple):
    residuals: Array  # Ax − λBx
    row_noise: Array  # (n, 2): the rounding errors in each row of Ax and of Bx
    lengths: Array  # ‖Bx‖, to which the next four are relative
    norms: Array  # of the residuals
    excess: Array  # the norm of what they have beyond those rounding errors
    noise: Array  # the rounding error in xᴴAx
    rounding: Array  # the distance within which rounding errors could make two values equal


def check_pairs(pencil: Balanced, X: Array, AX: Array, BX: Array, values: Array) -> Check:
    eps, sizes = tolerances.eps(X.dtype), jnp.abs(values)
    residuals = pencil.without_reactions(AX - BX * values)

    # Estimate |A||x|, which scales the rounding error, by applying A to x with random signs.
    probes = jnp.sqrt(abs2(X).sum(axis=1, keepdims=True)) * scrambled(X, _PROBES, stream=6)
    images = pencil.A(probes), pencil.B(probes)
    row_noise = eps * jnp.stack([functools.reduce(jnp.maximum, jnp.abs(P.T)) for P in images], 1)
    floors = row_noise[:, :1] + row_noise[:, 1:] * sizes
    parts = BX, residuals, floors, jnp.abs(X) * floors, _beyond(row_noise, residuals, values)
    sums = jnp.stack(list(map(abs2, parts)), 1).sum(axis=0)
    lengths, norms, floor, noise, excess = jnp.sqrt(sums)
    rounding = tolerances.ROW_NOISE * (noise + eps * (sizes.max() + pencil.typical_stiffness))
    if not pencil.given.B.is_diagonal:
        # A vector far longer than Bx lies mostly in a null space that A and B share. The rounding
        # errors of that part are no fault of the pencil's, so they excuse nothing.
        is_long = noise * lengths > tolerances.ROW_NOISE * floor
        is_adrift = is_long & (noise > tolerances.ritz_pair(X.dtype) * sizes)
        noise = jnp.where(is_adrift, jnp.nan, noise)
    return Check(residuals, row_noise, lengths, norms / lengths, excess / lengths, noise, rounding)


def excess(row_noise: Array, residuals: Array, values: Array) -> Array:
    """The norm of each residual beyond its rounding errors. A stiff row excuses that row alone."""
    return jnp.sqrt((_beyond(row_noise, residuals, values) ** 2).sum(axis=0))


def _beyond(row_noise: Array, residuals: Array, values: Array) -> Array:
    floors = row_noise[:, :1] + row_noise[:, 1:] * jnp.abs(values)
    return jnp.maximum(jnp.abs(residuals) - tolerances.ROW_NOISE * floors, 0)


def clearances(values: Array, others: Array, reach: Array) -> Array:
    """From each value to the nearest of all that is out of its `reach`, or else infinity."""
    distances = jnp.abs(jnp.concatenate([values, others])[:, None] - values)
    beyond = jnp.where(distances > reach, distances, jnp.inf)
    return -largest(-beyond, axis=beyond.ndim - 2)


def is_blurred(values: Array, others: Array, check: Check, allowed: Array, share: Array) -> Array:
    """Whether a residual is more than is `allowed`, and mixes over a `share` of a neighbour in.

    Lanczos gathers errors in proportion to the largest value that it iterates on. For a pair that
    is small beside that, they can be far larger than the rounding errors of the pencil itself.
    """
    gaps = clearances(values, others, 2 * check.excess)
    return check.excess > jnp.maximum(allowed, share * gaps)


def is_meaningful(
    pencil: Balanced, values: Array, others: Array, noise: Array, offsets: Array | float = 0
) -> Array:
    """Whether each value is more than its rounding errors, or else is surely a zero.

    Its offset from a shift may stand in for it. Beside a very stiff part, or for a fine beam in
    single precision, the lowest values are neither.
    """
    stands_out = noise <= tolerances.EIGENVALUE_NOISE * jnp.maximum(jnp.abs(values), offsets)
    return stands_out | _is_clear_zero(pencil, values, others, noise)


def _is_clear_zero(pencil: Balanced, values: Array, others: Array, noise: Array) -> Array:
    """Whether its errors are those of an ordinary zero, and cannot reach the next value."""
    negligible = tolerances.EIGENVALUE_NOISE * jnp.abs(values).max() / _NEGLIGIBLE
    ordinary = _ZERO_ERROR * tolerances.eps(noise.dtype) * pencil.typical_stiffness
    is_ordinary = noise <= 2 * ordinary + negligible

    # A simple zero reaches as far as its own errors, and a multiple one across its cluster.
    own_reach = 2 * tolerances.ROW_NOISE * noise
    cluster = ordinary + _CLUSTER_SPREAD * largest(noise)
    widths = cluster * np.array([[1], [_CLUSTER_SPREAD]], noise.dtype)
    # Find the gaps beyond all three reaches in one reduction, to compile less.
    reaches = jnp.concatenate([own_reach[None], jnp.broadcast_to(widths, (2, len(noise)))])
    gaps = clearances(values, others, reaches[:, None])
    is_simple = noise <= tolerances.EIGENVALUE_NOISE * gaps[0] / tolerances.ROW_NOISE + negligible
    is_in_lone_cluster = (gaps[1:] > _CLUSTER_GAP * widths).any(axis=0)
    return is_ordinary & (is_simple | is_in_lone_cluster)
