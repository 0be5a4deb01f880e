"""One variance component, on rotated rows that make Σ diagonal: 1 + λd, with λ = sinh²θ.

A `Kinship` is rotated by its eigenvectors, and one term of random effects by its groups' means.

`likelihood.py` evaluates it, for `kinship_family.py` and `term_family.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra.arrays import abs2, diagonal, on_diagonal
from jax_bqr._algebra.triangular import upper_inverse
from jax_bqr._backend import route
from jax_bqr._backend.sums import inner, quick_inner, sum_rows
from jax_bqr._covariances.covariance import sum_of_logs
from jax_bqr._covariances.nested import per_group
from jax_bqr._least_squares.sweep import sweep
from jax_bqr._least_squares.triangle import Triangle

_GRID = np.arange(32)[:, None] / 2
_SHORTEST_GRID = 8
# Sums of squares lose digits to the condition of Σ. The columns are made orthonormal at this λ,
# in the middle of the range that estimates take.
_REFERENCE = 30.0


def grid(real: Any) -> Any:
    return _GRID.astype(real)


def unit_of(eigenvalues: Array, count: Array) -> Array:
    """What to divide `count` eigenvalues by, so that the grid's first step skips no maximum."""
    unit = jnp.maximum(eigenvalues.sum() / count, eigenvalues.max() / 4)
    return jnp.where(unit > 0, unit, 1)


def grid_length(d: Array, squares: Array | None) -> Array:
    """The grid goes on until λd dwarfs the residual variance of every row, and y's own."""
    reach = 30 if squares is None else jnp.maximum(30, 4 * squares)
    end = jnp.log(4 * reach / jnp.where(d > 0, d, jnp.inf).min()) / 2
    return jnp.clip(jnp.nan_to_num(2 * end + 1), _SHORTEST_GRID, len(_GRID)).astype(np.int32)


class Rows(NamedTuple):
    X: Array
    y: Array
    d: Array
    logdet: Array  # at λ = 0
    dependent: Array

    def stretch(self, theta: Array) -> Array:
        return 1 + jnp.sinh(theta[0]) ** 2 * self.d

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        stretch = self.stretch(theta)
        both = jnp.concatenate([self.X, self.y[:, None]], axis=1) * lax.rsqrt(stretch)[:, None]
        triangle = sweep(both, self.X.shape[1], rescale=False).triangle.filled(self.dependent)
        return triangle, self.logdet + sum_of_logs(stretch)


class Sums(NamedTuple):
    """Each θ costs a few weighted sums, which a batch of responses takes as matrix products.

    The given columns are those of `rows` times the triangle `reference`.
    """

    rows: Rows
    reference: Triangle

    @classmethod
    def of(cls, rows: Rows) -> "Sums":
        first = _of_sums(rows, 1 / (1 + _REFERENCE * jnp.maximum(rows.d, 0)), is_shared=True)
        X = rows.X @ upper_inverse(first.R)
        return cls(rows._replace(X=X, y=rows.y - X @ first.along[:, 0]), first)

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        stretch = self.rows.stretch(theta)
        R, along, rest = _of_sums(self.rows, 1 / stretch, is_shared)
        R, along = per_group(R, self.reference.R), per_group(R, self.reference.along) + along
        return Triangle(R, along, rest), self.rows.logdet + sum_of_logs(stretch)

    def cancellation(self, theta: Array) -> Array:
        """The factor by which the sums' rounding errors are magnified."""
        R, along, rest = _of_sums(self.rows, 1 / self.rows.stretch(theta), is_shared=False)
        in_X = (abs2(R).sum(axis=0) / abs2(diagonal(R))).max(initial=1)
        return jnp.maximum(in_X, 1 + abs2(along).sum() / rest[0] ** 2)


def _of_sums(rows: Rows, weights: Array, is_shared: bool) -> Triangle:
    """Each sum is a product with what a batch is likely to share."""
    X, y, (n, k) = rows.X, rows.y, rows.X.shape
    summed = quick_inner if route.sums_at_once(n) else inner
    if route.unrolls_columns(k):
        products = (X.conj()[:, :, None] * X[:, None]).reshape(n, -1)
        gram = summed(weights.astype(X.dtype), products).reshape(k, k)
    else:
        gram = inner(X, weights[:, None] * X)
    if is_shared:
        along, square = summed(y, weights[:, None] * X), summed(abs2(y), weights)
    else:
        along, square = summed(weights * y, X), sum_rows(weights * abs2(y))
    return Triangle.of_gram(gram + (on_diagonal(gram) & rows.dependent), along.conj(), square)
