"""The small problems of LOBPCG: an orthonormal search space, and its Ritz pairs.

`iteration.py` solves them at each step.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    adjoint,
    diagonal,
    hermitian_part,
    nonzero,
    on_diagonal,
    scrambled,
)
from jax_bqr._backend import lapack, loops
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.reductions import largest, squares, total
from jax_bqr._backend.sums import inner
from jax_bqr._eigen.pencil import Balanced

_SHIFT_GROWTH = 16
_MOST_SHIFTS = 32


def orthonormalize(W: Array, against: Array | None, pencil: Balanced, seed: Array) -> Array:
    """Nearly orthonormal columns that meet the constraints, and add to `against` all that W does.

    Noise the size of rounding errors gives a dependent or zero column a new direction. These Gram
    passes always shift and never refine. With `gram_passes`, `lobpcg` would exceed its 200 kernels.
    """
    n, k = W.shape
    shift = tolerances.gram_shift(W.dtype) * (8 * k**0.5 + k)
    noise = scrambled(W, k, stream=5, first_row=seed.astype(jnp.uint32) * np.uint32(n))
    W = W / power_of_two(jnp.abs(W).max()) + tolerances.eps(W.dtype) / n**0.5 * noise

    def one_pass(state: Any) -> Any:
        W, _, passes = state
        overlaps = [jnp.zeros_like(W, shape=(0, k))]
        for U, dual in ((pencil.Y, pencil.BY), (against, against)):
            if U is not None and dual is not None:
                overlaps.append(inner(dual, W))
                W = W - U @ overlaps[-1]
        G = inner(W, W)
        norms = jnp.sqrt(diagonal(G).real)
        shifted = G / (norms[:, None] * norms) + shift * np.eye(k, dtype=W.dtype)
        Z = lapack.cholesky_and_inverse(shifted, avoid_threads=False)[1]
        # Repeat if W was ill conditioned, or if the pass magnifies what the projection left.
        growth = Z / tolerances.search_space(W.dtype, k) ** 0.5
        Z = Z / norms[:, None]
        left = jnp.concatenate(overlaps) @ Z / tolerances.SMALL_OVERLAP
        return W @ Z, squares(jnp.concatenate([growth, left])) > 1, passes + 1

    start: Any = W, np.True_, np.int32(0)
    basis: Array = loops.repeat_while(
        lambda s: s[1] & (s[2] < tolerances.BASIS_PASSES), one_pass, start
    )[0]
    return basis


class RitzPairs(NamedTuple):
    values: Array  # ascending, then an infinite one; NaN if B is seen to be indefinite
    vectors: Array  # orthonormal in G


def ritz_pairs(H: Array, G: Array, previous: Array, typical_stiffness: Array) -> RitzPairs:
    """Hy = θGy, solved as Gy = μ(H − σG)y with σ below every θ.

    Then G may be singular, and very large θ cost the wanted ones no accuracy.
    """
    eps = tolerances.eps(H.dtype)
    width = largest(jnp.abs(previous)) + eps**0.5 * typical_stiffness

    def attempt(state: Any) -> Any:
        *_, failures = state
        shift = previous[0] - width * _SHIFT_GROWTH ** failures.astype(width.dtype)
        # Where both matrices vanish but for rounding errors, no shift would do.
        ridge = failures * tolerances.gram_shift(H.dtype) * (jnp.abs(diagonal(H)) + jnp.abs(shift))
        Z = lapack.cholesky_and_inverse(
            H - shift * G + jnp.where(on_diagonal(H), ridge, 0), avoid_threads=False
        )[1]
        return Z, shift, failures + 1

    def failed(state: Any) -> Array:
        return ~jnp.isfinite(state[0][-1, -1]) & (state[2] < _MOST_SHIFTS)  # type: ignore[no-any-return]

    Z, shift, _ = loops.repeat_while(
        failed, attempt, (jnp.full_like(H, jnp.nan), width, np.int32(0))
    )
    reciprocals, vectors = lapack.eigh(hermitian_part(adjoint(Z) @ G @ Z))
    vectors = Z @ vectors
    worst, slack = vectors[:, 0], tolerances.indefinite(H.dtype) * np.eye(len(G))
    indefinite = total((worst.conj()[:, None] * (G + slack.astype(G.dtype)) * worst).real) < 0
    reciprocals = jnp.maximum(reciprocals[::-1], 0)
    values = jnp.where(indefinite, jnp.nan, shift + 1 / jnp.pad(reciprocals, (0, 1)))
    return RitzPairs(values, vectors[:, ::-1] / jnp.sqrt(nonzero(reciprocals)))
