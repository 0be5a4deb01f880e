"""`svd`: the singular value decomposition in a B inner product, from that of R."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    abs2,
    adjoint,
    column_norms,
    diagonal,
    hermitian_part,
    nan_unless,
    nonzero,
    probe_weights,
    sign,
)
from jax_bqr._backend import lapack, sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.linear import is_zero, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._inputs.checks import Data, as_count, as_matrices
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike
from jax_bqr._operators.operator import Operator
from jax_bqr._qr.algorithms import Need, unpivoted_qr
from jax_bqr._qr.derivative import product_and_tangent, product_from_data
from jax_bqr._qr.methods import Auto
from jax_bqr._qr.split_rows import as_rows, on_rows, row_count

# A unit vector's product with a probe is about one.
_SMALL_ANCHOR = 0.3


class SVDResult(NamedTuple):
    """X = U·diag(s)·Vh, with UᴴBU = I."""

    U: Array
    s: Array
    Vh: Array


@full_precision
def svd(
    X: Data, B: OperatorLike = None, *, rank: int | None = None, axis_name: Hashable | None = None
) -> SVDResult:
    """The thin SVD in the inner product of B, or proper orthogonal decomposition.

    Args:
        X: Shape (..., n, k), of any rank.
        B: Any form that `qr` accepts, of rank at least r.
        rank: The number r of leading triplets to return. By default all, min(n, k).
        axis_name: As in `qr`. X and U then hold this device's rows.

    Returns:
        U (..., n, r) with UᴴBU = I, the singular values s (..., r) in descending order, and
        Vh (..., r, k) with orthonormal rows.

    Failure modes:
        Those of `qr`. For the cause of a NaN, pass the `qr` of the same X and B to `diagnose`.

    Examples:
        >>> print(bqr.svd(jnp.eye(3, 2), jnp.array([4.0, 9.0, 1.0])).s)
        [3. 2.]
    """
    check_aligned(X=X, B=B)
    X, rows = as_matrices(X, "X"), as_rows(axis_name)
    m = min(row_count(X, rows), X.shape[-1])
    rank = m if rank is None else as_count(rank, "rank")
    if rank > m:
        raise ValueError(f"rank must be at most min(n, k) = {m}; got {rank}.")
    operator, (X,) = on_rows(B, rows, X.dtype, [m], X)
    return _batched_svd(X, operator, rank)


@compiled(2, lean=lambda result: result.s)
def _batched_svd(X: Array, B: Operator, rank: int) -> SVDResult:
    def single(X: Array, B: Operator) -> SVDResult:
        if not X.size:
            return SVDResult(X[:, :0], jnp.zeros(0, X.real.dtype), X[:0])
        U, s, Vh = _decomposition(rank, sharding.vary_with(X, B), B)[0]
        return SVDResult(U[:, :rank], s[:rank], Vh[:rank])

    return over_leading_axes(
        single, [X.shape[:-2], B.batch_shape], X, B, with_rows=lambda result: result.U
    )


def _probes(Vh: Array) -> Array:
    """A fixed vector for each row. Keeping their product positive fixes the row's phase.

    The derivative of a complex phase divides by that product, so a small one gets another vector.
    """
    first, second = np.split(probe_weights(2 * Vh.shape[1], Vh.dtype), 2)
    sizes = jnp.abs(Vh @ first), jnp.abs(Vh @ second)
    is_poor = jnp.iscomplexobj(Vh) & (sizes[0] < jnp.minimum(sizes[1], _SMALL_ANCHOR))
    return jnp.where(is_poor[:, None], second, first)


class _Extras(NamedTuple):
    """For the derivative."""

    Z: Array  # at full rank, U = XZ
    probes: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@full_precision
def _decomposition(rank: int, X: Array, B: Operator) -> tuple[SVDResult, _Extras]:
    """All triplets, of which the first `rank` are sound."""
    is_partial = rank < min(B.rows.count(X), X.shape[1])
    Q, R = unpivoted_qr(X, B, None, Auto(), Need.ANY_RANK if is_partial else Need.FULL_RANK)
    valid = ~jnp.isnan(R[0, 0])
    U, s, Vh = lapack.svd(jnp.where(valid, R, 0))
    if is_partial:  # past the rank of B, Q has zero columns
        dead = B.rows.largest(jnp.abs(Q).max(axis=0)) == 0
        valid &= (dead @ abs2(U[:, :rank])).sum() <= tolerances.eps(X.dtype)
    probes = _probes(Vh)
    phases = sign((Vh * probes).sum(axis=1))
    result = SVDResult(Q @ (U * phases), s, phases.conj()[:, None] * Vh)
    return nan_unless(valid, result), _Extras(lapack.inverse(R[:, : len(R)]) @ (U * phases), probes)


def resolution(X: Array, s: Array, V: Array, B: Operator) -> Array:
    """The distance within which each value cannot be told from another, if the largest is one.

    A small value that comes from small columns is known far better than the largest is.
    """
    noise = tolerances.singular_value_noise(X.dtype, len(s))
    is_empty = B.rows.largest(jnp.abs(X).max(axis=0)) == 0  # for which LAPACK may make up a value
    sizes = jnp.where(is_empty, 1, column_norms(s[:, None] * adjoint(V)))
    return jnp.clip(noise * (sizes @ jnp.abs(V)), noise**2, noise)


@full_precision
def _decomposition_jvp(rank: int, primals: Any, tangents: Any) -> Any:
    """From XV = US and XᴴBU = VS.

    Vectors whose singular values cannot be told apart do not mix; those of a zero stay put.
    """
    (X, B), (dX, dB), inner = primals, tangents, primals[1].rows.quick_inner
    result = (U, s, Vh), extras = _decomposition(rank, X, B)
    unit, V = nonzero(jax.lax.stop_gradient(s[0])), adjoint(Vh)
    X, dX, values = X / unit, jnp.zeros_like(X) if is_zero(dX) else dX / unit, s / unit

    noise = resolution(*jax.lax.stop_gradient((X, values, V, B)))
    row, column, is_null = values[:, None], values, values <= noise
    tied = jnp.abs(column - row) <= jnp.maximum(noise[:, None], noise)
    over_gaps = jnp.where(tied, 0, 1 / jnp.where(tied, 1, (column - row) * (column + row)))
    reciprocals = jnp.where(is_null, 0, 1 / jnp.where(is_null, 1, values))
    is_wide = len(s) < len(V)
    if is_wide:
        BU, dBU = product_and_tangent(B, dB, U)
    else:
        holds = jnp.broadcast_to(~is_null.any(), s.shape)
        # V's errors follow X's largest column, and B would magnify them. So the value is from R⁻¹.
        Z = V * reciprocals
        Z = jax.lax.stop_gradient(jnp.where(holds, extras.Z * unit, Z)) + (
            Z - jax.lax.stop_gradient(Z)
        )
        BU, dBU = product_from_data(B, dB, U, X, Z, holds)

    def response(f: Array, F: Array, g: Array, G: Array) -> tuple[Array, Array]:
        """dU and dV, outside each cluster, with dU·S − X·dV = f and dV·S − XᴴB·dU = g.

        F and G are the coordinates of f and g along U and V.
        """
        dU = f * reciprocals + U @ ((F * column + row * G) * over_gaps - F * reciprocals)
        dV = V @ ((G * column + row * F) * over_gaps)
        return dU, dV + (g - V @ G) * reciprocals if is_wide else dV

    # G is made from F itself, so that their rounding errors cancel before a gap divides them.
    f, g = dX @ V, inner(dX, BU)
    F = inner(BU, f)
    E = jnp.zeros_like(over_gaps, X.dtype) if dBU is None else hermitian_part(inner(U, dBU))
    dU, dV = response(f, F, g + V @ (row * E), adjoint(F) + row * E)

    # Vectors that do not mix stop being singular vectors as their cluster splits, which a second
    # derivative must see. X then has a defect. Here that is only rounding errors, which a small
    # gap would magnify, so we keep its slope and drop its value.
    defect = X - U * values @ Vh
    defect -= jax.lax.stop_gradient(defect)
    split = jnp.where(tied, inner(BU, defect @ V), 0)
    f = defect @ dV - dU @ split
    g = inner(defect, B(dU) if dBU is None else B(dU) + dBU) - dV @ adjoint(split)
    more = response(f, inner(BU, f), g, Vh @ g)

    twist = (F - adjoint(F)) / jnp.where(is_null & is_null[:, None], jnp.inf, row + column)
    dU, dVh = dU + more[0] + U @ jnp.where(tied, twist - E / 2, 0), adjoint(dV + more[1])
    if jnp.iscomplexobj(X):
        anchors, moves = ((M * extras.probes).sum(axis=1) for M in (Vh, dVh))
        spin = 1j * (moves.imag / nonzero(anchors.real))
        dU, dVh = dU + U * spin, dVh - spin[:, None] * Vh
    ds = jnp.where(is_null, 0, unit * diagonal(F + values * E / 2).real)
    return result, (SVDResult(dU, ds, dVh), unchanged(extras))


_decomposition.defjvp(_decomposition_jvp, symbolic_zeros=True)
