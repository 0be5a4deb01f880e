"""The paper's Algorithm 2: each column meets all earlier reflections when its turn comes.

It serves `method="left"`, `GrowingQR`, and the fallbacks of `extend` and of a panel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import abs2, pad_columns
from jax_bqr._algebra.faults import Factors, Fault
from jax_bqr._algebra.rows import Rows, stages
from jax_bqr._backend import loops
from jax_bqr._householder.basis import Basis
from jax_bqr._householder.reflection import Targets, reflection, safe_scale
from jax_bqr._householder.wy import CompactWY
from jax_bqr._operators.operator import Operator, Stored


class Column(NamedTuple):
    along_targets: Array  # a column of R, before its rows are divided by their phases
    phase: Array
    indefinite: Array


def add_column(
    product: CompactWY,
    x: Array,
    i: Array,
    B: Operator,
    targets: Targets,
    *,
    offset: Array | int = 0,
    reorthogonalize: bool = True,
) -> tuple[CompactWY, Column]:
    """Step i, for an x divided by its `safe_scale`. `offset` targets belong to earlier panels."""
    x = product.apply_inverse(x, B.rows)  # lines 2 to 4
    r, x = targets.split(x, offset + i, B.rows)  # lines 5 and 6
    if reorthogonalize:
        x = _clean_small_remainder(x, offset + i, B.rows, targets)
    H = reflection(x, offset + i, B, targets, reorthogonalize=reorthogonalize)  # lines 7 to 16
    r = jnp.where(np.arange(r.size) == offset + i, H.norm * H.phase, r)
    return product.append(i, H.w, H.Bw, B.rows), Column(r, H.phase, H.indefinite)


def _clean_small_remainder(x: Array, count: Array, rows: Rows, targets: Targets) -> Array:
    """Split once more if little is left of a column.

    This reflection is applied to later columns before their parts along the earlier targets are
    removed. Those parts magnify any overlap of w with these targets, which would spoil the rows
    where B is small.
    """
    square = rows.total(abs2(targets.row_scales * x).sum())
    small = square < tolerances.small_remainder(x.dtype) ** 2
    cleaned: Array = lax.cond(
        loops.any_member(small),
        lambda: jnp.where(small, targets.split(x, count, rows)[1], x),
        lambda: x,
    )
    return cleaned


def sweep(
    product: CompactWY,
    columns: Array,
    steps: range,
    B: Operator,
    targets: Targets,
    **options: Any,
) -> tuple[CompactWY, Column]:
    """`add_column` at each of `steps`, with X's columns held one per row."""

    def step(product: CompactWY, i: Array) -> tuple[CompactWY, Column]:
        return add_column(product, indexing.vector(columns, i), i, B, targets, **options)

    return loops.scan(step, product, np.array(steps, np.int32))


def left_looking(
    X: Array, B: Operator, basis: Basis, *, reorthogonalize: bool, half: bool
) -> Factors:
    n, k = X.shape
    scales = safe_scale(X, basis.row_scales[:, None], B.rows)
    B = Stored.like(X, B)
    targets, columns = Targets.of(basis, B.rows), B.rows.store(X / scales)
    product, parts = CompactWY.empty(columns[..., :0, :]), []
    for start, stop in stages(n, k):  # line 1
        product, steps = product.with_capacity(stop), range(start, stop)
        product, part = sweep(
            product, columns, steps, B, targets.first(stop), reorthogonalize=reorthogonalize
        )
        parts.append(part._replace(along_targets=pad_columns(part.along_targets, k)))
    along_targets, phases, indefinite = map(jnp.concatenate, zip(*parts, strict=True))
    Q = B.rows.columns(product.accumulate(targets.U, phases, B.rows, half=half))  # lines 18 to 21
    R = phases.conj()[:, None] * along_targets.T * scales
    return Factors(Q, R).require(~indefinite.any(), Fault.INDEFINITE)


def left_looking_after(V: Array, BV: Array, X: Array, B: Operator, basis: Basis) -> Factors:
    """The last k steps on [V X], for a B-orthonormal V. `basis` must be B-orthogonal to V.

    With V as its own targets, its reflections are the identity. R has a row for each of its
    columns too.
    """
    m, k = V.shape[1], X.shape[1]
    scales = safe_scale(X, basis.row_scales[:, None], B.rows)
    B = Stored.like(X, B)
    U, BU = jnp.concatenate([V, basis.U], axis=1), jnp.concatenate([BV, basis.BU], axis=1)
    targets = Targets.of(basis._replace(U=U, BU=BU, live=jnp.pad(basis.live, (m, 0))), B.rows)
    columns = B.rows.store(X / scales)
    product, steps = sweep(CompactWY.empty(columns), columns, range(k), B, targets, offset=m)
    Q = B.rows.columns(product.accumulate(targets.U[..., m:, :], steps.phase, B.rows))
    phases = jnp.pad(steps.phase, (m, 0), constant_values=1)
    R = phases.conj()[:, None] * steps.along_targets.T * scales
    return Factors(Q, R).require(~steps.indefinite.any(), Fault.INDEFINITE)
