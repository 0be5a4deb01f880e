"""The paper's Algorithm 1: each reflection is applied at once to all later columns.

`_qr/algorithms.py` calls it for `method="right"`, and as the fallback of the default.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing
from jax_bqr._algebra.faults import Factors, Fault
from jax_bqr._algebra.rows import subtract_outer_products
from jax_bqr._backend import loops
from jax_bqr._householder.basis import Basis
from jax_bqr._householder.reflection import Targets, reflection, safe_scale
from jax_bqr._householder.wy import reflect_targets
from jax_bqr._operators.operator import Operator, Stored


class Step(NamedTuple):
    r: Array  # a row of R
    Bw: Array
    phase: Array
    indefinite: Array


def eliminate_column(
    X: Array,
    i: Array,
    B: Operator,
    targets: Targets,
    *,
    reorthogonalize: bool,
    drop_noise: Array | None,
) -> tuple[Array, Step]:
    """Step i, on the block that holds w₁ … wᵢ₋₁ and then xᵢ … xₖ. It puts wᵢ in the place of xᵢ.

    Unlike the paper's, it runs lines 12 and 13 for a zero column too.
    """
    position = np.arange(targets.live.size)
    x, u, Bu = (indexing.vector(block, i) for block in (X, targets.U, targets.BU))

    def on_later_columns(y: Array) -> Array:
        return jnp.where(position > i, B.rows.coefficients(X, y).conj(), 0)

    # Lines 2 to 10: the reflection H = I − 2wwᴴB that maps x onto a multiple of u.
    H = reflection(x, i, B, targets, reorthogonalize=reorthogonalize, drop_noise=drop_noise)
    along_w = 2 * on_later_columns(H.Bw)  # line 11: HX = X − w·along_w
    along_u = on_later_columns(Bu) - H.w_along_u * along_w  # line 12: uᴴB·HX
    X = subtract_outer_products(X, (H.w, along_w), (u, along_u))  # lines 11 and 13

    r = jnp.where(position == i, H.norm, H.phase.conj() * along_u)
    return indexing.with_vector(X, i, H.w), Step(r, H.Bw, H.phase, H.indefinite)


def right_looking(
    X: Array,
    B: Operator,
    basis: Basis,
    *,
    reorthogonalize: bool = True,
    half: bool = True,
    drop_noise: Array | None = None,
    store_products: bool = True,
) -> Factors:
    """`half` is as in `reflect_targets`, and `reorthogonalize` and `drop_noise` as in `reflection`.

    Without `store_products` it needs one copy of X less, and multiplies W by B once more.
    """
    scales = safe_scale(X, basis.row_scales[:, None], B.rows)
    stored = Stored.like(X, B)
    rows, targets = stored.rows, Targets.of(basis, stored.rows)

    def step(X: Array, i: Array) -> tuple[Array, Step]:
        return eliminate_column(
            X, i, stored, targets, reorthogonalize=reorthogonalize, drop_noise=drop_noise
        )

    W, steps = loops.scan(step, rows.store(X / scales), np.arange(X.shape[1], dtype=np.int32))
    W = rows.columns(W)
    BW = rows.columns(jnp.moveaxis(steps.Bw, 0, -2)) if store_products else B(W)
    Q = reflect_targets(W, BW, basis.U, rows, half=half) * steps.phase  # lines 16 to 19
    return Factors(Q, steps.r * scales).require(~steps.indefinite.any(), Fault.INDEFINITE)
