"""The parameters of terms of random effects, and their likelihood on sums over the groups."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import adjoint, diagonal, identity_like, on_diagonal
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._backend import sharding
from jax_bqr._backend.sums import inner
from jax_bqr._covariances.covariance import Whitening
from jax_bqr._covariances.family import Columns
from jax_bqr._covariances.terms import First, Rest, Term, inverse_roots, per_group
from jax_bqr._least_squares.refinement import exact_residual
from jax_bqr._least_squares.sweep import sweep
from jax_bqr._least_squares.triangle import Triangle

_HIGHEST_START = 4.0
# The diagonal of θ and the rest of it at the further starts. The first serves intercepts too.
_OTHER_STARTS = ((2.5, 0.0), (0.2, 1.5), (0.2, -1.5), (1.5, 2.5), (1.5, -2.5))


class Standard(NamedTuple):
    """between = (TL)(TL)ᵀ, where L = sinh θ is triangular and ZT is orthonormal in a mean group.

    The units and origins of Z then play no part, and a singular `between` is an ordinary point.
    """

    T: Array
    inverse: Array
    start: Array

    @classmethod
    def of(cls, whitened: Term, between: Array, keep: Any) -> "Standard":
        (A, groups), between = lax.stop_gradient((whitened, between))
        count = (groups.sizes(keep) > 0).sum().astype(A.dtype)
        triangle = sweep(A, A.shape[1]).triangle
        R, floor = triangle.R, tolerances.dependence(A.dtype, *A.shape) * triangle.column_norms()
        live = diagonal(R) > floor
        R = jnp.where(live[:, None] & live, R, on_diagonal(R)) * lax.rsqrt(count)
        L = adjoint(cholesky(R @ between.astype(A.dtype) @ R.T + identity_like(R) / 2))
        L = jnp.where(jnp.isnan(L), identity_like(L), L)
        start = jnp.clip(jnp.arcsinh(L[np.tril_indices(len(L))]), -_HIGHEST_START, _HIGHEST_START)
        return cls(upper_inverse(R) * live, R, start)

    def columns(self, Z: Array) -> Array:
        """ZT, which cancels if Z is far from its origin."""
        return -exact_residual(jnp.zeros_like(Z), Z, self.T)


def starts_of(standards: Sequence[Standard]) -> Array:
    on_it = np.concatenate([np.equal(*np.tril_indices(len(s.T))) for s in standards])
    given = sharding.concatenate([s.start for s in standards])
    others = _OTHER_STARTS[:1] if on_it.all() else _OTHER_STARTS
    return sharding.stack(
        [given, *(jnp.where(on_it, *pair).astype(given.dtype) for pair in others)]
    )


def roots_at(theta: Array, widths: Sequence[int]) -> list[Array]:
    """Each term's L."""
    roots, first = [], 0
    for r in widths:
        slots = np.zeros((r, r), int)
        slots[np.tril_indices(r)] = first + np.arange(r * (r + 1) // 2)
        roots.append(jnp.tril(jnp.sinh(theta)[slots]))
        first += r * (r + 1) // 2
    return roots


def any_singular(roots: Sequence[Array]) -> Array:
    pivots = jnp.concatenate([diagonal(L) for L in roots])
    return jnp.abs(pivots).min() < tolerances.ZERO_DEVIATION


def largest_first(terms: Sequence[Term]) -> tuple[int, ...]:
    return tuple(sorted(range(len(terms)), key=lambda i: -terms[i].size))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GroupSums:
    """The columns C = [X y], beside the first term's Q and the later terms' Z."""

    is_accurate: ClassVar[bool] = False
    first: First
    rest: Rest | None
    along: Array  # QᵀC
    within: Array  # the triangle of what Q leaves of C
    within_sums: Array | None  # Zᵀ times that remainder
    logdet: Array
    dependent: Array
    widths: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    order: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, terms: Sequence[Term], within: Whitening, columns: Columns) -> "GroupSums":
        order, widths = largest_first(terms), tuple(term.Z.shape[1] for term in terms)
        first, later = First.of(terms[order[0]]), [terms[i] for i in order[1:]]
        C = within.apply(sharding.concatenate([columns.X, columns.y[:, None]], axis=1))
        along = first.Q.sums(C)
        C -= first.Q.times(along)
        rest = Rest.of(first, later) if later else None
        parts = (
            along,
            sweep(C, C.shape[1], rescale=False).triangle.R,
            None if rest is None else rest.sums(C),
        )
        return cls(first, rest, *parts, within.logdet, columns.dependent, widths, order)

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        roots, k = roots_at(theta, self.widths), len(self.dependent)
        root, *later = (roots[i] for i in self.order)
        inverse_root, logdet = inverse_roots(self.first.spread_of(root))
        along = per_group(inverse_root, self.along)
        rows = sharding.concatenate([self.within, along.reshape(-1, k + 1)])
        if self.rest is None or self.within_sums is None:
            return sweep(rows, k, rescale=False).triangle.filled(
                self.dependent
            ), self.logdet + logdet
        schur = self.rest.factor(inverse_root, later)
        scores = schur.scores(self.within_sums, along)
        S = inner(rows, rows) - adjoint(scores) @ schur.matrix.solve(scores)
        gram = S[:k, :k] + (on_diagonal(S[:k, :k]) & self.dependent)
        return Triangle.of_gram(
            gram, S[:k, k], S[k, k].real
        ), self.logdet + logdet + schur.matrix.logdet
