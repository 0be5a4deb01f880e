"""QR by repeated Gram passes, which reports whether its result is proven.

A pass replaces Y by YR⁻¹, with RᴴR = YᴴBY. It is the last if the Gram matrix was so well
conditioned that the new Y is B-orthonormal to working accuracy. Every pass keeps X = YR to
working accuracy, so earlier passes need only improve the condition of Y.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import sharding
from jax_bqr._backend.batching import by_batch_size, repeat_per_member
from jax_bqr._backend.loops import any_member, update_if
from jax_bqr._backend.reductions import any_true, largest, squares
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import diagonal, nonzero, probe_weights
from jax_bqr._gram.division import divide, residual_growth
from jax_bqr._gram.factor import GramFactor, factor_gram
from jax_bqr._gram.sketch import Sketch, sketch
from jax_bqr._operators.operator import Operator

# With fewer entries in all, saving a pass or two does not repay compiling the means to do so.
_FEWEST_LARGE_ENTRIES = 2**17


class GramQR(NamedTuple):
    """X = QR. Only if `proven` is Q B-orthonormal."""

    Q: Array
    R: Array
    proven: Any
    passes_left: Any


def gram_qr(X: Array, B: Operator, live: Array | None = None) -> GramQR:
    """Columns that are not `live` must be zero, and stay so."""
    entries = X.size

    def choose(members: int) -> Callable[..., GramQR]:
        return _large if members * entries >= _FEWEST_LARGE_ENTRIES else _small

    result = by_batch_size(choose, X, B, live)
    return result._replace(proven=result.proven & is_proven(result.Q, B, live))


def _start(Y: Array, R: Any) -> GramQR:
    return GramQR(Y, R, np.False_, np.int32(tolerances.GRAM_PASSES))


def _unfinished(state: GramQR) -> Array:
    return ~state.proven & (state.passes_left > 0)  # type: ignore[no-any-return]


def _gram(Y: Array, B: Operator) -> Array:
    return B.inner(B(Y), Y)  # XLA does better with the product on the left


def _after_pass(state: GramQR, factor: GramFactor, refine: Array) -> GramQR:
    Q = divide(state.Q, factor.R, factor.Z, refine)
    passes_left = jnp.where(factor.usable & ~factor.final, state.passes_left - 1, 0)
    return GramQR(Q, factor.R @ state.R, factor.final & ~factor.skewed, passes_left)


def _small(X: Array, B: Operator, live: Array | None) -> GramQR:
    def one_pass(state: GramQR, B: Operator, live: Array | None) -> GramQR:
        factor = factor_gram(_gram(state.Q, B), B.row_count(state.Q), live)
        return _after_pass(state, factor, factor.needs_refinement)

    start = _start(X, np.eye(X.shape[1], dtype=X.dtype))
    return repeat_per_member(_unfinished, one_pass, start, B, live)


def _large(X: Array, B: Operator, live: Array | None) -> GramQR:
    """The same passes, with a head start from a sketch, and new directions for zero columns."""
    if not sharding.is_local(X):  # a sketch would move rows between devices
        start = _start(X, np.eye(X.shape[1], dtype=X.dtype))
        return repeat_per_member(_unfinished, _pass_on_large, start, B, live, None, None)
    first = sketch(X, B, live)
    refine = residual_growth(first.R, first.Z, first.norms) > tolerances.inverse_growth(
        len(first.R)
    )
    preconditioned = functools.partial(divide, R=first.R, Z=first.Z, refine=refine)
    Y = lax.cond(any_member(first.needed), preconditioned, lambda X: X, X)
    return repeat_per_member(
        _unfinished, _pass_on_large, _start(Y, first.R), B, live, X, (first, refine)
    )


def _pass_on_large(
    state: GramQR, B: Operator, live: Array | None, X: Array | None, sketched: Any
) -> GramQR:
    G = _gram(state.Q, B)
    k, norms = len(G), jnp.sqrt(jnp.abs(diagonal(G)))
    empty = norms == 0 if live is None else live & (norms == 0)
    factor = factor_gram(G, B.row_count(state.Q), norms != 0)
    refine = factor.needs_refinement
    factor = factor._replace(
        R=jnp.where(empty, 0, factor.R), excess=jnp.where(any_true(empty), jnp.inf, factor.excess)
    )
    new = _after_pass(state, factor, refine)

    restart: Any = np.False_
    if sketched is not None:
        is_first = state.passes_left == tolerances.GRAM_PASSES
        restart = is_first & ~_holds_in_B_norm(sketched[0], sketched[1], norms, new.R)

    def repair(new: GramQR) -> GramQR:
        # Any direction will do for a zero column. One that only looks zero is beyond a pass.
        hidden = B.largest(jnp.where(empty, jnp.abs(new.Q), 0).max()) != 0
        Y = jnp.where(empty, B.scrambled(new.Q, k, stream=1), new.Q)
        Y = Y if X is None else jnp.where(restart, X, Y)
        R = jnp.where(restart, np.eye(k, dtype=bool), new.R)
        passes_left = jnp.where(restart, state.passes_left - 1, new.passes_left * ~hidden)
        return GramQR(Y, R, np.False_, passes_left)

    return update_if(restart | any_true(empty), repair, new)


def _holds_in_B_norm(first: Sketch, refined: Array, norms: Array, R: Array) -> Array:
    """Whether X = (XZ)R holds without cancellation, which the sketch knew too little of B to tell.

    `norms` are the B norms of XZ's columns. Those of X's are the Euclidean norms of R's.
    """
    sizes = nonzero(jnp.sqrt(squares(R, axis=0)))
    cancellation = largest(squares(norms[:, None] * first.R / sizes, axis=0))
    growth = residual_growth(first.R, first.Z, sizes)
    growth = jnp.where(refined, tolerances.eps(R.dtype) * growth**2, growth)
    within = (cancellation <= tolerances.NORM_MISMATCH**2) & (
        growth <= 2 * tolerances.inverse_growth(len(R))
    )
    return within | ~first.needed


def is_proven(Q: Array, B: Operator, live: Array | None) -> Any:
    """A fresh product exposes a Gram matrix that was well conditioned but made of noise."""
    if B.is_diagonal:
        return ~B.has_invalid_weights(Q)
    k = Q.shape[1]
    weights = probe_weights(k, Q.dtype) * (1 if live is None else live)
    q = Q @ weights
    return jnp.abs(B.inner(q, B(q)) - (weights**2).sum()) <= tolerances.probe(Q.dtype, k)
