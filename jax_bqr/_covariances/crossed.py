"""Crossed terms beside nested ones, for `factor.py`: their columns, and their Gram matrix.

Z stands for all the crossed terms' columns side by side, one for each of their q effects, and Σ₁
for the covariance of the nested terms.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal
from jax_bqr._algebra.tiny_cholesky import tiny_cholesky
from jax_bqr._backend import sharding
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.nested import Between, Nested, Term, per_group


def indicator_columns(terms: Sequence[Term]) -> Array:
    """Z itself, as a dense matrix."""
    parts = (t.groups.indicators(t.Z)[:, :, None] * t.Z[:, None] for t in terms)
    return jnp.concatenate([lax.collapse(part, 1) for part in parts], axis=1)


def by_term(shapes: Sequence[tuple[int, int]], V: Array) -> list[Array]:
    """The q rows of V as one array (groups, r, m) for each term."""
    parts = jnp.split(V, list(itertools.accumulate(count * r for count, r in shapes))[:-1])
    return [part.reshape(*shape, V.shape[1]) for part, shape in zip(parts, shapes, strict=True)]


def scaled(shapes: Sequence[tuple[int, int]], matrices: Sequence[Array], V: Array) -> Array:
    """Each group's rows of V times its term's matrix."""
    parts = map(per_group, matrices, by_term(shapes, V))
    return jnp.concatenate([lax.collapse(part, 0, 2) for part in parts])


def square_root(between: Between, term: Term) -> Array:
    """Λ with ΛΛᵀ = between, or NaN unless that is semidefinite.

    A zero pivot is raised by a rounding error, so that the derivative there is still right.
    """
    if between.rest is None:
        assert between.root is not None
        return between.root
    M = between.rest if between.root is None else between.rest + between.root @ between.root.T
    eps = tolerances.eps(M.dtype)
    # An effect of this variance would be lost in the rounding errors of its group's rows.
    faint = eps * term.groups.slots / lax.stop_gradient((term.Z**2).sum(axis=0) + eps)
    floors = eps * (faint + jnp.abs(diagonal(lax.stop_gradient(M))))

    def raised(pivot: Array, j: int) -> Array:
        fixed, floor = lax.stop_gradient(pivot), floors[j]
        return pivot + jnp.where(fixed < -floor / eps**0.5, jnp.nan, jnp.maximum(floor - fixed, 0))

    return tiny_cholesky(M, M[:, :0], raised).R.T


def pairs_within(groups: Groups, count: int) -> tuple[Array, Array, Array]:
    """The `count` pairs of labelled rows that share a group, and whether there are that many."""
    n, order = len(groups.codes), jnp.argsort(groups.codes)
    codes, position = groups.codes[order], jnp.arange(len(order), dtype=np.int32)
    is_first = (position == 0) | (codes != jnp.roll(codes, 1))
    earlier = (position - lax.cummax(position * is_first)) * (codes >= 0)
    ends = jnp.cumsum(earlier, dtype=np.int32)
    second = jnp.cumsum(jnp.zeros(count, np.int32).at[ends].add(1, mode="drop"), dtype=np.int32)
    second = jnp.minimum(second, n - 1)
    first = second - (ends[second] - jnp.arange(count, dtype=np.int32))
    return order[first], order[second], ends[-1] == count


def whitened_gram(
    nested: Sequence[Term],
    parents: Sequence[Groups],
    betweens: Sequence[Between],
    crossed: Sequence[Term],
    pairs: tuple[Array, Array] | None,
) -> tuple[Array, Array]:
    """ZᵀΣ₁⁻¹Z, and the diagonal of ZᵀZ, which scales its rounding errors.

    Each nested level takes its `reduction` from ZᵀZ.
    """
    gram = _blocks(crossed, _table)
    sizes, n = diagonal(gram), len(nested[0].Z)
    for level, term in enumerate(nested):

        def reduction(V: Array, level: int = level) -> tuple[Array, Array]:
            A, S = Nested.of(nested, parents, V).eliminate(betweens).levels[level].reduction()
            return A[..., -V.shape[1] :], S

        # A is linear in V, and no two groups share a row. So one transpose gives all its rows.
        width = term.width * (1 + term.may_move)
        start = sharding.vary_with(jnp.zeros((n, width), gram.dtype), nested, betweens)
        A, transpose, shrinkage = jax.vjp(reduction, start, has_aux=True)
        Q = Term(transpose(jnp.zeros_like(A) + np.eye(width, dtype=A.dtype))[0], term.groups)
        if level == 0 and pairs is not None:
            gram -= _over_pairs(Q, shrinkage, crossed, *pairs)
        else:
            table = jnp.concatenate([_table(Q, right) for right in crossed], axis=1)
            shrunk = per_group(shrinkage, table.reshape(*A.shape[:2], -1))
            gram -= table.T @ shrunk.reshape(table.shape)
    return gram, sizes


def _over_pairs(
    Q: Term, shrinkage: Array, crossed: Sequence[Term], first: Array, second: Array
) -> Array:
    shrunk = (Q.groups.spread(shrinkage) * Q.Z[:, None]).sum(axis=-1)
    own, between = (shrunk * Q.Z).sum(axis=1), (shrunk[first] * Q.Z[second]).sum(axis=1)

    def half(left: Term, right: Term) -> Array:
        same_row = _table(Term(left.Z * own[:, None] / 2, left.groups), right)
        ends = (
            Term(weights * t.Z[rows], Groups(t.groups.codes[rows], t.groups.slots))
            for t, rows, weights in ((left, first, between[:, None]), (right, second, 1))
        )
        return same_row + _table(*ends)

    result = _blocks(crossed, half)
    return result + result.T


def _blocks(terms: Sequence[Term], block: Any) -> Array:
    rows = [jnp.concatenate([block(left, right) for right in terms], 1) for left in terms]
    return jnp.concatenate(rows)


def _table(left: Term, right: Term) -> Array:
    """The dense ZᵀZ of two terms."""
    products = left.Z[:, :, None] * right.Z[:, None]
    if left is right:  # whose groups can be long
        same = jnp.arange(left.groups.slots)
        products, cells = left.groups.sums(products), (same, same)
    else:
        cells = left.groups.codes, right.groups.codes
    shape = left.groups.slots, right.groups.slots, *products.shape[1:]
    table = jnp.zeros_like(products, shape=shape)
    table = table.at[cells].add(products, mode="drop", wrap_negative_indices=False)
    return table.swapaxes(1, 2).reshape(left.size, right.size)
