"""min ‖Ax − b‖_B for an `Inexact` B, usually from one product with a block.

A Euclidean fit needs no product, and finds the rank. Its orthonormal basis Y and its residuals pose
the same problem, but so well conditioned that the errors of the products are not magnified.

`solution.py` calls it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import column_inner, diagonal, nan_unless, nonzero
from jax_bqr._backend import loops
from jax_bqr._backend.reductions import any_true, squares
from jax_bqr._backend.sums import inner
from jax_bqr._gram.factor import GramFactor, factor_gram
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._least_squares.refinement import exact_residual
from jax_bqr._operators.operator import Operator

# The share of a residual's square that may be taken off without a fresh product.
_MOST_SUBTRACTED = 0.75


class _Basis(NamedTuple):
    Y: Array  # the Euclidean basis times Z
    Z: Array
    factor: GramFactor  # of YᴴBY
    passes: Any


class _Residuals(NamedTuple):
    V: Array  # the Euclidean residuals less Q·taken
    taken: Array
    along: Array  # QᴴBV
    squares: Array
    rounds: Any


def from_euclidean(
    first: BasicSolution, b: Array, design: Design, is_shared: bool
) -> BasicSolution:
    """If a batch shares A, its members share the products with Y."""
    A, B, k = design.A, design.B, design.A.shape[1]
    unit = nonzero(first.residual_norms)
    Y, V = -exact_residual(jnp.zeros_like(A), A, first.Z), exact_residual(b, A, first.x) / unit
    BY, BV = (B(Y), B(V)) if is_shared else jnp.split(B(jnp.concatenate([Y, V], 1)), [k], 1)

    basis = _orthonormalized(Y, BY, B, ~first.dependent)
    Z, factor = basis.Z @ basis.factor.Z, basis.factor
    # A row that B ignores would not count among the observations, and none has been dropped.
    ignores_rows = any_true((Y != 0).any(axis=1) & (BY == 0).all(axis=1))
    Z = nan_unless(factor.final & ~factor.skewed & ~ignores_rows, Z)
    end = _projected(V, BV, B, Y @ Z)
    left = end.squares - squares(end.along, axis=0)
    is_sound = (left >= (1 - _MOST_SUBTRACTED) * end.squares) & (left >= 0)
    return first._replace(
        x=nan_unless(is_sound, first.x + first.Z @ (Z @ (end.taken + end.along)) * unit),
        residual_norms=nan_unless(is_sound, unit * jnp.sqrt(left)),
        Z=first.Z @ Z,
        log_volume=first.log_volume - jnp.log(diagonal(Z).real).sum(),
    )


def _orthonormalized(Y: Array, BY: Array, B: Operator, live: Array) -> _Basis:
    def factored(Y: Array, BY: Array) -> GramFactor:
        return factor_gram(inner(BY, Y), len(Y), live, rtol=B.rtol)

    def next_pass(last: _Basis) -> _Basis:
        Y = last.Y @ last.factor.Z
        return _Basis(Y, last.Z @ last.factor.Z, factored(Y, B(Y)), last.passes + 1)

    def unfinished(last: _Basis) -> Any:
        return last.factor.usable & ~last.factor.final & (last.passes < tolerances.GRAM_PASSES)

    start = _Basis(Y, jnp.eye(len(live), dtype=Y.dtype), factored(Y, BY), np.int32(1))
    return loops.repeat_while(unfinished, next_pass, start)


def _projected(V: Array, BV: Array, B: Operator, Q: Array) -> _Residuals:
    def again(last: _Residuals) -> _Residuals:
        V = last.V - Q @ last.along
        BV = B(V)
        return _Residuals(
            V, last.taken + last.along, inner(Q, BV), column_inner(V, BV), last.rounds + 1
        )

    def cancels(last: _Residuals) -> Any:
        is_large = squares(last.along, axis=0) > _MOST_SUBTRACTED * last.squares
        return is_large.any() & (last.rounds < tolerances.REFINEMENTS)

    along = inner(Q, BV)
    start = _Residuals(V, jnp.zeros_like(along), along, column_inner(V, BV), np.int32(0))
    return loops.repeat_while(cancels, again, start)
