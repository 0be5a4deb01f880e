"""The default for a small X and a diagonal B, whose cost does not depend on the condition of X.

Mild weights get LAPACK's reflections on √w·X, or Gram–Schmidt in a large batch. Zero and stiff
weights need reflections that pivot on rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bqr._backend import lapack
from jax_bqr._backend.batching import by_batch_size, in_cache_sized_chunks, replace_where
from jax_bqr._backend.reductions import all_finite, any_true, largest
from jax_bqr._backend.sums import LONGEST_DOT
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import diagonal, nan_unless, sign
from jax_bqr._gram.schmidt import gram_schmidt
from jax_bqr._householder.diagonal import diagonal_qr
from jax_bqr._operators.operator import is_weight

# From so many members on, LAPACK's cost for each outweighs that of a scan's steps.
_FEWEST_MEMBERS = 64


class _Attempt(NamedTuple):
    Q: Array
    R: Array
    trusted: Array


def weighted_qr(X: Array, weights: Array, allow_singular: bool) -> tuple[Array, Array]:
    is_short = len(X) <= LONGEST_DOT

    def choose(members: int) -> Callable[..., _Attempt]:
        many = members >= _FEWEST_MEMBERS
        return _by_chunks_of_gram_schmidt if many and is_short else _by_lapack

    def fall_back(X: Array, weights: Array) -> tuple[Array, Array]:
        return with_row_pivoting(X, weights, allow_singular)

    Q, R, trusted = by_batch_size(choose, X, weights)
    return replace_where(~trusted, fall_back, (Q, R), X, weights)


def with_row_pivoting(X: Array, weights: Array, allow_singular: bool) -> tuple[Array, Array]:
    Q, R, valid, full_rank = diagonal_qr(X, weights)
    return nan_unless(valid & (full_rank | allow_singular) & all_finite(R), (Q, R))


def _by_lapack(X: Array, weights: Array) -> _Attempt:
    roots = jnp.sqrt(weights.real)[:, None]
    Q, R = lapack.qr(roots * X)
    phases = sign(diagonal(R))
    light = ~(weights.real * tolerances.MILD_WEIGHTS > largest(weights.real))
    trusted = ~any_true(light | ~is_weight(weights)) & all_finite(R)
    return _Attempt(Q * phases / roots, phases.conj()[:, None] * R, trusted)


def _by_chunks_of_gram_schmidt(X: Array, weights: Array) -> _Attempt:
    return in_cache_sized_chunks(_by_gram_schmidt, X, weights)


def _by_gram_schmidt(X: Array, weights: Array) -> _Attempt:
    Q, R, trusted = gram_schmidt(X, weights.real)
    floor = tolerances.eps(X.dtype) * weights.real.max()
    stiff = jnp.where(is_weight(weights), (weights != 0) & (weights.real < floor), True)
    return _Attempt(Q, R, trusted & (stiff.astype(floor.dtype).max() == 0) & all_finite(R))
