"""Runs the method that `factorization.py` asks for. Nothing here is differentiated."""

import functools

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import nan_unless, with_real_diagonal
from jax_bqr._algebra.faults import Factors, Fault, first_fault
from jax_bqr._backend import sharding
from jax_bqr._backend.reductions import all_finite
from jax_bqr._householder.basis import build_basis, heaviest_rows_basis
from jax_bqr._householder.blocked import blocked
from jax_bqr._householder.left import left_looking
from jax_bqr._householder.right import right_looking
from jax_bqr._operators.operator import Diagonal, Operator
from jax_bqr._operators.program import compiled
from jax_bqr._qr import batching
from jax_bqr._qr.measure import probed, verified
from jax_bqr._qr.methods import Auto, Blocked, Householder, Method, RightLooking


@compiled(3, 4, differentiable=False)
def unpivoted_qr(
    X: Array, B: Operator, seed: Array | None, method: Method, allow_singular: bool
) -> tuple[Array, Array]:
    """Q and R, or NaN. With `allow_singular`, Q ends in zero columns past the rank of B."""
    X, n = sharding.vary_with(X, B), B.rows.count(X)
    if X.shape[1] > n:
        Q, R = unpivoted_qr(X[:, :n], B, seed, method, allow_singular)
        R = jnp.concatenate([R, _coordinates(X[:, n:], Q, B)], axis=1)
        return nan_unless(all_finite(R), (Q, R))
    if method == Auto(falls_back=False):
        Q, R = batching.only_attempt(X, B).or_nan()
    elif isinstance(method, Auto):
        scan = functools.partial(_scan_or_nan, allow_singular)
        Q, R, _ = batching.measured(batching.shortcut(X, B), scan, B, None, X, seed)
    else:
        Q, R = batching.by_chunks(functools.partial(_by_name, method), X, B, seed)
    return Q, nan_unless(~jnp.isnan(R[0, 0]), with_real_diagonal(R))


def checked_scan(
    X: Array, B: Operator, seed: Array | None, *, allow_singular: bool = False
) -> Factors:
    """The paper's Algorithm 1, measured."""
    if B.is_diagonal and B.rows.are_local(X):
        weights = B.diagonal(X)
        B, basis = Diagonal(weights), heaviest_rows_basis(weights, X.shape[1], X.dtype)
    else:
        basis = build_basis(B, X, X.shape[1], seed)
    tolerated = allow_singular & (basis.fault == Fault.RANK_DEFICIENT)
    result = right_looking(X, B, basis, drop_noise=allow_singular, store_products=False)
    return verified(with_faults(result, jnp.where(tolerated, 0, basis.fault)), B, basis)


def _scan_or_nan(
    allow_singular: bool, B: Operator, _: None, X: Array, seed: Array | None
) -> Factors:
    result = checked_scan(X, B, seed, allow_singular=allow_singular)
    return Factors(*result.or_nan(), result.fault)


def _by_name(method: Householder, X: Array, B: Operator, seed: Array | None) -> tuple[Array, Array]:
    basis = build_basis(B, X, X.shape[1], seed)
    if isinstance(method, Blocked):
        result = blocked(X, B, basis, method.block_size, _panel_shortcut)
    else:
        scan = right_looking if isinstance(method, RightLooking) else left_looking
        half = method.accumulation == "half"
        result = scan(X, B, basis, reorthogonalize=method.reorthogonalize, half=half)
    return with_faults(result, basis.fault).or_nan()


def _panel_shortcut(P: Array, B: Operator, live: Array) -> Factors:
    return probed(batching.shortcut(P, B, live), B, live)


def with_faults(result: Factors, basis_fault: Array) -> Factors:
    fault = first_fault((basis_fault != Fault.NONE, basis_fault), (True, result.fault))
    return result._replace(fault=fault).unless(all_finite(result.R), Fault.X_NOT_FINITE)


def _coordinates(X: Array, Q: Array, B: Operator) -> Array:
    """Q⁻¹X for a square Q, refined once."""
    BQ = B(Q)
    first = B.rows.inner(BQ, X)
    return first + B.rows.inner(BQ, X - Q @ first)
