"""The small triangle of [A b], which every route yields, and the solution read from it.

`solution.py` and the likelihoods in `_estimation/` read it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    abs2,
    adjoint,
    column_norms,
    diagonal,
    identity_like,
    on_diagonal,
)
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._least_squares.elimination import eliminate
from jax_bqr._least_squares.problem import BasicSolution
from jax_bqr._qr.rank import RoundingErrors


class Triangle(NamedTuple):
    """[A b] = Q[R along] + [0 rest], where Q is B-orthonormal and B-orthogonal to the rest."""

    R: Array  # (k, k), or wide
    along: Array  # (k, r)
    rest: Array  # (r,): B norms

    @classmethod
    def of_gram(cls, gram: Array, along: Array, square: Array) -> "Triangle":
        """From AᴴBA, AᴴBb and bᴴBb, for a well-conditioned [A b]."""
        R = cholesky(gram)
        along = adjoint(upper_inverse(R)) @ along[:, None]
        return cls(R, along, jnp.sqrt(square - abs2(along).sum())[None])

    def filled(self, dependent: Array) -> "Triangle":
        """With a unit pivot for each column that is known to be zero."""
        return self._replace(R=self.R + (on_diagonal(self.R) & dependent))

    def at_full_rank(self) -> BasicSolution:
        """From the inverse of R. JAX can differentiate this."""
        # AZ is orthonormal only if RZ is near I, and `upper_inverse` promises that of ZR. So
        # invert the transpose, in reverse order to keep it upper triangular.
        Z = upper_inverse(self.R[::-1, ::-1].T)[::-1, ::-1].T
        x, volume = (Z[:, :, None] * self.along).sum(axis=1), jnp.log(diagonal(self.R).real).sum()
        zeros = jnp.zeros_like(Z)
        return BasicSolution(x, self.rest, Z, zeros, jnp.zeros(len(Z), bool), volume, zeros)

    def at_any_rank(self, errors: RoundingErrors) -> BasicSolution:
        """By pivoting on R alone, which the right-hand sides of a batch can then share."""
        identity = identity_like(self.R[:, : len(self.R)])
        small, unexplained = eliminate(self.R, identity, errors.tolerance, errors.scales)
        norms = jnp.sqrt(self.rest**2 + abs2(unexplained @ self.along).sum(axis=0))
        return small._replace(x=small.x @ self.along, residual_norms=norms)

    def column_norms(self) -> Array:
        return column_norms(self.R)


def _condition(solution: BasicSolution, errors: RoundingErrors) -> Array:
    return jnp.sqrt(abs2(errors.scales[:, None] * solution.Z).sum())


def is_full_rank(solution: BasicSolution, errors: RoundingErrors) -> Any:
    """Whether pivoting is sure to find every column independent."""
    return 2 * _condition(solution, errors) * errors.tolerance < 1


def is_final(solution: BasicSolution, errors: RoundingErrors, n: int) -> Any:
    """Whether neither pivoting nor refinement could change what a user sees of it."""
    x, norms = solution.x, solution.residual_norms
    condition = _condition(solution, errors)
    # The errors in a product with B grow as the square of the cancellation in a B norm.
    terms = tolerances.SUM_ERROR * errors.widening**2 * (errors.scales @ jnp.abs(x))
    error = tolerances.eps(x.dtype) * (terms + condition * norms) * math.sqrt(n)
    in_range = (norms > math.sqrt(tolerances.smallest_square(x.dtype, n))) & (norms < jnp.inf)
    invisible = in_range & (error <= tolerances.visible_error(x.dtype) * norms)
    return invisible.all() & is_full_rank(solution, errors)
