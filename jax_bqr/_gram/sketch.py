"""A triangular preconditioner for X, from one sweep over it and no product with B.

Adding up rows with random signs gives a matrix of a few times k rows, and of about X's singular
values. Dividing X by that matrix's R leaves it well conditioned, even from 1/eps. A poor sketch
costs time but not accuracy, since a Gram pass still has to prove the result.

`sketched_passes`, in `passes.py`, starts from it for large problems.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal, nonzero, on_diagonal, sign
from jax_bqr._backend import cpu, lapack, masks
from jax_bqr._backend.reductions import largest, squares
from jax_bqr._gram.division import residual_growth, with_exact_diagonal
from jax_bqr._operators.operator import Operator


class Sketch(NamedTuple):
    """R and Z = R⁻¹, which are the identity unless `needed`."""

    R: Array
    Z: Array
    needed: Array
    refined: Array  # whether the product XZ needs a step of refinement


def sketch(X: Array, B: Operator, live: Array | None) -> Sketch:
    k = X.shape[1]
    factors = B.rows.scrambled(X, 1, stream=3)[:, 0]
    if B.is_diagonal:
        factors *= jnp.sqrt(B.row_sizes(X))
    R = lapack.r_of_qr(B.rows.total(cpu.fold_rows(X, factors, 3 * k + 5)))
    norms = nonzero(jnp.sqrt(squares(R, axis=0)))
    R = sign(diagonal(R)).conj()[:, None] * R / norms
    floor = tolerances.eps(X.dtype) if live is None else jnp.where(live, tolerances.eps(X.dtype), 1)
    R = jnp.where(on_diagonal(R), jnp.maximum(R.real, floor), R)
    Z = lapack.inverse(R)
    needed = squares(Z) - k > tolerances.gram_excess(k)
    refined = needed & (residual_growth(R, Z, jnp.ones_like(norms)) > tolerances.inverse_growth(k))
    identity = masks.identity(k, R.dtype)
    R, Z = jnp.where(needed, R * norms, identity), jnp.where(needed, Z / norms[:, None], identity)
    R, Z = (R, Z) if B.is_diagonal else with_exact_diagonal(R, Z, needed)
    return Sketch(R, Z, needed, refined)


def holds_in_B_norm(first: Sketch, norms: Array, R: Array) -> Array:
    """Whether X = (XZ)R is accurate in the B norm. The sketch itself used the Euclidean norm.

    `norms` are the B norms of XZ's columns. Those of X's are the Euclidean norms of R's.
    """
    sizes = nonzero(jnp.sqrt(squares(R, axis=0)))
    cancellation = largest(squares(norms[:, None] * first.R / sizes, axis=0))
    growth = residual_growth(first.R, first.Z, sizes)
    growth = jnp.where(first.refined, tolerances.eps(R.dtype) * growth**2, growth)
    within = (cancellation <= tolerances.NORM_MISMATCH**2) & (
        growth <= 2 * tolerances.inverse_growth(len(R))
    )
    return within | ~first.needed
