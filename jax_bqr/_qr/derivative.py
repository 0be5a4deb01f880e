"""The derivative of X = QR, written from the outputs so that one rule serves every method.

A column of X that depends on earlier ones has an arbitrary column of Q, which is held fixed. Its
column of dR is then full, not triangular, which keeps d(RᴴR) exact.

`factorization.py` attaches it to `qr`, and `_backend/linear.py` explains how `grad` finds it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra.arrays import adjoint, nan_unless, on_diagonal, upper_triangle
from jax_bqr._algebra.triangular import upper_half, upper_inverse
from jax_bqr._backend import sharding
from jax_bqr._backend.linear import is_zero, sparse_jvp, with_adjoint
from jax_bqr._backend.loops import update_if
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.reductions import all_finite
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.operator import Operator
from jax_bqr._qr.results import QRResult


class Inverse(NamedTuple):
    """Of the square part of R."""

    Z: Array  # the inverse on the independent columns, and zero elsewhere
    independent: Array  # for each column

    @classmethod
    def of(cls, R: Array, independent: Array) -> "Inverse":
        Z = upper_inverse(jnp.where(independent, R, on_diagonal(R)))
        Z = jnp.where(independent[:, None] & independent, Z, 0)
        return cls(nan_unless(~jnp.isnan(R[0, 0]), Z), independent)


class Point(NamedTuple):
    """The factorization at which the derivative is taken."""

    Q: Array
    R: Array
    Z: Array  # (k, m): that of `Inverse`, with rows of zeros if X is wide
    independent: Array
    BQ: Array
    B: Operator


class Change(NamedTuple):
    """dX and (dB)Q, or their cotangents. None stands for an input that is not perturbed."""

    X: Any
    BQ: Any


def product_and_tangent(B: Operator, dB: Operator, V: Array) -> tuple[Array, Array | None]:
    """BV and (dB)V. If V is not finite, neither is the derivative in B's parameters."""
    if B.may_drop_nan:
        is_finite = B.rows.total(jnp.int32(~all_finite(lax.stop_gradient(V)))) == 0
        dB = jax.tree.map(lambda d: d if is_zero(d) else nan_unless(is_finite, d), dB)
    return sparse_jvp(lambda B: B(V), (B,), (dB,))


def product_from_data(
    B: Operator, dB: Operator, Q: Array, X: Array, Z: Array, holds: Array
) -> tuple[Array, Array | None]:
    """BQ and (dB)Q, from B's products with X in the columns where Q = XZ `holds`.

    The rounding errors of a computed Q are rough, and an ill-conditioned B would magnify them far
    beyond BQ itself. X has none.
    """
    if B.is_diagonal:
        return product_and_tangent(B, dB, Q)
    units = power_of_two(jnp.abs(lax.stop_gradient(Z)).max(axis=1))  # which keep T in range
    T = jnp.where(holds[:, None] & holds, Z / units[:, None], on_diagonal(Z))
    BY, dBY = product_and_tangent(B, dB, jnp.where(holds, X * units, Q))
    return BY @ T, None if dBY is None else dBY @ T


@compiled()
def tangents(
    Q: Array, R: Array, inverse: Inverse, BQ: Array, B: Operator, change: Change
) -> QRResult:
    """dQ and dR by `pushforward`. Reverse mode runs `pullback` in its place."""
    m, k = R.shape
    Z, independent = (
        jnp.pad(inverse.Z, ((0, k - m), (0, 0))),
        jnp.pad(inverse.independent, (0, k - m)),
    )
    # Inside shard_map, JAX gives all that enters and leaves a linear solve one type.
    R, Z, independent, change = jax.tree.map(
        lambda part: sharding.vary_with(part, Q), (R, Z, independent, change)
    )
    point = Point(Q, R, Z, independent, BQ, B)

    def perturbed_only(cotangents: QRResult) -> Change:
        both = pullback(point, *cotangents)
        return Change(*(None if d is None else bar for d, bar in zip(change, both, strict=True)))

    dQ, dR = with_adjoint(
        lambda change: pushforward(point, change), perturbed_only, change, QRResult(Q, R)
    )
    return QRResult(dQ, dR if B.rows.axis is None else lax.pmean(dR, B.rows.axis))


@compiled()
def pushforward(point: Point, change: Change) -> QRResult:
    """dQ = dX·R⁻¹ − QM and dR = MR, where the triangular M keeps QᴴBQ = I."""
    Q, R, Z, independent, BQ, B = point
    half: Any = 0
    if change.BQ is not None:
        half += B.rows.quick_inner(Q, change.BQ) / 2
    if change.X is not None:
        C = B.rows.quick_inner(BQ, change.X)
        half += C @ Z
    M = upper_half(half + adjoint(half))
    if change.X is None:
        return QRResult(Q @ -M, M @ R)
    return QRResult(change.X @ Z - Q @ M, M @ R + jnp.where(independent, 0, C - C @ Z @ R))


@compiled(differentiable=False)
def pullback(point: Point, Q_bar: Array, R_bar: Array) -> Change:
    """The adjoint of `pushforward`, in three tall products: X̄ = (Q̄ + BQK)R⁻ᴴ.

    The cotangent of (dB)Q is QK/2, which JAX takes on to B's parameters.
    """
    Q, R, Z, independent, BQ, B = point
    R_bar = B.rows.total(R_bar)  # with the rows split, each device holds a share of it
    N = R_bar @ adjoint(R) - B.rows.quick_inner(Q, Q_bar)
    K = jnp.where(on_diagonal(N), N.real, upper_triangle(N) + adjoint(upper_triangle(N)))

    def with_dependent_columns(X_bar: Array) -> Array:
        direct = jnp.where(independent, 0, R_bar)
        return X_bar + BQ @ (direct - direct @ adjoint(Z @ R))

    QK = Q @ K
    BQK = B(QK) if B.is_diagonal else BQ @ K  # weights only scale the rows of QK
    X_bar = (Q_bar + BQK) @ adjoint(Z)
    return Change(update_if(~independent.all(), with_dependent_columns, X_bar), QK / 2)
