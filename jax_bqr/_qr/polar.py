"""`polar`: the nearest B-orthonormal block, from the polar decomposition of R."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra.arrays import (
    adjoint,
    column_norms,
    hermitian_part,
    identity_like,
    nan_unless,
    nonzero,
)
from jax_bqr._algebra.small_polar import mirrored, small_polar
from jax_bqr._backend import lapack, sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.linear import is_zero, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._inputs.checks import Data, as_matrices
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike
from jax_bqr._operators.operator import Operator
from jax_bqr._qr.algorithms import Need, unpivoted_qr
from jax_bqr._qr.derivative import product_from_data
from jax_bqr._qr.methods import Auto
from jax_bqr._qr.split_rows import as_rows, on_rows, row_count
from jax_bqr._qr.svd import resolution


class PolarResult(NamedTuple):
    """X = UH, with UᴴBU = I and H Hermitian positive semidefinite."""

    U: Array
    H: Array


@full_precision
def polar(X: Data, B: OperatorLike = None, *, axis_name: Hashable | None = None) -> PolarResult:
    """The B-orthonormal U nearest to X in the B norm: Löwdin's orthogonalization.

    Args:
        X: Shape (..., n, k) with k ≤ n, of any rank. U is unique only at full rank.
        B: Any form that `qr` accepts, of rank at least k.
        axis_name: As in `qr`. X and U then hold this device's rows.

    Returns:
        U (..., n, k) with UᴴBU = I, and H (..., k, k), the semidefinite square root of XᴴBX.

    Failure modes:
        Those of `qr`. For the cause of a NaN, pass the `qr` of the same X and B to `diagnose`.

    Examples:
        >>> print(bqr.polar(jnp.array([[0.0, 2.0], [3.0, 0.0], [0.0, 0.0]])).H)
        [[3. 0.]
         [0. 2.]]
    """
    check_aligned(X=X, B=B)
    X, rows = as_matrices(X, "X"), as_rows(axis_name)
    if X.shape[-1] > row_count(X, rows):
        raise ValueError(
            f"X must have no more columns than rows, or they cannot be orthonormal; got shape "
            f"{X.shape}. Vectors go in the columns."
        )
    operator, (X,) = on_rows(B, rows, X.dtype, [X.shape[-1]], X)
    return _batched_polar(X, operator)


@compiled(lean=lambda result: result.H)
def _batched_polar(X: Array, B: Operator) -> PolarResult:
    def single(X: Array, B: Operator) -> PolarResult:
        return _decomposition(sharding.vary_with(X, B), B)[0] if X.size else PolarResult(X, X[:0])

    shapes = [X.shape[:-2], B.batch_shape]
    return over_leading_axes(single, shapes, X, B, with_rows=lambda result: result.U)


class _Spectrum(NamedTuple):
    """H = V·diag(s)·Vᴴ. It serves the derivative, and is itself never differentiated."""

    s: Array
    V: Array
    Z: Array  # at full rank, U = XZ


@jax.custom_jvp
@full_precision
def _decomposition(X: Array, B: Operator) -> tuple[PolarResult, _Spectrum]:
    Q, R = unpivoted_qr(X, B, None, Auto(), Need.FULL_RANK)
    valid = ~jnp.isnan(R[0, 0])
    P, H, s, V = small_polar(jnp.where(valid, R, 0))
    P, H = nan_unless(valid, (P, H))
    return PolarResult(Q @ P, H), _Spectrum(s, V, lapack.inverse(R) @ P)


@full_precision
def _decomposition_jvp(primals: Any, tangents: Any) -> Any:
    """With C = UᴴB·dX and E = Uᴴ·dB·U, U turns by the skew Ω that keeps H Hermitian."""
    (X, B), (dX, dB), inner = primals, tangents, primals[1].rows.quick_inner
    result = (U, H), spectrum = _decomposition(X, B)
    s, V, Z = lax.stop_gradient(spectrum)
    unit = nonzero(s.max())
    X, H, s = X / unit, H / unit, s / unit
    is_null = s <= resolution(lax.stop_gradient(X), s, V, lax.stop_gradient(B))

    # HΩ + ΩH is (sᵢ + sⱼ)Ωᵢⱼ along V. Where both vanish, U is arbitrary and is held fixed.
    is_free = is_null[:, None] & is_null
    over_sums = jnp.where(is_free, 0, 1 / jnp.where(is_free, 1, s[:, None] + s))
    holds = jnp.broadcast_to(~is_null.any(), s.shape)
    pseudo_inverse = V * jnp.where(is_null, 0, 1 / jnp.where(is_null, 1, s)) @ adjoint(V)
    inverse = _inverse(H, jnp.where(holds, Z * unit, pseudo_inverse))
    BU, dBU = product_from_data(B, dB, U, X, inverse, holds)

    dX = jnp.zeros_like(X) if is_zero(dX) else dX
    C = inner(BU, dX) / unit
    E = jnp.zeros_like(H) if dBU is None else hermitian_part(inner(U, dBU))
    skew = C - adjoint(C) + (E @ H - H @ E) / 2
    turn = _lyapunov(H, V, over_sums, skew) - E / 2
    dU = dX @ (inverse / unit) + U @ (turn - C @ inverse)
    dH = unit * mirrored(C - turn @ H, column_norms(lax.stop_gradient(H)))
    return result, (PolarResult(dU, dH), unchanged(spectrum))


_decomposition.defjvp(_decomposition_jvp, symbolic_zeros=True)


def _inverse(H: Array, known: Array) -> Array:
    """The value is `known`, and the derivative is that of H⁻¹."""
    multiply, solve = full_precision(lambda Y: H @ Y), full_precision(lambda _, F: known @ F)
    solve_transposed = full_precision(lambda _, F: known.T @ F)
    inverse: Array = lax.custom_linear_solve(multiply, identity_like(H), solve, solve_transposed)
    return inverse


def _lyapunov(H: Array, V: Array, over_sums: Array, F: Array) -> Array:
    """The Y with HY + YH = F. A higher derivative goes through H, and never through V."""

    @full_precision
    def solve(_: Any, F: Array) -> Array:
        return V @ (adjoint(V) @ F @ V * over_sums) @ adjoint(V)

    def solve_transposed(_: Any, F: Array) -> Array:
        return solve(_, F.conj()).conj()

    multiply = full_precision(lambda Y: H @ Y + Y @ H)
    solution: Array = lax.custom_linear_solve(multiply, F, solve, solve_transposed)
    return solution
