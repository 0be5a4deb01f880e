"""Column pivoting, done on the small factor: if X = QR and RP = Q₂R₂, then XP = (QQ₂)R₂.

`factorization.py` calls it for `pivoting=True`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra.arrays import (
    adjoint,
    column_norms,
    identity_like,
    nonzero,
    sign,
    with_real_diagonal,
)
from jax_bqr._backend import loops
from jax_bqr._operators.compiled import compiled


@compiled(differentiable=False)
def pivoted_qr(A: Array) -> tuple[Array, Array, Array]:
    """Euclidean Householder QR of a small m×k matrix, m ≤ k, with A[:, P] = QR.

    LAPACK's pivoted QR does not lower for every platform.
    """
    m, k = A.shape
    row, column = jnp.arange(m), jnp.arange(k)

    def step(carry: tuple[Array, ...], i: Array) -> tuple[tuple[Array, ...], Array]:
        A, transform, turn = carry
        remainder = jnp.where(row[:, None] >= i, A, 0)
        norms = jnp.where(turn < m, -1, column_norms(remainder))
        chosen = column == jnp.argmax((turn >= m) & ~(norms < norms.max()))
        norm = jnp.where(chosen, norms, 0).sum()
        x = jnp.where(chosen, remainder, 0).sum(axis=1) / nonzero(norm)
        phase = -sign(jnp.where(row == i, x, 0).sum())
        w = jnp.where(row == i, x - phase, x)
        w = w / column_norms(w)

        def reflect(M: Array) -> Array:
            M = M - 2 * w[:, None] * (w.conj() @ M)
            return jnp.where(row[:, None] == i, phase.conj() * M, M)

        return (reflect(A), reflect(transform), jnp.where(chosen, i, turn)), norm

    start: tuple[Array, ...] = (A, identity_like(A[:, :m]), m + column)
    (A, transform, turn), diagonal = loops.scan(step, start, row)
    P = jnp.argsort(turn).astype(jnp.int32)
    diagonal = lax.cummin(diagonal)  # ties may come out in either order by rounding
    R = jnp.where(row[:, None] == column, diagonal[:, None], permute_columns(A, P))
    return adjoint(transform), with_real_diagonal(R), P


def permute_columns(A: Array, P: Array) -> Array:
    return A.at[:, P].get(unique_indices=True, mode="promise_in_bounds")
