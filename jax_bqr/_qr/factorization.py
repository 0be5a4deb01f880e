"""The QR of one matrix for `api.py`, with its pivoting and the rule for its derivative."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra.arrays import leading_run, nan_unless
from jax_bqr._backend.linear import is_zero, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._operators.operator import Operator
from jax_bqr._qr import derivative
from jax_bqr._qr.algorithms import Need, unpivoted_qr
from jax_bqr._qr.methods import Method
from jax_bqr._qr.pivoting import permute_columns, pivoted_qr
from jax_bqr._qr.rank import independent_columns
from jax_bqr._qr.results import PivotedQRResult


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@full_precision
def differentiable_qr(
    method: Method, pivoting: bool, X: Array, B: Operator, seed: Array | None
) -> PivotedQRResult:
    """For an X with at least one entry. Without `pivoting`, P is the identity."""
    Q, R = unpivoted_qr(X, B, seed, method, Need.FULL_RANK)
    if not pivoting:
        return PivotedQRResult(Q, R, jnp.arange(X.shape[1], dtype=jnp.int32))
    rotation, pivoted, P = pivoted_qr(R)
    return PivotedQRResult(Q @ rotation, nan_unless(~jnp.isnan(R[0, 0]), pivoted), P)


@full_precision
def _differentiable_qr_jvp(method: Method, pivoting: bool, primals: Any, tangents: Any) -> Any:
    (X, B, _), (dX, dB, _) = primals, tangents
    result = Q, R, P = differentiable_qr(method, pivoting, *primals)
    dX, dP = None if is_zero(dX) else dX, unchanged(P)
    if pivoting:
        X, dX = jax.tree.map(lambda A: permute_columns(A, P), (X, dX))
    if dX is None and all(map(is_zero, jax.tree.leaves(dB))):
        return result, unchanged(result)
    X, square = X[:, : len(R)], R[:, : len(R)]
    independent = independent_columns(*lax.stop_gradient((X, B, Q, square)))
    inverse = derivative.Inverse.of(square, independent)
    BQ, dBQ = derivative.product_from_data(B, dB, Q, X, inverse.Z, leading_run(independent))
    dQ, dR = derivative.tangents(Q, R, inverse, BQ, B, derivative.Change(dX, dBQ))
    return result, PivotedQRResult(dQ, dR, dP)


differentiable_qr.defjvp(_differentiable_qr_jvp, symbolic_zeros=True)
