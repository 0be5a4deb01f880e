"""The reflections of one panel of the block algorithm.

They are those of the left-looking algorithm. Where Gram passes can B-orthonormalise the panel,
they follow from the small matrix UᴴBV, and B is applied to whole blocks only.

`blocked.py` calls it for each panel.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import abs2, sign
from jax_bqr._algebra.faults import Factors
from jax_bqr._backend import lapack, loops
from jax_bqr._backend.batching import replace_where
from jax_bqr._householder import left
from jax_bqr._householder.basis import Basis
from jax_bqr._householder.reflection import Targets, safe_scale
from jax_bqr._householder.wy import CompactWY
from jax_bqr._operators.operator import Operator

# Factors a panel, whose columns that are not live are zero, or reports a fault.
Shortcut = Callable[[Array, Operator, Array], Factors]


class Panel(NamedTuple):
    W: Array
    R: Array
    phases: Array
    indefinite: Array


class _Round(NamedTuple):
    V: Array
    R: Array
    proven: Array
    overlap: Array  # the squared size of what the last projection removed from V
    rounds: Array


def factor_panel(P: Array, index: Array, B: Operator, basis: Basis, shortcut: Shortcut) -> Panel:
    """Map P onto panel `index` of a basis whose U, BU and `live` are stacked by panels."""
    V, R, proven, _, _ = _orthonormalize(P, index, B, basis, shortcut)
    phases, upper = _eliminate(B.rows.inner(indexing.get(basis.BU, index), V))
    W = (V - indexing.get(basis.U, index) * phases) @ lapack.inverse(upper)
    return replace_where(
        ~proven, _by_columns, Panel(W, R, phases, jnp.array(False)), P, index, B, basis
    )


def _orthonormalize(
    P: Array, index: Array, B: Operator, basis: Basis, shortcut: Shortcut
) -> _Round:
    """P = VR, with V B-orthonormal and reorthogonalized against the earlier targets."""
    eps = tolerances.eps(P.dtype)

    def project(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        V, removed = carry
        overlap = B.rows.inner(indexing.get(basis.BU, j), V)
        return V - indexing.get(basis.U, j) @ overlap, removed + abs2(overlap).sum()

    def one_round(state: _Round) -> _Round:
        new = shortcut(state.V, B, indexing.get(basis.live, index))
        V, overlap = loops.fori(0, index, project, (new.Q, jnp.zeros_like(state.overlap)))
        return _Round(V, new.R @ state.R, new.ok, overlap, state.rounds + 1)

    def unfinished(state: _Round) -> Array:
        return state.proven & (state.overlap > eps) & (state.rounds < tolerances.PANEL_ROUNDS)

    identity = jnp.eye(P.shape[1], dtype=P.dtype)
    start = _Round(P, identity, jnp.array(True), jnp.ones((), P.real.dtype), jnp.int32(0))
    last = loops.repeat_while(unfinished, one_round, start)
    return last._replace(proven=last.proven & (last.overlap <= eps))


def _eliminate(overlaps: Array) -> tuple[Array, Array]:
    """The phases, and the upper factor in the LU factorization of UᴴBV − diag(phases).

    Reflecting a B-orthonormal V column by column is this elimination, and leaves
    V − U·diag(phases) = W · upper. Each pivot has modulus at least one.
    """
    position = jnp.arange(overlaps.shape[0])

    def step(A: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        row, column = indexing.get(A, i), lax.dynamic_index_in_dim(A, i, 1, keepdims=False)
        entry = indexing.get(row, i)
        phase = -sign(entry)
        row = jnp.where(position == i, entry - phase, jnp.where(position > i, row, 0))
        return A - column[:, None] / (entry - phase) * row, (phase, row)

    return loops.scan(step, overlaps, position)[1]  # type: ignore[no-any-return]


def _by_columns(P: Array, index: Array, B: Operator, basis: Basis) -> Panel:
    def one_per_row(stack: Array) -> Array:
        return stack.mT.reshape(-1, P.shape[0])

    targets = Targets(
        one_per_row(basis.U), one_per_row(basis.BU), basis.row_scales, basis.live.ravel()
    )
    offset, steps = index * P.shape[1], range(P.shape[1])
    scales = safe_scale(P, basis.row_scales[:, None], B.rows)
    product, columns = left.sweep(
        CompactWY.empty(P.T), (P / scales).T, steps, B, targets, offset=offset
    )
    R = lax.dynamic_slice_in_dim(columns.along_targets.T, offset, P.shape[1]) * scales
    phases = columns.phase
    return Panel(product.W.T, phases.conj()[:, None] * R, phases, columns.indefinite.any())
