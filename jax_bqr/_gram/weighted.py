"""Shortcuts of `qr` for a short X and weights. Their cost does not depend on cond(X)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import diagonal, sign
from jax_bqr._algebra.faults import Factors
from jax_bqr._algebra.rows import LOCAL
from jax_bqr._backend import cpu, lapack, loops
from jax_bqr._backend.reductions import extremes
from jax_bqr._gram.schmidt import orthogonalize
from jax_bqr._operators.operator import Identity, Operator, real_weights


def by_lapack(X: Array, B: Operator) -> Factors:
    """LAPACK's reflections on √w·X. They would lose light rows beside heavy ones."""
    weights = real_weights(B.diagonal(X))
    reciprocals = lax.rsqrt(weights)[:, None]
    Q, R = lapack.qr(weights[:, None] * reciprocals * X)
    phases, (lightest, heaviest) = sign(diagonal(R)), extremes(weights)
    are_mild = lightest * tolerances.MILD_WEIGHTS > heaviest
    return Factors(Q * phases * reciprocals, phases.conj()[:, None] * R).require(are_mild)


def by_lapack_on_heaviest_rows(X: Array, B: Operator) -> Factors:
    """For any weights. Reflections that pivot on the heaviest rows keep the light ones accurate."""
    if isinstance(B, Identity):
        return by_lapack(X, B)
    roots, k = jnp.sqrt(real_weights(B.diagonal(X))), X.shape[1]
    chosen, A = lax.top_k(cpu.computed_once(roots), k)[1], roots[:, None] * X
    # The chosen rows move to the top, and leave zeros behind.
    Q, R = lapack.qr(jnp.concatenate([A[chosen], A.at[chosen].set(0)]))
    Q, phases = Q[k:].at[chosen].set(Q[:k]), sign(diagonal(R))
    # A row without weight gets what Cholesky QR would give it, unless R is singular.
    masked = X @ lapack.inverse(R)
    masked = jnp.where(jnp.isfinite(masked), masked, 0)
    Q = jnp.where(roots[:, None] == 0, masked, Q / roots[:, None])
    return Factors(Q * phases, phases.conj()[:, None] * R)


def by_gram_schmidt(X: Array, B: Operator) -> Factors:
    """Its products are with vectors, which XLA runs faster on a batch than LAPACK its own."""
    weights, position = real_weights(B.diagonal(X)), np.arange(X.shape[1], dtype=np.int32)
    # A zero weight becomes one too small to change any sum, so that Q can be divided by it.
    faint, heaviest = tolerances.eps(X.dtype) ** 2, weights.max()
    roots = jnp.where(weights == 0, faint * jnp.sqrt(heaviest), jnp.sqrt(weights))

    def step(A: Array, i: Array) -> tuple[Array, Any]:
        new = orthogonalize(indexing.vector(A, i), A, position < i, Identity())
        norm = jnp.sqrt(new.square)
        r = jnp.where(position == i, norm, new.along)
        return indexing.with_vector(A, i, new.x / norm), (r, new.settled)

    Q, (R, settled) = loops.scan(step, roots * X.T, position)
    on_masked_rows = jnp.abs(Q @ jnp.where(weights == 0, LOCAL.scrambled(X, 1)[:, 0], 0))
    trusted = settled & (on_masked_rows <= faint * tolerances.masked_entry(X.dtype))
    stiff = (weights != 0) & (weights < tolerances.eps(X.dtype) * heaviest)
    are_mild = stiff.astype(roots.dtype).max() == 0
    return Factors((Q / roots).T, R.T).require(trusted.all() & are_mild)
