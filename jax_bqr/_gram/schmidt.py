"""Gram–Schmidt with reorthogonalization, for a large batch of short X with a diagonal B.

Its products are with vectors, which XLA runs faster on such a batch than LAPACK runs its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import loops
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import abs2, scrambled


class _Column(NamedTuple):
    x: Array
    along: Array  # what has been removed of the earlier columns
    square: Any
    settled: Any
    is_random: Any  # x vanished, and another direction took its place
    passes: Any


def gram_schmidt(X: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Q, R, and whether they can be trusted, for weights that are not stiff."""
    n, k = X.shape
    position, smallest = np.arange(k, dtype=np.int32), tolerances.smallest_square(X.dtype, n)
    # Rows of weight zero are carried along at a size that no sum notices.
    faint = tolerances.eps(X.dtype) ** 2
    roots = jnp.where(weights == 0, faint * jnp.sqrt(weights.max()), jnp.sqrt(weights))

    def step(A: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        def projected(x: Array) -> tuple[Array, Array]:
            along = jnp.where(position < i, A @ x.conj(), 0).conj()
            return x - along @ A, along

        def reproject(last: _Column) -> _Column:
            x, along = projected(last.x)
            square = (x.conj() @ x).real
            settled = abs2(along).sum() < tolerances.SURVIVING_FRACTION**2 * square
            along = last.along + jnp.where(last.is_random, 0, along)
            return _Column(
                x, along, square, settled & (square > smallest), last.is_random, last.passes + 1
            )

        def unsettled(last: _Column) -> Any:
            return ~last.settled & (last.square < jnp.inf) & (last.passes < tolerances.PROJECTIONS)

        def again(last: _Column) -> _Column:
            vanished = ((last.x == 0) | (weights == 0)).all()
            seed = (i + k * last.passes).astype(np.uint32) * np.uint32(n)
            spare = scrambled(X, 1, stream=1, first_row=seed)[:, 0]
            x = jnp.where(vanished, (weights != 0) * spare, last.x)
            return reproject(last._replace(x=x, is_random=last.is_random | vanished))

        x, along = projected(lax.dynamic_index_in_dim(A, i, 0, False, allow_negative_indices=False))
        column = reproject(_Column(x, along, None, None, np.False_, np.int32(1)))
        column = loops.repeat_while(unsettled, again, column)
        norm = jnp.sqrt(column.square)
        r = jnp.where(position == i, jnp.where(column.is_random, 0, norm), column.along)
        A = lax.dynamic_update_index_in_dim(A, column.x / norm, i, 0, allow_negative_indices=False)
        return A, (r, column.settled)

    Q, (R, settled) = loops.scan(step, roots * X.T, position)
    on_masked_rows = jnp.abs(Q @ jnp.where(weights == 0, scrambled(X, 1)[:, 0], 0))
    trusted = settled & (on_masked_rows <= faint * tolerances.masked_entry(X.dtype))
    return (Q / roots).T, R.T, trusted.all()
