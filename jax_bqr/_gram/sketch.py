"""A triangular preconditioner for X, from one sweep over it and no product with B.

Adding up rows with random signs gives a matrix of a few times k rows, and of about X's singular
values. Dividing X by that matrix's R leaves it well conditioned, even from 1/eps. A poor sketch
costs time but not accuracy, since a Gram pass still has to prove the result.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._backend import lapack, loops
from jax_bqr._backend.reductions import squares
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import diagonal, nonzero, on_diagonal, sign
from jax_bqr._operators.operator import Operator

_MOST_SLABS = 16


class Sketch(NamedTuple):
    """R and Z = R⁻¹, which are the identity unless `needed`, and R's column norms."""

    R: Array
    Z: Array
    norms: Array
    needed: Array


def sketch(X: Array, B: Operator, live: Array | None) -> Sketch:
    k = X.shape[1]
    factors = B.scrambled(X, 1, stream=3)[:, 0]
    if B.is_diagonal:
        factors *= jnp.sqrt(B.row_sizes(X))
    R = lapack.r_of_qr(B.total(_fold(X, factors, 3 * k + 5)))
    norms = nonzero(jnp.sqrt(squares(R, axis=0)))
    R = sign(diagonal(R)).conj()[:, None] * R / norms
    floor = tolerances.eps(X.dtype) if live is None else jnp.where(live, tolerances.eps(X.dtype), 1)
    identity = on_diagonal(R)
    R = jnp.where(identity, jnp.maximum(R.real, floor), R)
    Z = lapack.inverse(R)
    needed = squares(Z) - k > tolerances.gram_excess(k)
    R, Z = jnp.where(needed, R * norms, identity), jnp.where(needed, Z / norms[:, None], identity)
    return Sketch(R, Z, jnp.where(needed, norms, 1), needed)


def _fold(X: Array, factors: Array, height: int) -> Array:
    """Add row i, times its factor, into row i mod `height`."""
    n, k = X.shape
    if n <= 2 * height:
        return factors[:, None] * X
    slab = height * math.ceil(n / (height * _MOST_SLABS))

    # Slabs are summed in a loop, which XLA runs several times faster than a reduction.
    def add_slab(i: Array, total: Array) -> Array:
        start = jnp.minimum(i * slab, n - slab)
        unseen = start + jnp.arange(slab) >= i * slab
        weights = jnp.where(unseen, lax.dynamic_slice_in_dim(factors, start, slab), 0)
        return total + weights[:, None] * lax.dynamic_slice_in_dim(X, start, slab)

    total = loops.fori(0, math.ceil(n / slab), add_slab, jnp.zeros_like(X[:slab]))
    return total.reshape(-1, height, k).sum(axis=0)
