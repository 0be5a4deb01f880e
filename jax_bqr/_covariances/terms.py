"""Random effects in groups, as products with sparse matrices. Nothing here is n×n.

As in MixedModels.jl, the first term is eliminated group by group, and the others leave one dense
matrix. Rows have been whitened for their residual variances.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import identity_like
from jax_bqr._algebra.definite import Definite
from jax_bqr._backend import sharding
from jax_bqr._covariances.covariance import sum_of_logs
from jax_bqr._covariances.groups import Groups


class Term(NamedTuple):
    Z: Array  # (n, r), and zero on dropped rows
    groups: Groups

    @property
    def size(self) -> int:
        return self.groups.slots * self.Z.shape[1]

    def sums(self, V: Array) -> Array:
        """Each group's ZᵀV, of shape (slots, r, m)."""
        return self.groups.sums(self.Z[:, :, None] * V[:, None])

    def times(self, effects: Array) -> Array:
        """The transpose of `sums`."""
        return (self.Z[:, :, None] * self.groups.spread(effects)).sum(axis=1)


def per_group(M: Array, V: Array) -> Array:
    """Products of tiny matrices, written out."""
    return (M[..., None] * V[..., None, :, :]).sum(axis=-2)


class First(NamedTuple):
    """Z = QR in each group, where I + Z·between·Zᵀ is I + R·between·Rᵀ on Q, and else I."""

    Q: Term
    R: Array

    @classmethod
    def of(cls, term: Term) -> "First":
        """Gram–Schmidt twice. A column that is dependent in some group is zero there in Q."""
        A, groups = term
        r = A.shape[1]
        floors = tolerances.dependence(A.dtype, r, r) ** 2 * groups.sums(lax.stop_gradient(A) ** 2)
        Q, columns = A[:, :0], []
        for j in range(r):
            x, along = A[:, j], jnp.zeros((groups.slots, j), A.dtype)
            for _ in range(2 if j else 0):
                step = groups.sums(Q * x[:, None])
                x, along = x - (Q * groups.spread(step)).sum(axis=1), along + step
            squares = groups.sums(x**2)
            dependent = squares <= floors[:, j]
            reciprocal = jnp.where(dependent, 0, lax.rsqrt(jnp.where(dependent, 1, squares)))
            Q = jnp.column_stack([Q, x * groups.spread(reciprocal)])
            column = jnp.column_stack([along, squares * reciprocal])
            columns.append(jnp.pad(column, ((0, 0), (0, r - j - 1))))
        return cls(Term(Q, groups), jnp.stack(columns, axis=-1))

    def spread_of(self, root: Array) -> Array:
        """R·between·Rᵀ, for between = root·rootᵀ."""
        loadings = per_group(self.R, root)
        return per_group(loadings, loadings.mT)

    def whiten(self, inverse_root: Array, V: Array) -> Array:
        along = self.Q.sums(V)
        return V - self.Q.times(along - per_group(inverse_root, along))


def inverse_roots(spread: Array) -> tuple[Array, Array]:
    """Each group's L⁻¹, with LLᵀ = I + spread, and the sum of their log det LLᵀ."""
    r = spread.shape[-1]
    identity = jnp.broadcast_to(np.eye(r, dtype=spread.dtype), spread.shape)
    system, rows, pivots = sharding.concatenate([identity + spread, identity], axis=-1), [], []
    for j in range(r):
        pivots.append(system[:, 0, j])
        row = system[:, 0] * lax.rsqrt(pivots[-1])[:, None]
        system = system[:, 1:] - row[:, j + 1 : r, None] * row[:, None]
        rows.append(row[:, r:])
    return jnp.stack(rows, axis=1), sum_of_logs(jnp.concatenate(pivots))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rest:
    """The later terms' Z, with q columns in all, beside the first term's Q."""

    terms: tuple[Term, ...]
    along: Array  # (slots, r, q): QᵀZ
    gram: Array  # (q, q): that of what Q leaves of Z

    @classmethod
    def of(cls, first: First, terms: Sequence[Term]) -> "Rest":
        along = sharding.concatenate([_crossed(first.Q, term) for term in terms], axis=1)
        gram = jnp.block([[_crossed(left, right) for right in terms] for left in terms])
        return cls(tuple(terms), along.reshape(*first.R.shape[:2], -1), gram - along.T @ along)

    def sums(self, V: Array) -> Array:
        """ZᵀV."""
        return sharding.concatenate([t.sums(V).reshape(t.size, -1) for t in self.terms])

    def times(self, effects: Array) -> Any:
        return sum(map(Term.times, self.terms, self._split(effects)))

    def scaled(self, roots: Sequence[Array], V: Array) -> Array:
        """Each group's rows of V times its term's root."""
        parts = map(per_group, roots, self._split(V))
        return sharding.concatenate([part.reshape(-1, V.shape[1]) for part in parts])

    def _whitened_gram(self, inverse_root: Array) -> Array:
        """ZᵀΣ₁⁻¹Z. With one factor of its large product fixed, a derivative costs one more."""
        weighted = per_group(per_group(inverse_root.mT, inverse_root), self.along)
        return self.gram + jnp.tensordot(self.along, weighted, ((0, 1), (0, 1)))

    def factor(self, inverse_root: Array, roots: Sequence[Array]) -> "Schur":
        gram, transposed = self._whitened_gram(inverse_root), [root.T for root in roots]
        M = self.scaled(transposed, self.scaled(transposed, gram).T)
        return Schur(self, transposed, inverse_root, Definite.of(identity_like(M) + M))

    def _split(self, V: Array) -> list[Array]:
        parts = jnp.split(V, list(itertools.accumulate(t.size for t in self.terms))[:-1])
        return [
            p.reshape(t.groups.slots, t.Z.shape[1], -1)
            for p, t in zip(parts, self.terms, strict=True)
        ]


class Schur(NamedTuple):
    """I + ΛᵀZᵀΣ₁⁻¹ZΛ, where Σ₁ holds the first term and Λ the later terms' roots."""

    rest: Rest
    transposed_roots: list[Array]
    inverse_root: Array
    matrix: Definite

    def scores(self, within: Array, whitened_along: Array) -> Array:
        """ΛᵀZᵀΣ₁⁻¹V, from Zᵀ times what Q leaves of V, and L⁻¹QᵀV."""
        weighted = per_group(self.inverse_root.mT, whitened_along)
        between = jnp.tensordot(self.rest.along.astype(weighted.dtype), weighted, ((0, 1), (0, 1)))
        return self.rest.scaled(self.transposed_roots, within + between)


def _crossed(left: Term, right: Term) -> Array:
    """The dense ZᵀZ of two terms."""
    products = left.Z[:, :, None] * right.Z[:, None]
    if left is right:  # whose groups can be long
        same = jnp.arange(left.groups.slots)
        products, cells = left.groups.sums(products), (same, same)
    else:
        cells = left.groups.codes, right.groups.codes
    shape = left.groups.slots, right.groups.slots, *products.shape[1:]
    table = sharding.vary_with(jnp.zeros(shape, products.dtype), products).at[cells].add(products)
    return table.swapaxes(1, 2).reshape(left.size, right.size)
