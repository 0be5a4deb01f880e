"""The paper's Algorithm 1: each reflection is applied at once to all later columns.

`_qr/algorithms.py` calls it for `method="right"`, and as the fallback of the default.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing
from jax_bqr._algebra.faults import Factors, Fault
from jax_bqr._algebra.rows import Rows, stages, subtract_outer_products
from jax_bqr._backend import cpu, loops
from jax_bqr._householder.basis import Basis
from jax_bqr._householder.reflection import Targets, reflection, safe_scale
from jax_bqr._householder.wy import reflect_targets
from jax_bqr._operators.operator import Operator, Stored


class Step(NamedTuple):
    r: Array  # a row of R
    phase: Array
    indefinite: Array


def eliminate_column(
    blocks: tuple[Array, Array],
    i: Array,
    B: Operator,
    targets: Targets,
    *,
    first: int,
    reorthogonalize: bool,
    drop_noise: Array | None,
) -> tuple[tuple[Array, Array], Step]:
    """Step i, on the block that holds w₁ … wᵢ₋₁ and then xᵢ … xₖ. It puts wᵢ in the place of xᵢ.

    A second block collects each Bwᵢ. Both begin at vector number `first`. Unlike the paper's, the
    step runs lines 12 and 13 for a zero column too.
    """
    X, BW = blocks
    position, x = first + np.arange(X.shape[-2]), indexing.vector(X, i - first)
    u, Bu = indexing.vector(targets.U, i), indexing.vector(targets.BU, i)

    def on_later_columns(y: Array) -> Array:
        return jnp.where(position > i, B.rows.coefficients(X, y).conj(), 0)

    # Lines 2 to 10: the reflection H = I − 2wwᴴB that maps x onto a multiple of u.
    H = reflection(x, i, B, targets, reorthogonalize=reorthogonalize, drop_noise=drop_noise)
    along_w = 2 * on_later_columns(H.Bw)  # line 11: HX = X − w·along_w
    along_u = on_later_columns(Bu) - H.w_along_u * along_w  # line 12: uᴴB·HX
    w, u = cpu.computed_once((H.w, u))
    X = subtract_outer_products(X, (w, along_w), (u, along_u))  # lines 11 and 13
    # A select joins that pass over X. An update by index makes it three times slower on JAX 0.10.
    X = jnp.where((position == i)[:, None], w[..., None, :], X)

    r = jnp.where(position == i, H.norm, H.phase.conj() * along_u)
    BW = indexing.with_vector(BW, i - first, H.Bw)
    return (X, BW), Step(jnp.pad(r, (first, 0)), H.phase, H.indefinite)


def right_looking(
    X: Array,
    B: Operator,
    basis: Basis,
    *,
    reorthogonalize: bool = True,
    half: bool = True,
    drop_noise: Array | None = None,
    is_fallback: bool = False,
) -> Factors:
    """`half` is as in `reflect_targets`, and `reorthogonalize` and `drop_noise` as in `reflection`.

    A fallback seldom runs, so it has one stage and forms Q in place: less to compile and hold.
    """
    scales = safe_scale(X, basis.row_scales[:, None], B.rows)
    stored = Stored.like(X, B)
    rows, targets = stored.rows, Targets.of(basis, stored.rows)

    options: Any = {"B": stored, "reorthogonalize": reorthogonalize, "drop_noise": drop_noise}
    (n, k), remaining, parts = X.shape, rows.store(X / scales), []
    for start, stop in [(0, k)] if is_fallback else stages(n, k):  # line 1
        step = functools.partial(
            eliminate_column, targets=targets.first(stop), first=start, **options
        )
        # Any values will do to start BW. XLA would allocate zeros long before they are needed.
        blocks = remaining, remaining[..., : stop - start, :]
        (remaining, BW), steps = loops.scan(step, blocks, np.arange(start, stop, dtype=np.int32))
        W, remaining = jnp.split(remaining, [stop - start], axis=-2)
        parts.append((W, BW, steps))
    Ws, BWs, stage_steps = zip(*parts, strict=True)
    W, BW = jnp.concatenate(Ws, axis=-2), jnp.concatenate(BWs, axis=-2)
    steps = Step(*map(jnp.concatenate, zip(*stage_steps, strict=True)))

    if is_fallback:  # lines 16 to 19
        Q = rows.columns(_reflect_one_by_one(W, BW, targets.U, rows))
    else:
        Q = reflect_targets(rows.columns(W), rows.columns(BW), basis.U, rows, half=half)
    Q, R = Q * steps.phase, steps.r * scales
    return Factors(Q, R).require(~steps.indefinite.any(), Fault.INDEFINITE)


def _reflect_one_by_one(W: Array, BW: Array, U: Array, rows: Rows) -> Array:
    """The block whose vector i is H₁⋯Hᵢuᵢ.

    BW must be what the steps used. A fresh product has other rounding errors, which an
    ill-conditioned B makes large, and they would show in X − QR.
    """
    position = np.arange(W.shape[-2], dtype=np.int32)

    def step(Q: Array, i: Array) -> tuple[Array, None]:
        w, Bw = indexing.vector(W, i), indexing.vector(BW, i)
        along_w = jnp.where(position >= i, 2 * rows.coefficients(Q, Bw).conj(), 0)
        return subtract_outer_products(Q, (w, along_w)), None

    return loops.scan(step, U, position[::-1])[0]  # type: ignore[no-any-return]
