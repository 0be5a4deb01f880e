"""Turns a basic solution at deficient rank into the shortest one, for `lstsq` and `gls`."""

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra.arrays import adjoint, column_norms, nonzero, on_diagonal
from jax_bqr._algebra.triangular import euclidean_qr, upper_inverse
from jax_bqr._backend import lean
from jax_bqr._backend.loops import any_member
from jax_bqr._least_squares.problem import BasicSolution


def of_minimum_norm(solution: BasicSolution) -> BasicSolution:
    """x and Z less their parts in the null space. ZZᴴ is then the pseudoinverse of AᴴBA."""
    null, dependent = solution.null, solution.dependent
    if not dependent.size:
        return solution
    if lean.is_lean():
        return lean.give_up_where(dependent.any(), solution)

    def projected(x: Array, Z: Array) -> tuple[Array, Array]:
        norms = nonzero(column_norms(lax.stop_gradient(null)))
        N = null / norms
        # The extra rows stand in for the independent columns, so that R is never singular.
        Q, R = euclidean_qr(jnp.concatenate([N, on_diagonal(N) & ~dependent]))
        multiples = upper_inverse(R) @ adjoint(Q[: len(N)])
        # Subtracting multiples of the null vectors as they were found leaves Ax unchanged, whatever
        # the scales and the condition of the columns.
        N += solution.null_noise / norms
        return x - N @ (multiples @ x), Z - N @ (multiples @ Z)

    x, Z = lax.cond(
        any_member(dependent.any()), projected, lambda *both: both, solution.x, solution.Z
    )
    return solution._replace(x=x, Z=Z)
