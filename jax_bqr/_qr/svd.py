"""`svd`: the singular value decomposition in a B inner product, from that of R."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    adjoint,
    diagonal,
    hermitian_part,
    nan_unless,
    nonzero,
    probe_weights,
    sign,
)
from jax_bqr._backend import lapack, sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.linear import is_zero
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import quick_inner
from jax_bqr._inputs.checks import Data, as_matrices
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator
from jax_bqr._operators.program import compiled
from jax_bqr._qr.algorithms import unpivoted_qr
from jax_bqr._qr.derivative import product_and_tangent
from jax_bqr._qr.methods import Auto


class SVDResult(NamedTuple):
    """X = U·diag(s)·Vh, with UᴴBU = I."""

    U: Array
    s: Array
    Vh: Array


@full_precision
def svd(X: Data, B: OperatorLike = None) -> SVDResult:
    """The thin SVD in the inner product of B, or proper orthogonal decomposition.

    Args:
        X: Shape (..., n, k), of any rank.
        B: Any form that `qr` accepts, of rank at least m = min(n, k).

    Returns:
        U (..., n, m) with UᴴBU = I, the singular values s (..., m) in descending order, and
        Vh (..., m, k) with orthonormal rows. Bad values give NaN in their batch member.
    """
    check_aligned(X=X, B=B)
    X = as_matrices(X, "X")
    n, k = X.shape[-2:]
    (operator,), dtype = as_operators({"B": B}, n, X.dtype, [min(n, k)], batched=True, data=X)
    return _batched_svd(X.astype(dtype), operator)


@compiled()
def _batched_svd(X: Array, B: Operator) -> SVDResult:
    def single(X: Array, B: Operator) -> SVDResult:
        if not X.size:
            return SVDResult(X[:, :0], jnp.zeros(0, X.real.dtype), X[:0])
        return _decomposition(sharding.vary_with(X, B), B)

    return over_leading_axes(single, [X.shape[:-2], B.batch_shape], X, B)


def _anchors(Vh: Array) -> Array:
    """Each row's product with a fixed vector. Keeping it positive fixes the row's phase."""
    return Vh @ probe_weights(Vh.shape[1], Vh.dtype)  # type: ignore[no-any-return]


@jax.custom_jvp
@full_precision
def _decomposition(X: Array, B: Operator) -> SVDResult:
    Q, R = unpivoted_qr(X, B, None, Auto(), False)
    valid = ~jnp.isnan(R[0, 0])
    U, s, Vh = lapack.svd(jnp.where(valid, R, 0))
    phases = sign(_anchors(Vh))
    return nan_unless(valid, SVDResult(Q @ (U * phases), s, phases.conj()[:, None] * Vh))


@full_precision
def _decomposition_jvp(primals: Any, tangents: Any) -> tuple[SVDResult, SVDResult]:
    """Vectors whose singular values cannot be told apart do not mix; those of a zero stay put."""
    (X, B), (dX, dB) = primals, tangents
    result = U, s, Vh = _decomposition(X, B)
    unit = nonzero(jax.lax.stop_gradient(s[0]))
    dX, values = jnp.zeros_like(X) if is_zero(dX) else dX / unit, s / unit
    BU, dBU = product_and_tangent(B, dB, U)
    along_U = quick_inner(BU, dX)
    F = along_U @ adjoint(Vh)
    E = jnp.zeros_like(F) if dBU is None else hermitian_part(quick_inner(U, dBU))

    noise = tolerances.singular_value_noise(X.dtype, len(s))
    row, column, is_null = values[:, None], values, values <= noise
    tied = jnp.abs(column - row) <= noise
    gaps = jnp.where(tied, 1, (column - row) * (column + row))
    twist = (F - adjoint(F)) / jnp.where(is_null & is_null[:, None], jnp.inf, row + column)
    turn_U = jnp.where(tied, twist - E / 2, (F * column + row * adjoint(F) + row**2 * E) / gaps)
    turn_V = jnp.where(tied, 0, (row * F + adjoint(F) * column + row * E * column) / gaps)

    reciprocals = jnp.where(is_null, 0, 1 / jnp.where(is_null, 1, values))
    dU = dX @ (adjoint(Vh) * reciprocals) + U @ (turn_U - F * reciprocals)
    dVh = adjoint(turn_V) @ Vh
    if len(s) < X.shape[1]:
        dVh += reciprocals[:, None] * (along_U - F @ Vh)
    if jnp.iscomplexobj(X):
        spin = 1j * (_anchors(dVh).imag / nonzero(_anchors(Vh).real))
        dU, dVh = dU + U * spin, dVh - spin[:, None] * Vh
    ds = jnp.where(is_null, 0, unit * diagonal(F + values * E / 2).real)
    return result, SVDResult(dU, ds, dVh)


_decomposition.defjvp(_decomposition_jvp, symbolic_zeros=True)
