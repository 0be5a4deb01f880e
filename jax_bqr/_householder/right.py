"""The paper's Algorithm 1: each reflection is applied at once to all later columns."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing
from jax_bqr._algebra.arrays import upper_triangle
from jax_bqr._algebra.faults import Factors, Fault
from jax_bqr._algebra.rows import stages
from jax_bqr._backend import cpu, loops
from jax_bqr._householder.basis import Basis
from jax_bqr._householder.reflection import Targets, reflection, safe_scale
from jax_bqr._householder.wy import CompactWY, triangular_factor
from jax_bqr._operators.operator import Operator, Stored


class _Row(NamedTuple):
    r: Array
    phase: Array


def right_looking(
    X: Array,
    B: Operator,
    basis: Basis,
    *,
    reorthogonalize: bool,
    half: bool,
) -> Factors:
    scales = safe_scale(X, basis.row_scales[:, None], B.rows)
    stored = Stored.like(X, B)
    rows, targets = stored.rows, Targets.of(basis, stored.rows)
    columns = rows.store(X / scales)
    BW, indefinite, finished, parts = jnp.zeros_like(columns), np.False_, [], []
    for start, stop in stages(*X.shape):  # line 1
        step = functools.partial(_step, stored, targets.first(stop), start, reorthogonalize, False)
        (columns, BW, indefinite), part = loops.scan(
            step, (columns, BW, indefinite), np.arange(start, stop, dtype=np.int32)
        )
        finished.append(columns[..., : stop - start, :])
        parts.append(part)
        columns = columns[..., stop - start :, :]
    R, phases = map(jnp.concatenate, zip(*parts, strict=True))
    product = CompactWY.of(jnp.concatenate(finished, -2), BW, rows)
    Q = rows.columns(product.accumulate(targets.U, phases, half, rows))  # lines 16 to 19
    return Factors(Q, R * scales).unless(~indefinite, Fault.INDEFINITE)


def compact_right_looking(X: Array, B: Operator, basis: Basis, drop_noise: bool) -> Factors:
    """The same steps in one stage, without storing BW: less to compile, as suits a fallback."""
    scales = safe_scale(X, basis.row_scales[:, None], B.rows, compact=True)
    stored = Stored.like(X, B)
    rows, targets = stored.rows, Targets.of(basis, stored.rows)
    columns = rows.store(X / (cpu.after(scales, targets.U, targets.BU) if rows.tiling else scales))
    step = functools.partial(_step, stored, targets, 0, True, drop_noise)
    steps = np.arange(X.shape[1], dtype=np.int32)
    (columns, _, indefinite), (R, phases) = loops.scan(step, (columns, None, np.False_), steps)
    W = rows.columns(columns)
    BW, U = B(W), basis.U
    T = triangular_factor(rows.inner(BW, W, careful=True), quiet=False)
    Q = (U - W @ (2 * T @ upper_triangle(rows.inner(BW, U)))) * phases
    return Factors(Q, R * scales).unless(~indefinite, Fault.INDEFINITE)


def _step(
    B: Operator,
    targets: Targets,
    start: int,
    reorthogonalize: bool,
    drop_noise: bool,
    state: tuple[Array, Any, Any],
    i: Array,
) -> tuple[tuple[Array, Any, Any], _Row]:
    """Step i, on the columns from `start` on. Column i is then finished, and w takes its place."""
    columns, BW, indefinite = state
    position = start + np.arange(columns.shape[-2])
    H = reflection(indexing.vector(columns, i - start), i, B, targets, reorthogonalize, drop_noise)
    u, Bu = indexing.vector(targets.U, i), indexing.vector(targets.BU, i)
    w, Bw, u = cpu.computed_once((H.w, H.Bw, u))

    # Lines 11 to 13 in one update: reflect the later columns, read off row i of R, and remove uᵢ
    # from them. The last two are needed even if column i is zero.
    along_w = jnp.where(position > i, 2 * B.rows.coefficients(columns, Bw).conj(), 0)
    along_u = jnp.where(position > i, B.rows.coefficients(columns, Bu).conj(), 0)
    along_u -= along_w * H.w_along_u
    w, u = w[..., None, :], u[..., None, :]
    columns = jnp.where(
        (position == i)[:, None], w, columns - along_w[:, None] * w - along_u[:, None] * u
    )
    r = jnp.pad(jnp.where(position == i, H.norm, H.phase.conj() * along_u), (start, 0))
    BW = None if BW is None else indexing.with_vector(BW, i, Bw)
    return (columns, BW, indefinite | H.indefinite), _Row(r, H.phase)
