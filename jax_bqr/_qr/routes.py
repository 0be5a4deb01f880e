"""The unpivoted factorization by each method. Nothing here is differentiated."""

import functools

import jax.numpy as jnp
from jax import Array

from jax_bqr._common import tolerances
from jax_bqr._common.arrays import inner, nan_unless, with_real_diagonal
from jax_bqr._common.batching import in_cache, redo
from jax_bqr._common.faults import Fault, first_fault
from jax_bqr._householder.basis import build_basis
from jax_bqr._householder.blocked import blocked
from jax_bqr._householder.ladder import gram_qr
from jax_bqr._householder.left import left_looking
from jax_bqr._householder.right import right_looking
from jax_bqr._operators.operator import Operator
from jax_bqr._qr.methods import Auto, Blocked, Householder, LeftLooking, Method, RightLooking

# Gram passes need about twice X's memory again. Until that outgrows a last-level cache of some
# 32 MiB, copying a batch in and out of chunks costs more than it saves.
_CHUNKED_GRAM_BYTES = 2**24


def factorize(
    X: Array, B: Operator, seed: Array | None, method: Method, allow_singular: bool = False
) -> tuple[Array, Array]:
    """Q and R, or NaN. With `allow_singular`, Q ends in zero columns past the rank of B."""
    n, k = X.shape
    if k > n:
        Q, R = factorize(X[:, :n], B, seed, method, allow_singular)
        R = jnp.concatenate([R, _coordinates(X[:, n:], Q, B)], axis=1)
        return nan_unless(jnp.isfinite(R).all(), (Q, R))
    if isinstance(method, Auto):
        live = jnp.ones(k, bool)
        Q, R, proven = in_cache(gram_qr, X, B, live, unless_shared=1, min_bytes=_CHUNKED_GRAM_BYTES)
        fallback = functools.partial(_fallback, allow_singular=allow_singular)
        Q, R = redo(~proven, fallback, (Q, R), X, B, seed)
    else:
        householder = functools.partial(_householder, method=method)
        Q, R, fault = in_cache(householder, X, B, seed, unless_shared=1)
        Q, R = nan_unless(fault == Fault.NONE, (Q, R))
    return Q, nan_unless(~jnp.isnan(R[0, 0]), with_real_diagonal(R))


def verified_householder(
    X: Array, B: Operator, seed: Array | None, allow_singular: bool = False
) -> tuple[Array, Array, Array]:
    """Q, R and the fault, which covers a B too ill-conditioned for any accuracy."""
    basis = build_basis(B, X, X.shape[1], seed)
    Q, R, indefinite = left_looking(X, B, basis, drop_noise=allow_singular, staged=False)
    loss = jnp.abs(inner(Q, B(Q)) - jnp.diag(basis.live)).sum(axis=0).max()
    tolerated = allow_singular & (basis.fault == Fault.RANK_DEFICIENT)
    fault = _fault(jnp.where(tolerated, Fault.NONE, basis.fault), R, indefinite)
    inaccurate = ~(loss <= tolerances.NO_ACCURACY)
    return Q, R, first_fault((fault != Fault.NONE, fault), (inaccurate, Fault.ILL_CONDITIONED))


def _fallback(
    _: tuple[Array, Array], X: Array, B: Operator, seed: Array | None, allow_singular: bool
) -> tuple[Array, Array]:
    Q, R, fault = verified_householder(X, B, seed, allow_singular)
    return nan_unless(fault == Fault.NONE, (Q, R))


def _householder(
    X: Array, B: Operator, seed: Array | None, method: Householder
) -> tuple[Array, Array, Array]:
    basis = build_basis(B, X, X.shape[1], seed)
    match method:
        case Blocked(block_size=block_size):
            Q, R, indefinite = blocked(X, B, basis, block_size)
        case RightLooking() | LeftLooking():
            scan = right_looking if isinstance(method, RightLooking) else left_looking
            half = method.accumulation == "half"
            Q, R, indefinite = scan(X, B, basis, reorthogonalize=method.reorthogonalize, half=half)
    return Q, R, _fault(basis.fault, R, indefinite)


def _fault(basis_fault: Array, R: Array, indefinite: Array) -> Array:
    return first_fault(
        (basis_fault != Fault.NONE, basis_fault),
        (indefinite, Fault.INDEFINITE),
        (~jnp.isfinite(R).all(), Fault.X_NOT_FINITE),
    )


def _coordinates(X: Array, Q: Array, B: Operator) -> Array:
    """Q⁻¹X for a square Q, refined once."""
    BQ = B(Q)
    first = inner(BQ, X)
    return first + inner(BQ, X - Q @ first)
