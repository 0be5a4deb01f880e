"""Runs the method that `factorization.py` asks for. Nothing here is differentiated."""

import enum
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import nan_unless, with_real_diagonal
from jax_bqr._algebra.faults import Factors, Fault, first_fault
from jax_bqr._backend import loops, sharding
from jax_bqr._backend.reductions import all_finite
from jax_bqr._householder.basis import build_basis, heaviest_rows_basis
from jax_bqr._householder.blocked import blocked
from jax_bqr._householder.left import left_looking
from jax_bqr._householder.right import right_looking
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.operator import Diagonal, Operator, identity_on
from jax_bqr._qr import batching
from jax_bqr._qr.measure import probed, verified
from jax_bqr._qr.methods import Auto, Blocked, Householder, Method, RightLooking


class Need(enum.Enum):
    """What the caller asks of Q. With the last two, it ends in zero columns past the rank of B."""

    FULL_RANK = enum.auto()
    ANY_RANK = enum.auto()
    FIT = enum.auto()  # refinement follows, so a rough Q is better than none


@compiled(3, 4, differentiable=False)
def unpivoted_qr(
    X: Array, B: Operator, seed: Array | None, method: Method, need: Need
) -> tuple[Array, Array]:
    """Q and R, or NaN."""
    X, n = sharding.vary_with(X, B), B.rows.count(X)
    if X.shape[1] > n:
        Q, R = unpivoted_qr(X[:, :n], B, seed, method, need)
        R = jnp.concatenate([R, _coordinates(X[:, n:], Q, B)], axis=1)
        return nan_unless(all_finite(R), (Q, R))
    first = None
    if B.rtol and isinstance(method, Auto):
        # A Gram pass magnifies the errors of B's products by cond(X)², and this needs no product.
        X, first = unpivoted_qr(X, identity_on(B.rows), None, method, need)
    if method == Auto(falls_back=False):
        Q, R = batching.only_attempt(X, B).or_nan()
    elif isinstance(method, Auto):
        scan = functools.partial(_scan_or_nan, need)
        Q, R, _ = batching.measured(batching.shortcut(X, B), scan, B, None, X, seed)
    else:
        Q, R = batching.by_chunks(functools.partial(_by_name, method), X, B, seed)
    R = R if first is None else R @ first
    return Q, nan_unless(~jnp.isnan(R[0, 0]), with_real_diagonal(R))


def checked_scan(X: Array, B: Operator, seed: Array | None, need: Need = Need.FULL_RANK) -> Factors:
    """The paper's Algorithm 1, measured."""
    if B.is_diagonal and B.rows.are_local(X):
        weights = B.diagonal(X)
        B, basis = Diagonal(weights), heaviest_rows_basis(weights, X.shape[1], X.dtype)
    else:
        basis = build_basis(B, X, X.shape[1], seed)
    tolerated = (need is not Need.FULL_RANK) & (basis.fault == Fault.RANK_DEFICIENT)

    def scan(drop_noise: Any, most_loss: Any) -> Factors:
        result = right_looking(X, B, basis, drop_noise=drop_noise, is_fallback=True)
        result = with_faults(result, jnp.where(tolerated, 0, basis.fault))
        return verified(result, B, basis, most_loss=most_loss)

    if need is Need.FULL_RANK or B.is_diagonal:
        return scan(None, tolerances.NO_ACCURACY)

    # A matvec may be far more accurate than B's size suggests, so the first scan drops nothing.
    # Only if that fails does a second take for B's null space what its rounding errors could hide.
    is_fit, strict = need is Need.FIT, tolerances.NO_ACCURACY
    losses = (tolerances.FITTED_LOSS, tolerances.DOUBTFUL_LOSS) if is_fit else (strict, strict)

    def attempt(last: tuple[Factors, Any]) -> tuple[Factors, Any]:
        is_second = last[1] > 0
        return scan(is_second, jnp.where(is_second, *losses)), last[1] + 1

    def may_help(last: tuple[Factors, Any]) -> Any:
        return (last[0].fault == Fault.ILL_CONDITIONED) & (last[1] < 2)

    untried = Factors(X, jnp.zeros((X.shape[1],) * 2, X.dtype), np.int32(Fault.ILL_CONDITIONED))
    return loops.repeat_while(may_help, attempt, (untried, np.int32(0)))[0]


def _scan_or_nan(need: Need, B: Operator, _: None, X: Array, seed: Array | None) -> Factors:
    result = checked_scan(X, B, seed, need)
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
    return result._replace(fault=fault).require(all_finite(result.R), Fault.X_NOT_FINITE)


def _coordinates(X: Array, Q: Array, B: Operator) -> Array:
    """Q⁻¹X for a square Q, refined once."""
    BQ = B(Q)
    first = B.rows.inner(BQ, X)
    return first + B.rows.inner(BQ, X - Q @ first)
