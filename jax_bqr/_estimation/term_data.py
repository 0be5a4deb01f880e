"""The data of a model with random effects, reduced for `term_family.py` so that each θ is cheap."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra.arrays import diagonal, hermitian_part, nan_unless, nonzero, sign
from jax_bqr._algebra.triangular import upper_half, upper_inverse
from jax_bqr._backend import lapack, route
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import inner
from jax_bqr._covariances.covariance import Whitening
from jax_bqr._covariances.crossed import indicator_columns
from jax_bqr._covariances.factor import Terms
from jax_bqr._covariances.nested import Between, Nested, Term
from jax_bqr._estimation import rotated
from jax_bqr._estimation.family import Columns
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.projection import sweep_then_project
from jax_bqr._least_squares.sweep import sweep
from jax_bqr._least_squares.triangle import Triangle
from jax_bqr._operators.operator import Identity


def betweens_at(theta: Array, widths: Sequence[int]) -> list[Between]:
    """Below the diagonal, a column of L grows with its pivot. That straightens the valleys."""
    found, first = [], 0
    for r in widths:
        slots = np.zeros((r, r), int)
        slots[np.tril_indices(r)] = np.arange(r * (r + 1) // 2)
        own, first = theta[first : first + slots.max() + 1], first + slots.max() + 1
        if r == 1:
            found.append(Between(jnp.sinh(own)[None]))
        else:
            growth = jnp.where(np.eye(r, dtype=bool), 1, jnp.cosh(own[slots.diagonal()]))
            found.append(Between(jnp.tril(jnp.sinh(own[slots]) * growth)))
    return found


def rotated_rows(term: Term, within: Whitening, columns: Columns) -> rotated.Rows:
    """For one column Z: the groups' means, and then the triangle of the deviations from them."""
    Z, groups = term.Z, term.groups
    d = groups.sums(Z**2)
    direction = Z * groups.spread(lax.rsqrt(nonzero(d)))
    X, y = within.apply(columns.X), within.apply(columns.y[:, None])
    means = [groups.sums(direction * V) for V in (X, y)]
    X, y = (V - direction * groups.spread(mean) for V, mean in zip((X, y), means, strict=True))
    R, along, rest = sweep_then_project(y, Design(X, Identity(), None))
    X = jnp.concatenate([means[0], jnp.pad(R, ((0, 1), (0, 0)))])
    y = jnp.concatenate([means[1][:, 0], along[:, 0], rest])
    return rotated.Rows(X, y, jnp.pad(d[:, 0], (0, len(R) + 1)), within.logdet, columns.dependent)


class Compressed(NamedTuple):
    """One row for each nested effect, with the columns of the crossed terms, X and y."""

    terms: Terms
    nested: Nested
    fixed_rows: Array  # a triangle that no nested term reaches
    logdet: Array

    @classmethod
    def of(cls, terms: Terms, within: Whitening, columns: Columns) -> "Compressed":
        V, crossed = _whitened(within, columns), terms.split(terms.terms)[1]
        V = jnp.concatenate([indicator_columns(crossed), V], axis=1) if crossed else V
        nested, rest = terms.beside_nested(V).compressed()
        R = _square_triangle(rest)
        R = _with_unit_pivots(R, columns.dependent)
        return cls(terms, nested, R, nan_unless(terms.fits_layout, within.logdet))

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        inside, outside = self.terms.split(betweens_at(theta, [t.width for t in self.terms.terms]))
        rows, logdet, _ = self.nested.eliminate(inside)
        rows = jnp.concatenate([self.fixed_rows, rows])
        if outside:
            rows, _, more = self.terms.with_priors(rows, [between.root for between in outside])
            logdet += more
        R, q = _triangle(rows), sum(count * r for count, r in self.terms.crossed_shapes)
        logdet += 2 * jnp.log(diagonal(R)[:q].real).sum()
        return _split(R[q:, q:]), self.logdet + logdet


class Uncompressed(NamedTuple):
    """All n rows, where crossed terms are too many to hold as columns."""

    terms: Terms
    V: Array
    dependent: Array
    logdet: Array

    @classmethod
    def of(cls, terms: Terms, within: Whitening, columns: Columns) -> "Uncompressed":
        return cls(terms, _whitened(within, columns), columns.dependent, within.logdet)

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        factor = self.terms.factor(betweens_at(theta, [t.width for t in self.terms.terms]))
        R = _triangle(_with_unit_pivots(factor.whiten(self.V), self.dependent))
        return _split(R), self.logdet + factor.logdet


def _whitened(within: Whitening, columns: Columns) -> Array:
    return within.apply(jnp.concatenate([columns.X, columns.y[:, None]], axis=1))


def _with_unit_pivots(rows: Array, dependent: Array) -> Array:
    """Further rows, that stand in for X's dependent columns, which are zero."""
    pivots: Any = (np.eye(len(dependent), dtype=bool) & dependent).astype(rows.dtype)
    pivots = jnp.pad(pivots, ((0, 0), (rows.shape[1] - len(dependent) - 1, 1)))
    return jnp.concatenate([rows, pivots])


def _split(R: Array) -> Triangle:
    return Triangle(R[:-1, :-1], R[:-1, -1:], R[-1, -1:].real)


def _square_triangle(rows: Array) -> Array:
    n, m = rows.shape
    if route.unrolls_columns(m):
        return sweep(rows, m, rescale=False).triangle.R
    R = lapack.r_of_qr(jnp.pad(rows, ((0, max(m - n, 0)), (0, 0))), avoid_threads=False)
    return sign(diagonal(R)).conj()[:, None] * R


@jax.custom_jvp
def _triangle(rows: Array) -> Array:
    """At full rank. Its derivative needs no loop."""
    return _square_triangle(rows)


@_triangle.defjvp
@full_precision
def _triangle_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    R = _triangle(*primals)
    Z = upper_inverse(R)
    return R, upper_half(2 * hermitian_part(inner(primals[0] @ Z, tangents[0] @ Z))) @ R
