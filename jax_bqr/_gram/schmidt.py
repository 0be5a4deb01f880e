"""Gram–Schmidt with reorthogonalization, for a large batch of narrow X with diagonal B.

Its products are with vectors, which XLA runs faster on such a batch than LAPACK runs its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import loops
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import abs2, power_of_two, scrambled


class _Column(NamedTuple):
    x: Array
    along: Array  # what has been removed of the earlier columns
    square: Array
    settled: Array
    is_random: Any  # x vanished, and another direction took its place
    passes: Any


def gram_schmidt(X: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Q, R, and whether every column settled. Sums are in one piece, so X must be short."""
    n, k = X.shape
    position = np.arange(k, dtype=np.int32)
    spare = scrambled(X, 1, stream=1)[:, 0]
    spare_size = power_of_two(lax.rsqrt(weights.max()))

    def step(A: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        def projected(x: Array) -> tuple[Array, Array]:
            along = jnp.where(position < i, A @ (weights * x.conj()), 0).conj()
            return x - along @ A, along

        def again(last: _Column) -> _Column:
            vanished = ((last.x == 0) | (weights == 0)).all()
            other = spare_size * jnp.roll(spare, i)
            return project(last._replace(x=jnp.where(vanished, other, last.x)), vanished)

        def project(last: _Column, vanished: Any = np.False_) -> _Column:
            (x, along), is_random = projected(last.x), last.is_random | vanished
            square = ((weights * x.conj()) @ x).real
            settled = abs2(along).sum() < tolerances.SURVIVING_FRACTION**2 * square
            settled &= square > tolerances.smallest_square(X.dtype, n)
            along = last.along + jnp.where(is_random, 0, along)
            return _Column(x, along, square, settled, is_random, last.passes + 1)

        def unsettled(last: _Column) -> Array:
            return ~last.settled & (last.square < jnp.inf) & (last.passes < tolerances.PROJECTIONS)

        x, along = projected(lax.dynamic_index_in_dim(A, i, 0, False, allow_negative_indices=False))
        unknown: Any = None
        column = project(_Column(x, along, unknown, unknown, np.False_, np.int32(1)))
        column = loops.repeat_while(unsettled, again, column)
        norm = jnp.sqrt(column.square)
        # A row of weight zero is carried along, unless dividing by noise would blow it up.
        is_noise = norm * tolerances.masked_entry(X.dtype) < jnp.abs(column.along).max()
        q = jnp.where((weights == 0) & is_noise, 0, column.x / norm)
        r = jnp.where(position == i, jnp.where(column.is_random, 0, norm), column.along)
        A = lax.dynamic_update_index_in_dim(A, q, i, 0, allow_negative_indices=False)
        return A, (r, column.settled)

    Q, (R, settled) = loops.scan(step, X.T, position)
    return Q.T, R.T, settled.all()
