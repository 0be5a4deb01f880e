"""The reflections for a diagonal B, where they are ordinary Householder steps on √w·X.

The targets are unit vectors, so there is no basis to build and nothing to reorthogonalize. Each
step picks the row with the largest entry, which keeps light rows accurate beside heavy ones.
Rows of weight zero take no part in any sum, but are reflected along with the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._backend import lapack, loops
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import on_diagonal, sign, upper_triangle
from jax_bqr._householder import rows
from jax_bqr._operators.operator import Identity, is_weight


class DiagonalQR(NamedTuple):
    """Past the rank of B, Q has zero columns and R zero rows."""

    Q: Array
    R: Array
    valid_weights: Array
    full_rank: Array  # of B, as far as X needs it


class _Step(NamedTuple):
    """With vⱼ the earlier Householder vectors, and xⱼ the later columns before this reflection."""

    pivot_row: Array  # the pivot's entry in each vⱼ and xⱼ
    overlaps: Array  # vᴴvⱼ and vᴴxⱼ
    pivot: Array
    norm: Array  # of x, whose largest entry has been scaled to one
    largest: Array  # that entry's size, or −1 if no row was left
    phase: Array


def diagonal_qr(X: Array, weights: Array) -> DiagonalQR:
    n, k = X.shape
    kept = weights != 0
    roots = jnp.sqrt(jnp.where(kept, weights.real, 1))
    row, column = jnp.arange(n, dtype=jnp.int32), np.arange(k, dtype=np.int32)

    def step(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], _Step]:
        A, free = state
        x = jnp.where(free, rows.vector(A, i), 0)
        sizes = jnp.where(free & kept, jnp.abs(x), -1)
        pivot = jnp.argmax(sizes).astype(jnp.int32)
        largest, pivot_row = rows.get(sizes, pivot), rows.get(A, pivot, axis=1)

        # If x vanishes on the kept rows, any unit vector will do in its place.
        x = jnp.where(largest > 0, x / largest, (row == pivot) & (largest == 0))
        products = rows.coefficients(A, jnp.where(kept, x, 0), Identity()).conj()
        norm = jnp.sqrt(jnp.where(largest > 0, rows.get(products, i).real / largest, 1))
        phase = -sign(rows.get(pivot_row, i))
        runaway = jnp.abs(x) * rows.get(roots, pivot) > tolerances.masked_entry(X.dtype)
        v = jnp.where(row == pivot, x - phase * norm, jnp.where(runaway & ~kept, 0, x))

        overlaps = products - phase.conj() * norm * pivot_row
        multiples = jnp.where(column > i, overlaps / (norm * (norm + 1)), 0)
        A = jnp.where((column == i)[:, None], v, A - multiples[:, None] * v)
        return (A, free & (row != pivot)), _Step(pivot_row, overlaps, pivot, norm, largest, phase)

    all_free: Any = np.ones(n, bool)
    (V, _), steps = loops.scan(step, ((roots[:, None] * X).T, all_free), column)
    norms, phases, live = steps.norm[:, None], steps.phase[:, None], steps.largest >= 0
    is_diagonal = on_diagonal(steps.overlaps)
    R = phases.conj() * steps.pivot_row + steps.overlaps / norms
    R = jnp.where(is_diagonal, norms * steps.largest[:, None], upper_triangle(R))

    # Q = H₁⋯HₖE = E − VTVᴴE, where E holds the pivots' unit vectors.
    T = lapack.inverse(
        jnp.where(is_diagonal, norms * (norms + 1), upper_triangle(steps.overlaps.conj().T))
    )
    at_pivots = jnp.where(is_diagonal, -phases * (norms + 1), upper_triangle(steps.pivot_row.T))
    Q = (row[:, None] == steps.pivot) - V.T @ (T @ at_pivots.conj())
    Q = jnp.where(live, Q * steps.phase / roots[:, None], 0)
    return DiagonalQR(Q, jnp.where(live[:, None], R, 0), is_weight(weights).all(), live[-1])
