"""The paper's Algorithm 1: each reflection is applied at once to all later columns."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import loops, sharding
from jax_bqr._backend.reductions import any_true
from jax_bqr._common.arrays import nan_unless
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
    lean: bool = False,
) -> Factorization:
    """`lean` trades time for a smaller program and less memory, as suits a fallback."""
    n, k = X.shape
    scales = safe_scale(X, basis.row_scales[:, None], B, axis=0)
    B = rows.Stored.like(X, B)
    targets = Targets.of(basis, B)
    divisors = scales
    if lean and B.tiling is not None and sharding.is_local(X):
        # Otherwise XLA transposes X, U and BU at once, with a spare copy of each.
        divisors = nan_unless(~jnp.isnan(targets.U.ravel()[0] + targets.BU.ravel()[0]), scales)
    columns = B.store(X / divisors)
    BW, finished, parts = None if lean else jnp.zeros_like(columns), [], []
    for start, stop in [(0, k)] if lean else rows.stages(n, k):
        step = functools.partial(_step, B, targets.first(stop), start, reorthogonalize, drop_noise)
        (columns, BW), part = loops.scan(
            step, (columns, BW), np.arange(start, stop, dtype=np.int32)
        )
        finished.append(columns[..., : stop - start, :])
        parts.append(part)
        columns = columns[..., stop - start :, :]
    R, phases, indefinite = map(jnp.concatenate, zip(*parts, strict=True))
    W = jnp.concatenate(finished, -2)
    if BW is None:
        W = B.columns(W)
        Q = CompactWY.of(W.T, B.B(W).T, B).accumulate(basis.U.T, phases, half, B).T
    else:
        Q = B.columns(CompactWY.of(W, BW, B).accumulate(targets.U, phases, half, B))
    return Factorization(Q, R * scales, any_true(indefinite))


def _step(
    B: Operator,
    targets: Targets,
    start: int,
    reorthogonalize: bool,
    drop_noise: bool,
    blocks: tuple[Array, Array | None],
    i: Array,
) -> tuple[tuple[Array, Array | None], _Row]:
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
    BW = None if BW is None else rows.with_vector(BW, i, Bw)
    return (columns, BW), _Row(r, H.phase, H.indefinite)
