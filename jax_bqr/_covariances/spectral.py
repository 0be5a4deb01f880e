"""One variance component, on rows that make Σ diagonal: 1 + λd, with λ = sinh²θ.

Every θ then costs a few weighted sums, which a batch of responses takes as matrix products.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, on_diagonal
from jax_bqr._algebra.triangular import upper_inverse
from jax_bqr._backend import route
from jax_bqr._backend.sums import inner, quick_inner, sum_rows
from jax_bqr._covariances.covariance import Covariance, sum_of_logs
from jax_bqr._covariances.family import Family
from jax_bqr._least_squares.triangle import Triangle

# Sums of squares lose digits to the condition of Σ. The columns are made orthonormal at this λ,
# in the middle of the range that estimates take.
_REFERENCE = 30.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spectral:
    """The given columns are [X y] times the triangle `reference`."""

    is_accurate: ClassVar[bool] = True
    X: Array
    y: Array
    d: Array
    logdet: Array  # at λ = 0
    dependent: Array
    reference: Triangle | None = None

    @classmethod
    def of(cls, X: Array, y: Array, d: Array, logdet: Array, dependent: Array) -> "Spectral":
        first = cls(X, y, d, logdet, dependent)._weighted(1 / (1 + _REFERENCE * d), True)
        first = first._replace(rest=jnp.ones_like(first.rest))
        X = X @ upper_inverse(first.R)
        return cls(X, y - X @ first.along[:, 0], d, logdet, dependent, first)

    def triangle(self, theta: Array, is_shared: bool) -> tuple[Triangle, Array]:
        assert self.reference is not None
        stretch = 1 + jnp.sinh(theta[0]) ** 2 * self.d
        R, along, rest = self._weighted(1 / stretch, is_shared)
        R, along = _product(R, self.reference.R), _product(R, self.reference.along) + along
        return Triangle(R, along, rest), self.logdet + sum_of_logs(stretch)

    def _weighted(self, weights: Array, is_shared: bool) -> Triangle:
        """Each sum is a product with what a batch is likely to share."""
        X, y, (n, k) = self.X, self.y, self.X.shape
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
        gram += on_diagonal(gram) & self.dependent
        return Triangle.of_gram(gram, along.conj(), square)


def _product(A: Array, B: Array) -> Array:
    """Written out, which XLA runs faster on a batch of tiny matrices."""
    return (A[:, :, None] * B).sum(axis=1)


@dataclasses.dataclass(frozen=True)
class OneComponent(Family):
    """between = sinh²θ / `size`, so that zero is an ordinary point, and not a limit."""

    is_grid: ClassVar[bool] = True
    model: Covariance
    size: Array  # the mean of the component's eigenvalues, beside the residual variances

    @property
    def starts(self) -> Any:  # type: ignore[override]
        return np.linspace(0, 3.5, 8, dtype=self.size.dtype)[:, None]

    def at(self, theta: Array) -> Any:
        return self.model._with(between=jnp.sinh(theta[0]) ** 2 / self.size)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        return self.at(theta).between, self.at(theta)

    def on_boundary(self, theta: Array) -> Any:
        return jnp.abs(theta[0]) < tolerances.ZERO_DEVIATION
