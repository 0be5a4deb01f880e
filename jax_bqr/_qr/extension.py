"""`extend`: the factorization of a block against a basis that is already B-orthonormal."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import sharding
from jax_bqr._backend.batching import over_leading_axes, replace_where
from jax_bqr._backend.linear import is_zero
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.reductions import all_finite, squares
from jax_bqr._backend.sums import quick_inner
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import nan_unless, on_diagonal, with_real_diagonal
from jax_bqr._common.checks import Data, as_matrices, working_dtype
from jax_bqr._common.faults import Fault
from jax_bqr._common.labels import check_aligned
from jax_bqr._gram.extension import appears_orthonormal, gram_extension
from jax_bqr._householder.basis import build_basis
from jax_bqr._householder.left import left_looking_after
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.operator import Operator
from jax_bqr._operators.program import compiled
from jax_bqr._qr import derivative
from jax_bqr._qr.rank import independent_columns


class ExtendResult(NamedTuple):
    """X = VC + QR, with [V Q] B-orthonormal."""

    Q: Array
    R: Array
    C: Array


@full_precision
def extend(V: Data, X: Data, B: OperatorLike = None) -> ExtendResult:
    """Orthogonalize X against V, in the inner product of B: X = VC + QR.

    Args:
        V: Shape (..., n, m). Each column is B-orthonormal to the others, or is zero as padding.
        X: Shape (..., n, k), of any rank. It may lie in the span of V.
        B: Any form that `qr` accepts. Its rank must leave room for k columns beside V's.

    Returns:
        Q (..., n, k), the upper triangular R (..., k, k) with a real non-negative diagonal, and
        C (..., m, k). Bad values give NaN in their batch member, as do a lack of room and a V
        that is seen not to be B-orthonormal.
    """
    check_aligned(V=V, X=X, B=B)
    V, X = as_matrices(V, "V", check_rounding=False), as_matrices(X, "X")
    n, k = X.shape[-2:]
    if V.shape[-2] != n or k > n:
        raise ValueError(
            f"V and X must have shapes (..., n, m) and (..., n, k), with k ≤ n; got {V.shape} and "
            f"{X.shape}. Vectors go in the columns."
        )
    dtype = working_dtype(V.dtype, X.dtype)
    (operator,), dtype = as_operators({"B": B}, n, dtype, [k], batched=True, data=(V, X))
    if V.shape[-1] + k > n and not isinstance(V, jax.core.Tracer) and V.is_fully_addressable:
        used = int(np.asarray(V).any(axis=-2).sum(axis=-1).min(initial=n))
        if used + k > n:
            raise ValueError(
                f"V has {used} columns of length {n}, so pass at most {n - used} in X; got {k}."
            )
    return _batched_extend(V.astype(dtype), X.astype(dtype), operator)


@compiled()
def _batched_extend(V: Array, X: Array, B: Operator) -> ExtendResult:
    def single(V: Array, X: Array, B: Operator) -> ExtendResult:
        if not X.size:
            return ExtendResult(X, X[:0], V.T[:, :0])
        padded = V if V.size else jnp.zeros_like(X[:, :1])
        Q, R, C = _extension(sharding.rows_like(padded, X), sharding.vary_with(X, V, B), B)
        return ExtendResult(Q, R, C[: V.shape[1]])

    return over_leading_axes(single, [V.shape[:-2], X.shape[:-2], B.batch_shape], V, X, B)


@compiled(differentiable=False)
def _values(V: Array, X: Array, B: Operator) -> ExtendResult:
    """Gram passes where they prove their result, and Householder elsewhere."""
    sound, (Q, R, C, proven, _) = appears_orthonormal(V, B), gram_extension(V, X, B)
    Q, R, C = replace_where(sound & ~proven, _by_householder, ExtendResult(Q, R, C), V, X, B)
    return nan_unless(sound & all_finite(R), ExtendResult(Q, with_real_diagonal(R), C))


def _by_householder(V: Array, X: Array, B: Operator) -> ExtendResult:
    """V serves as the first targets, onto which its own columns need no reflecting."""
    m, BV = V.shape[1], B(V)

    def project(Y: Array) -> Array:
        return Y - V @ B.inner(BV, Y)

    basis = build_basis(B, X, X.shape[1], project=project)
    Q, R, indefinite = left_looking_after(V, BV, X, B, basis)
    loss = squares(B.inner(B(Q), Q) - on_diagonal(R[m:])) + squares(B.inner(BV, Q))
    valid = (basis.fault == Fault.NONE) & ~indefinite & (loss <= tolerances.NO_ACCURACY**2)
    return nan_unless(valid, ExtendResult(Q, R[m:], R[:m]))


@jax.custom_jvp
def _extension(V: Array, X: Array, B: Operator) -> ExtendResult:
    return _values(V, X, B)


@full_precision
def _extension_jvp(primals: Any, tangents: Any) -> tuple[ExtendResult, ExtendResult]:
    """The derivative of `qr` on X − VC, and the part of dQ that keeps VᴴBQ = 0."""
    (V, X, B), (dV, dX, dB) = primals, tangents
    result = Q, R, C = _extension(V, X, B)
    BQ, dBQ = derivative.product_and_tangent(B, dB, Q)
    forcing, tilt = jnp.zeros_like(X) if is_zero(dX) else dX, jnp.zeros_like(C)
    if not is_zero(dV):
        forcing, tilt = forcing - dV @ C, tilt + quick_inner(dV, BQ)
    if dBQ is not None:
        tilt += quick_inner(V, dBQ)
    along = quick_inner(B(V), forcing)
    independent = independent_columns(*lax.stop_gradient((X, B, R, C)))
    dQ, dR = derivative.tangents(Q, R, independent, B, derivative.Change(forcing - V @ along, dBQ))
    return result, ExtendResult(dQ - V @ tilt, dR, along + tilt @ R)


_extension.defjvp(_extension_jvp, symbolic_zeros=True)
