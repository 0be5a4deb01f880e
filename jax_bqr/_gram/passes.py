"""Cholesky QR, repeated as often as needed: the usual shortcut of `qr` and `extend`.

A pass replaces Y by YR⁻¹, with RᴴR = YᴴBY. It is the last if the Gram matrix was so well
conditioned that the new Y is B-orthonormal to working accuracy. Every pass keeps X = YR to
working accuracy, so earlier passes need only improve the condition of Y.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal
from jax_bqr._algebra.faults import Factors
from jax_bqr._backend import masks
from jax_bqr._backend.batching import repeat_per_member
from jax_bqr._backend.loops import any_member, update_if
from jax_bqr._backend.reductions import any_true, largest, squares
from jax_bqr._gram.division import divide, with_exact_diagonal
from jax_bqr._gram.factor import factor_gram
from jax_bqr._gram.sketch import Sketch, holds_in_B_norm, sketch
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.operator import Operator

_PROVEN = np.int32(-1)


class _State(NamedTuple):
    """X = VC + YR."""

    Y: Array
    R: Any
    C: Any = None
    passes_left: Any = np.int32(tolerances.GRAM_PASSES)  # or _PROVEN, once Y is B-orthonormal


def gram_passes(
    X: Array, B: Operator, live: Array | None = None, V: Array | None = None
) -> Factors:
    """Columns that are not `live` must be zero, and stay so. Q is kept B-orthogonal to V."""
    k = X.shape[1]
    C = None if V is None else jnp.zeros((V.shape[1], k), X.dtype)
    return _until_proven(_State(X, masks.identity(k, X.dtype), C), B, live, V, None)


def renewing_passes(X: Array, B: Operator) -> Factors:
    """With a random direction in place of each zero column, which `gram_passes` gives up on."""
    is_zero = B.rows.largest(largest(jnp.abs(X), axis=0)) == 0
    result = gram_passes(jnp.where(is_zero, B.rows.scrambled(X, X.shape[1], stream=1), X), B)
    return result._replace(R=jnp.where(is_zero, 0, result.R))


def sketched_passes(X: Array, B: Operator, live: Array | None = None) -> Factors:
    """With a head start from a sketch, and new directions for zero columns."""
    first = sketch(X, B, live)

    def preconditioned(X: Array) -> Array:
        return divide(X, first.R, first.Z, first.refined, is_large=True)

    Y = lax.cond(any_member(first.needed), preconditioned, lambda X: X, X)
    return _until_proven(_State(Y, first.R), B, live, None, first)


def _until_proven(start: _State, B: Operator, *args: Any) -> Factors:
    end = repeat_per_member(lambda state: state.passes_left > 0, _one_pass, start, B, *args)
    R = end.R if end.C is None else jnp.concatenate([end.C, end.R])
    return Factors(end.Y, R).require((end.passes_left == _PROVEN) & ~B.has_invalid_weights(end.Y))


@compiled(differentiable=False)  # so that the rules for a batch do not trace it again
def _one_pass(
    last: _State, B: Operator, live: Array | None, V: Array | None, first: Sketch | None
) -> _State:
    Y, C, rows, passes_left = last.Y, last.C, B.rows, last.passes_left - 1
    if V is not None:
        overlap = rows.inner(V, B(Y))
        Y, C = Y - V @ overlap, C + overlap @ last.R
    G = rows.inner(B(Y), Y)  # XLA does better with the product on the left
    norms = jnp.sqrt(jnp.abs(diagonal(G)))
    factor = factor_gram(G, rows.count(Y), live if first is None else norms != 0, rtol=B.rtol)
    final = factor.final
    if V is not None:
        # Multiplying by Z magnifies the projection's rounding errors, about eps times `overlap`.
        final &= squares(overlap @ factor.Z) <= 1
    if not B.is_diagonal:
        R, Z = with_exact_diagonal(factor.R, factor.Z, ~final)
        factor = factor._replace(R=R, Z=Z)
    Y = divide(Y, factor.R, factor.Z, factor.needs_refinement, is_large=first is not None)
    sound = factor.usable & ~(final & factor.skewed)
    if first is None:
        return _State(Y, factor.R @ last.R, C, jnp.where(final, _PROVEN, passes_left) * sound)

    empty = norms == 0 if live is None else live & (norms == 0)
    R = jnp.where(empty, 0, factor.R) @ last.R
    sound &= (last.passes_left < tolerances.GRAM_PASSES) | holds_in_B_norm(first, norms, R)

    def renewed(new: _State) -> _State:
        # Give each zero column a random direction. If it has a B norm of zero without being zero,
        # give up, and leave it to the scan.
        hidden = rows.largest(jnp.where(empty, jnp.abs(new.Y), 0).max()) != 0
        Y = jnp.where(empty, rows.scrambled(new.Y, len(G), stream=1), new.Y)
        return new._replace(Y=Y, passes_left=passes_left * (sound & ~hidden))

    new = _State(Y, R, C, jnp.where(final, _PROVEN, passes_left) * sound)
    return update_if(any_true(empty), renewed, new)
