"""The unpivoted factorization by each method. Nothing here is differentiated.

The default tries Gram passes, checks them, and falls back on Householder. With a diagonal B a
small X is factored directly, since that then costs no more than the attempt.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bqr._backend import sharding
from jax_bqr._backend.batching import in_cache_sized_chunks, replace_where
from jax_bqr._backend.reductions import all_finite, squares
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import nan_unless, on_diagonal, with_real_diagonal
from jax_bqr._common.faults import Fault, first_fault
from jax_bqr._gram.passes import gram_qr
from jax_bqr._householder.basis import build_basis
from jax_bqr._householder.blocked import blocked
from jax_bqr._householder.left import left_looking
from jax_bqr._householder.reflection import Factorization
from jax_bqr._householder.right import right_looking
from jax_bqr._operators.operator import Operator
from jax_bqr._operators.program import compiled
from jax_bqr._qr.methods import Auto, Blocked, Householder, LeftLooking, Method, RightLooking
from jax_bqr._qr.weighted import weighted_qr, with_row_pivoting

# The n·k² up to which k steps on vectors cost less than a Gram pass and its checks.
_MOST_DIRECT_WORK = 2**16


class QRResult(NamedTuple):
    """X = QR, with QᴴBQ = I."""

    Q: Array
    R: Array


class Checked(NamedTuple):
    Q: Array
    R: Array
    fault: Array

    def or_nan(self) -> QRResult:
        return nan_unless(self.fault == Fault.NONE, QRResult(self.Q, self.R))


@compiled(3, 4, differentiable=False)
def unpivoted_qr(
    X: Array, B: Operator, seed: Array | None, method: Method, allow_singular: bool
) -> QRResult:
    """Q and R, or NaN. With `allow_singular`, Q ends in zero columns past the rank of B."""
    X, n = sharding.vary_with(X, B), B.row_count(X)
    if X.shape[1] > n:
        Q, R = unpivoted_qr(X[:, :n], B, seed, method, allow_singular)
        R = jnp.concatenate([R, _coordinates(X[:, n:], Q, B)], axis=1)
        return nan_unless(all_finite(R), QRResult(Q, R))
    if isinstance(method, Auto):
        Q, R = _default(X, B, seed, allow_singular)
    else:
        Q, R = in_cache_sized_chunks(functools.partial(_by_name, method), X, B, seed, shared=1)
    return QRResult(Q, nan_unless(~jnp.isnan(R[0, 0]), with_real_diagonal(R)))


def _default(X: Array, B: Operator, seed: Array | None, allow_singular: bool) -> QRResult:
    def by_householder(X: Array, B: Operator, seed: Array | None) -> QRResult:
        return checked_householder(X, B, seed, allow_singular).or_nan()

    # Picking pivots among sharded rows would gather them.
    direct = B.is_diagonal and B.row_axis is None and sharding.is_local(X)
    if direct and X.size * X.shape[1] <= _MOST_DIRECT_WORK:
        return QRResult(*weighted_qr(X, B.diagonal(X), allow_singular))
    Q, R, proven, _ = gram_qr(X, B)
    if direct:
        pivoting = functools.partial(with_row_pivoting, allow_singular=allow_singular)
        return QRResult(*replace_where(~proven, pivoting, (Q, R), X, B.diagonal(X)))
    return replace_where(~proven, by_householder, QRResult(Q, R), X, B, seed)


def checked_householder(
    X: Array, B: Operator, seed: Array | None, allow_singular: bool = False
) -> Checked:
    """The fault also covers a B too ill-conditioned for any accuracy."""
    basis = build_basis(B, X, X.shape[1], seed)
    result = right_looking(X, B, basis, drop_noise=allow_singular, lean=True)
    tolerated = allow_singular & (basis.fault == Fault.RANK_DEFICIENT)
    Q, R, fault = _with_fault(result, jnp.where(tolerated, 0, basis.fault))
    loss = squares(B.inner(B(Q), Q) - (on_diagonal(R) & basis.live))
    inaccurate = (fault == Fault.NONE) & ~(loss <= tolerances.NO_ACCURACY**2)
    return Checked(Q, R, first_fault((inaccurate, Fault.ILL_CONDITIONED), (True, fault)))


def _by_name(method: Householder, X: Array, B: Operator, seed: Array | None) -> QRResult:
    basis = build_basis(B, X, X.shape[1], seed)
    match method:
        case Blocked(block_size=block_size):
            result = blocked(X, B, basis, block_size)
        case RightLooking() | LeftLooking():
            scan = right_looking if isinstance(method, RightLooking) else left_looking
            half = method.accumulation == "half"
            result = scan(X, B, basis, reorthogonalize=method.reorthogonalize, half=half)
    return _with_fault(result, basis.fault).or_nan()


def _with_fault(result: Factorization, basis_fault: Array) -> Checked:
    fault = first_fault(
        (basis_fault != Fault.NONE, basis_fault),
        (result.indefinite, Fault.INDEFINITE),
        (~all_finite(result.R), Fault.X_NOT_FINITE),
    )
    return Checked(result.Q, result.R, fault)


def _coordinates(X: Array, Q: Array, B: Operator) -> Array:
    """Q⁻¹X for a square Q, refined once."""
    BQ = B(Q)
    first = B.inner(BQ, X)
    return first + B.inner(BQ, X - Q @ first)
