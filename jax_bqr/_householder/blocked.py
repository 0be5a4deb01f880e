"""The paper's block algorithm: panels in compact WY form, block updates, block accumulation.

`_qr/algorithms.py` calls it for `method="blocked"`.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import indexing
from jax_bqr._algebra.arrays import adjoint, pad_columns
from jax_bqr._algebra.faults import Factors, Fault
from jax_bqr._backend import loops
from jax_bqr._householder.basis import Basis
from jax_bqr._householder.panel import Shortcut, factor_panel
from jax_bqr._householder.wy import triangular_factor
from jax_bqr._operators.operator import Operator


def panel_width(k: int, block_size: int) -> int:
    """The width of equal panels, no wider than `block_size`, that cover k columns."""
    return math.ceil(k / math.ceil(k / block_size)) if k else 0


def blocked(X: Array, B: Operator, basis: Basis, block_size: int, shortcut: Shortcut) -> Factors:
    n, k = X.shape
    width = panel_width(k, block_size)
    count = math.ceil(k / width)

    def stack(A: Array) -> Array:
        return pad_columns(A, count * width).reshape(-1, count, width).swapaxes(0, 1)

    basis = basis._replace(U=stack(basis.U), BU=stack(basis.BU), live=stack(basis.live[None])[:, 0])

    def eliminate(panels: Array, i: Array) -> tuple[Array, tuple[Array, ...]]:
        W, diagonal_block, phases, indefinite = factor_panel(
            indexing.get(panels, i), i, B, basis, shortcut
        )
        BW = B(W)
        # WᴴBW follows from small matrices too, but a stiff B would then lose its light rows.
        T = triangular_factor(B.rows.inner(BW, W))
        U, BU = indexing.get(basis.U, i), indexing.get(basis.BU, i)

        def update(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            panels, row = carry
            P = indexing.get(panels, j)
            P = P - W @ (2 * adjoint(T) @ B.rows.inner(BW, P))
            block = B.rows.inner(BU, P)
            row = indexing.put(row, j, phases.conj()[:, None] * block)
            return indexing.put(panels, j, P - U @ block), row

        row = jnp.where(jnp.arange(count)[:, None, None] == i, diagonal_block, 0)
        panels, row = loops.fori(i + 1, count, update, (panels, row))
        # Panel i is finished, so W takes its place.
        return indexing.put(panels, i, W), (BW, T, row, phases, indefinite)

    W, outputs = loops.scan(eliminate, stack(X), jnp.arange(count))
    BW, T, R, phases, indefinite = outputs

    def accumulate(j: Array) -> Array:
        def reflect(step: Array, Q: Array) -> Array:
            i = j - step
            overlaps = B.rows.inner(indexing.get(BW, i), Q)
            overlaps = jnp.where(i == j, jnp.triu(overlaps), overlaps)  # "half" accumulation
            return Q - indexing.get(W, i) @ (2 * indexing.get(T, i) @ overlaps)

        start = indexing.get(basis.U, j) * indexing.get(phases, j)
        return loops.fori(0, j + 1, reflect, start)

    Q = lax.map(accumulate, jnp.arange(count)).swapaxes(0, 1).reshape(n, -1)
    R = R.swapaxes(1, 2).reshape(count, width, -1).reshape(count * width, -1)
    return Factors(Q[:, :k], R[:k, :k]).require(~indefinite.any(), Fault.INDEFINITE)
