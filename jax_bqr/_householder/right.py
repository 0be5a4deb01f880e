"""The paper's Algorithm 1: each reflection is applied at once to all later columns."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import loops
from jax_bqr._backend.reductions import any_true
from jax_bqr._householder import rows
from jax_bqr._householder.basis import Basis
from jax_bqr._householder.reflection import Factorization, Targets, reflection, safe_scale
from jax_bqr._householder.wy import CompactWY
from jax_bqr._operators.operator import Operator


class _Row(NamedTuple):
    r: Array
    phase: Array
    indefinite: Array


def right_looking(
    X: Array,
    B: Operator,
    basis: Basis,
    *,
    reorthogonalize: bool = True,
    half: bool = True,
    drop_noise: bool = False,
    staged: bool = True,
) -> Factorization:
    n, k = X.shape
    scales = safe_scale(X, basis.row_scales[:, None], B, axis=0)
    B = rows.Stored.like(X, B)
    targets, columns = Targets.of(basis, B), B.store(X / scales)
    BW, finished, parts = jnp.zeros_like(columns), [], []
    for start, stop in rows.stages(n, k) if staged else [(0, k)]:
        step = functools.partial(_step, B, targets.first(stop), start, reorthogonalize, drop_noise)
        (columns, BW), part = loops.scan(
            step, (columns, BW), np.arange(start, stop, dtype=np.int32)
        )
        finished.append(columns[..., : stop - start, :])
        parts.append(part)
        columns = columns[..., stop - start :, :]
    R, phases, indefinite = map(jnp.concatenate, zip(*parts, strict=True))
    Q = CompactWY.of(jnp.concatenate(finished, -2), BW, B).accumulate(targets.U, phases, half, B)
    return Factorization(B.columns(Q), R * scales, any_true(indefinite))


def _step(
    B: Operator,
    targets: Targets,
    start: int,
    reorthogonalize: bool,
    drop_noise: bool,
    blocks: tuple[Array, Array],
    i: Array,
) -> tuple[tuple[Array, Array], _Row]:
    """Step i, on the columns from `start` on. Column i is then finished, and w takes its place."""
    columns, BW = blocks
    position = start + np.arange(columns.shape[-2])
    H = reflection(rows.vector(columns, i - start), i, B, targets, reorthogonalize, drop_noise)
    u, Bu = rows.vector(targets.U, i), rows.vector(targets.BU, i)
    w, Bw, u = lax.optimization_barrier((H.w, H.Bw, u))  # or XLA recomputes them for every column

    # Reflect the later columns, read off row i of R, and remove uᵢ from them, in one update.
    # The last two steps are needed even if column i is zero.
    along_w = jnp.where(position > i, 2 * rows.coefficients(columns, Bw, B).conj(), 0)
    along_u = jnp.where(position > i, rows.coefficients(columns, Bu, B).conj(), 0)
    along_u -= along_w * H.w_along_u
    w, u = w[..., None, :], u[..., None, :]
    columns = jnp.where(
        (position == i)[:, None], w, columns - along_w[:, None] * w - along_u[:, None] * u
    )
    r = jnp.pad(jnp.where(position == i, H.norm, H.phase.conj() * along_u), (start, 0))
    return (columns, rows.with_vector(BW, i, Bw)), _Row(r, H.phase, H.indefinite)
