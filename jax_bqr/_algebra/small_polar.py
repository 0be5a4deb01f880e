"""R = PH for a small square R, accurate in each column however the columns are scaled.

LAPACK's SVD has errors in proportion to the largest column. Where those would show in a smaller
one, Jacobi's rotations take its place. `_qr/polar.py` calls it. Nothing here is differentiable.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import (
    adjoint,
    column_norms,
    diagonal,
    hermitian_part,
    identity_like,
    nonzero,
    sign,
)
from jax_bqr._backend import lapack, loops
from jax_bqr._backend.batching import replace_where
from jax_bqr._backend.reductions import any_true

# Jacobi's method needs about ten. A dependent column never settles, but is negligible by then.
_MOST_SWEEPS = 24


class SmallPolar(NamedTuple):
    P: Array  # unitary
    H: Array  # V·diag(s)·Vᴴ
    s: Array
    V: Array


def small_polar(R: Array) -> SmallPolar:
    W, s, Vh = lapack.svd(R)
    P, norms = W @ Vh, column_norms(R)
    M = adjoint(P) @ R
    allowed = tolerances.shortcut(R.dtype, len(R)) * jnp.maximum(norms[:, None], norms)
    is_skewed = any_true(jnp.abs(M - adjoint(M)) > allowed)
    P, s, V = replace_where(is_skewed, by_jacobi, (P, s, adjoint(Vh)), R)

    return SmallPolar(P, mirrored(adjoint(P) @ R, norms), s, V)


def mirrored(M: Array, norms: Array) -> Array:
    """Hermitian. Of two entries that should be alike, the smaller column has the accurate one."""
    H = jnp.where(norms[:, None] < norms, adjoint(M), M)
    return jnp.where(norms[:, None] == norms, hermitian_part(M), H)


def by_jacobi(R: Array) -> tuple[Array, Array, Array]:
    """Rotate pairs of columns until RV has orthogonal ones (Hestenes). They are W·diag(s).

    It returns WVᴴ, s in falling order, and V.
    """
    k, half = len(R), (len(R) + 1) // 2
    # Each round pairs the two halves. Then all columns but one move on, as in a tournament.
    ring = np.r_[1:half, 2 * half - 1 : half - 1 : -1]
    moves = np.arange(2 * half)
    moves[ring] = np.roll(ring, 1)

    def one_round(_: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        first, second = jnp.split(state[0], 2, axis=1)
        cosines, sines = _rotations(first[:k], second[:k])
        rotated = cosines * first - sines.conj() * second, sines * first + cosines * second
        return indexing.columns(jnp.concatenate(rotated, 1), moves), state[1] | any_true(sines != 0)

    def sweep(state: tuple[Array, Any, Any]) -> tuple[Array, Any, Any]:
        return *loops.fori(0, len(ring), one_round, (state[0], np.False_)), state[2] + 1

    # V rides below R, and an odd k gets a zero column, which each sweep brings back to its place.
    both = jnp.pad(jnp.concatenate([R, identity_like(R)]), ((0, 0), (0, k % 2)))
    start: Any = both, np.True_, np.int32(0)
    both = loops.repeat_while(lambda s: s[1] & (s[2] < _MOST_SWEEPS), sweep, start)[0][:, :k]
    RV, V = jnp.split(indexing.columns(both, jnp.argsort(-column_norms(both[:k]))), 2)
    W, triangle = lapack.qr(RV)  # which gives a zero column a direction too
    pivots = diagonal(triangle)
    return W * sign(pivots) @ adjoint(V), jnp.abs(pivots), V


def _rotations(first: Array, second: Array) -> tuple[Array, Array]:
    """The cosines and sines of the smallest that make each pair of columns orthogonal."""
    a, b = nonzero(column_norms(first)), nonzero(column_norms(second))
    overlaps = ((first / a).conj() * (second / b)).sum(axis=0)
    slopes = (b / a - a / b) / nonzero(2 * jnp.abs(overlaps))
    tangents = sign(slopes) / (jnp.abs(slopes) + jnp.hypot(1, slopes))
    tangents = jnp.where(jnp.abs(overlaps) > 2 * tolerances.eps(first.dtype), tangents, 0)
    cosines = 1 / jnp.hypot(1, tangents)
    return cosines, cosines * tangents * sign(overlaps)
