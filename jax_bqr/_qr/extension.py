"""`extend`: the factorization of a block against a basis that is already B-orthonormal."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import leading_run, nan_unless, probe_weights, with_real_diagonal
from jax_bqr._algebra.faults import Factors, Fault
from jax_bqr._backend import loops, sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.linear import is_zero
from jax_bqr._backend.precision import full_precision
from jax_bqr._gram.passes import gram_passes
from jax_bqr._householder.basis import build_basis
from jax_bqr._householder.left import left_looking_after
from jax_bqr._inputs.checks import Data, as_matrices, working_dtype
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike
from jax_bqr._operators.operator import Operator
from jax_bqr._qr import derivative
from jax_bqr._qr.algorithms import with_faults
from jax_bqr._qr.batching import measured
from jax_bqr._qr.measure import verified
from jax_bqr._qr.rank import independent_columns
from jax_bqr._qr.split_rows import as_rows, on_rows, row_count


class ExtendResult(NamedTuple):
    """X = VC + QR, with [V Q] B-orthonormal."""

    Q: Array
    R: Array
    C: Array


@full_precision
def extend(
    V: Data, X: Data, B: OperatorLike = None, *, axis_name: Hashable | None = None
) -> ExtendResult:
    """Orthogonalize X against V, in the inner product of B: X = VC + QR.

    Args:
        V: Shape (..., n, m). Each column is B-orthonormal to the others, or is zero as padding.
        X: Shape (..., n, k), of any rank. It may lie in the span of V.
        B: Any form that `qr` accepts. Its rank must leave room for k columns beside V's.
        axis_name: As in `qr`. V, X and Q then hold this device's rows.

    Returns:
        Q (..., n, k), the upper triangular R (..., k, k) with a real non-negative diagonal, and
        C (..., m, k).

    Failure modes:
        Those of `qr`. The result is also NaN if B's rank leaves no room for k more columns, or if V
        is seen not to be B-orthonormal.

    Examples:
        >>> Q, R, C = bqr.extend(jnp.eye(3, 1), jnp.array([[2.0], [3.0], [4.0]]))
        >>> print(Q[:, 0], R, C)
        [0.  0.6 0.8] [[5.]] [[2.]]
    """
    check_aligned(V=V, X=X, B=B)
    V, X = as_matrices(V, "V", check_rounding=False), as_matrices(X, "X")
    n, k = X.shape[-2:]
    rows = as_rows(axis_name)
    if V.shape[-2] != n or k > row_count(X, rows):
        raise ValueError(
            f"V and X must have shapes (..., n, m) and (..., n, k), with k ≤ n; got {V.shape} and "
            f"{X.shape}. Vectors go in the columns."
        )
    is_known = not isinstance(V, jax.core.Tracer) and V.is_fully_addressable and not rows.axis
    if V.shape[-1] + k > n and is_known:
        used = int(np.asarray(V).any(axis=-2).sum(axis=-1).min(initial=n))
        if used + k > n:
            raise ValueError(
                f"V has {used} columns of length {n}, so pass at most {n - used} in X; got {k}."
            )
    operator, (V, X) = on_rows(B, rows, working_dtype(V.dtype, X.dtype), [k], V, X)
    return _batched_extend(V, X, operator)


@compiled(lean=lambda result: result.R)
def _batched_extend(V: Array, X: Array, B: Operator) -> ExtendResult:
    def single(X: Array, V: Array, B: Operator) -> ExtendResult:
        if not X.size:
            return ExtendResult(X, X[:0], V.T[:, :0])
        padded = V if V.size else jnp.zeros_like(X[:, :1])
        Q, R, C = _extension(padded, sharding.vary_with(X, V, B), B)
        return ExtendResult(Q, R, C[: V.shape[1]])

    shapes = [X.shape[:-2], V.shape[:-2], B.batch_shape]
    return over_leading_axes(single, shapes, X, V, B, with_rows=lambda result: result.Q)


@compiled(differentiable=False)
def _values(V: Array, X: Array, B: Operator) -> ExtendResult:
    m, result = V.shape[1], measured(gram_passes(X, B, V=V), _by_householder, B, V, X)
    Q, R = result.require(_appears_orthonormal(V, B)).or_nan()
    return ExtendResult(Q, nan_unless(~jnp.isnan(R[0, 0]), with_real_diagonal(R[m:])), R[:m])


def _appears_orthonormal(V: Array, B: Operator) -> Array:
    """Whether one probe finds V's columns B-orthonormal or zero."""
    weights = probe_weights(V.shape[1], V.dtype)
    found = B.rows.inner(V, B(V @ weights))
    return ((found == 0) | (jnp.abs(found - weights) <= tolerances.useless_loss(B.rtol))).all()


def _by_householder(B: Operator, V: Array, X: Array) -> Factors:
    """V serves as the first targets, onto which its own columns need no reflecting."""
    BV, k = B(V), X.shape[1]

    def project(Y: Array) -> Array:
        return Y - V @ B.rows.inner(BV, Y)

    # V may hold the directions that earlier calls made up, so each size of V has its own draw.
    used = (B.rows.largest(jnp.abs(V).max(axis=0)) != 0).sum(dtype=np.int32)

    def attempt(last: tuple[Factors, Any]) -> tuple[Factors, Any]:
        basis = build_basis(B, X, k, project=project, draw=used + last[1])
        result = with_faults(left_looking_after(V, BV, X, B, basis), basis.fault)
        return verified(result, B, basis, V), last[1] + 1

    R = jnp.zeros((V.shape[1] + k, k), X.dtype)
    start = Factors(X, R, np.int32(Fault.WRONG_FACTORS)), np.int32(0)
    return loops.repeat_while(lambda s: ~s[0].ok & (s[1] < tolerances.DRAWS), attempt, start)[0]


@jax.custom_jvp
def _extension(V: Array, X: Array, B: Operator) -> ExtendResult:
    return _values(V, X, B)


@full_precision
def _extension_jvp(primals: Any, tangents: Any) -> tuple[ExtendResult, ExtendResult]:
    """The derivative of `qr` on X − VC, and the part of dQ that keeps VᴴBQ = 0."""
    (V, X, B), (dV, dX, dB) = primals, tangents
    result = Q, R, C = _extension(V, X, B)
    whole = jnp.concatenate([V, Q], axis=1), jnp.concatenate([C, R])
    independent = independent_columns(*lax.stop_gradient((X, B, *whole)))
    inverse, holds = derivative.Inverse.of(R, independent), leading_run(independent)
    BV, dBV = derivative.product_and_tangent(B, dB, V)
    if B.is_diagonal:
        BQ, dBQ = derivative.product_and_tangent(B, dB, Q)
    else:
        # Q is (X − VC)Z. Subtracting VC before the product gives B rough errors to magnify. But for
        # a column that lies mostly in V's span, subtracting after it leaves mainly B's own errors.
        is_inside = jnp.abs(C).max(axis=0) > tolerances.MOSTLY_INSIDE * jnp.abs(R).max(axis=0)
        before, after = jnp.where(is_inside, C, 0), jnp.where(is_inside, 0, C)
        BQ, dBQ = derivative.product_from_data(B, dB, Q, X - V @ before, inverse.Z, holds)
        CZ = jnp.where(holds, after @ inverse.Z, 0)
        BQ, dBQ = BQ - BV @ CZ, None if dBQ is None or dBV is None else dBQ - dBV @ CZ

    forcing, tilt = jnp.zeros_like(X) if is_zero(dX) else dX, jnp.zeros_like(C)
    if not is_zero(dV):
        forcing, tilt = forcing - dV @ C, tilt + B.rows.quick_inner(dV, BQ)
    if dBQ is not None:
        tilt += B.rows.quick_inner(V, dBQ)
    along = B.rows.quick_inner(BV, forcing)
    change = derivative.Change(forcing - V @ along, dBQ)
    dQ, dR = derivative.tangents(Q, R, inverse, BQ, B, change)
    return result, ExtendResult(dQ - V @ tilt, dR, along + tilt @ R)


_extension.defjvp(_extension_jvp, symbolic_zeros=True)
