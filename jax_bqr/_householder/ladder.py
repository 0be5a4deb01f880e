"""QR by repeated Gram passes, which reports whether its result is proven.

A pass replaces Y by YR⁻¹, with RᴴR = YᴴBY. It is the last if the Gram matrix was so well
conditioned that the new Y is B-orthonormal to working accuracy. Every pass keeps X = YR to
working accuracy, so earlier passes need only improve the condition of Y.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._common import sharding, tolerances
from jax_bqr._common.arrays import abs2, column_norms, inner, nonzero, scrambled
from jax_bqr._common.batching import any_member, redo, repeat_while, update_if
from jax_bqr._common.products import times
from jax_bqr._householder.gram import factor_gram, residual_growth
from jax_bqr._householder.sketch import sketch
from jax_bqr._operators.operator import Operator


class Progress(NamedTuple):
    Y: Array
    R: Array  # X = YR
    vanished: Array  # columns of Y with a B norm of exactly zero
    passes: Array
    proven: Array
    failed: Array


def gram_qr(X: Array, B: Operator, live: Array) -> tuple[Array, Array, Array]:
    """Q, R and whether they are proven. Columns that are not `live` must be zero, and stay so."""
    if sharding.may_span_devices(X):  # where a sketch would move rows between devices
        state, _ = _one_pass(_start(X), B, live)
    else:
        state = _first_pass_preconditioned(X, B, live)
    state = redo(_unfinished(state), _more_passes, state, B, live)
    proven = state.proven & ~state.failed & ~B.has_negative_diagonal()
    if B.cancels:
        proven &= _passes_spot_check(state.Y, B, live)
    return state.Y, state.R, proven


def _start(X: Array) -> Progress:
    k, no = X.shape[1], jnp.array(False)
    return Progress(X, jnp.eye(k, dtype=X.dtype), jnp.zeros(k, bool), jnp.int32(0), no, no)


def _unfinished(state: Progress) -> Array:
    return ~state.proven & ~state.failed & (state.passes < tolerances.GRAM_PASSES)


def _one_pass(state: Progress, B: Operator, live: Array) -> tuple[Progress, Array]:
    """The next state, and the B norms that the columns had."""
    n, k = state.Y.shape
    G = inner(B(state.Y), state.Y)  # XLA does better with the product on the left
    vanished = live & (G.diagonal() == 0)
    factor = factor_gram(G, live & ~vanished, n)
    rough = factor.growth > tolerances.inverse_growth(k)
    Y = redo(rough, _refine, times(state.Y, factor.Z), state.Y, factor.R, factor.Z)
    R = jnp.where(vanished, 0, factor.R) @ state.R
    asymmetric = factor.final & (factor.skew > tolerances.asymmetry(G.dtype))
    failed = state.failed | ~factor.usable | asymmetric
    proven = factor.final & ~vanished.any()
    return Progress(Y, R, vanished, state.passes + 1, proven, failed), jnp.sqrt(
        jnp.abs(G.diagonal())
    )


def _refine(Y: Array, X: Array, R: Array, Z: Array) -> Array:
    """Give Y = XZ the small residual of a triangular solve."""
    correction: Array = times(X - times(Y, R), Z)
    return Y + correction


def _more_passes(state: Progress, B: Operator, live: Array) -> Progress:
    def step(state: Progress) -> Progress:
        state = update_if(state.vanished.any(), _fill_zero_columns, state)
        return _one_pass(state, B, live)[0]

    return repeat_while(_unfinished, step, state)


def _fill_zero_columns(state: Progress) -> Progress:
    """Any direction will do for a zero column. One that only looks zero is beyond a pass."""
    hidden = (state.vanished & (state.Y != 0)).any()
    filler = scrambled(state.Y, state.Y.shape[1], stream=1)
    return state._replace(
        Y=jnp.where(state.vanished, filler, state.Y), failed=state.failed | hidden
    )


def _first_pass_preconditioned(X: Array, B: Operator, live: Array) -> Progress:
    start, (R, Z, needed) = _start(X), sketch(X, B.known_row_scales(X), live)

    def growth(norms: Array) -> Array:
        return residual_growth(R / nonzero(norms), Z * norms[:, None]).max()

    def preconditioned() -> Progress:
        limit = tolerances.inverse_growth(X.shape[1])
        rough = growth(column_norms(R)) > limit
        state, norms = _one_pass(
            start._replace(Y=redo(rough, _refine, times(X, Z), X, R, Z), R=R), B, live
        )

        # The sketch knew little of B. Now that the B norms of X and XZ are known, check that
        # X = (XZ)R holds in that norm without cancellation. If not, start again from X.
        sizes = column_norms(state.R)
        spread = (column_norms(norms[:, None] * R) / nonzero(sizes)).max()
        left_over = jnp.where(rough, tolerances.eps(X.dtype) * growth(sizes) ** 2, growth(sizes))
        unsound = needed & ~((spread <= tolerances.NORM_MISMATCH) & (left_over <= 2 * limit))
        return redo(unsound, lambda _, X: _start(X), state, X)

    first: Progress = lax.cond(
        any_member(needed), preconditioned, lambda: _one_pass(start, B, live)[0]
    )
    return first


def _passes_spot_check(Q: Array, B: Operator, live: Array) -> Array:
    """A fresh product exposes a Gram matrix that was well conditioned but made of noise."""
    weights = jnp.where(live, scrambled(live.astype(Q.dtype), 1)[:, 0], 0)
    q = Q @ weights
    error = jnp.abs(inner(q, B(q)) - abs2(weights).sum())
    return error <= tolerances.spot_check(Q.dtype, live.size)
