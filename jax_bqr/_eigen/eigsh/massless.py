"""Fills in an eigenvector's rows where B has no mass, which Lanczos leaves zero, for `pairs.py`."""

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import column_inner, column_norms, nonzero
from jax_bqr._backend import loops
from jax_bqr._eigen.conjugate_gradients import System, conjugate_gradients
from jax_bqr._eigen.pencil import Balanced
from jax_bqr._operators.operator import Operator

_MOST_STEPS = 500


def by_solve(V: Array, inverse: Operator, B: Operator, masses: Array) -> Array:
    """For pairs near the shift. The solve would magnify the errors of others."""

    def solved(V: Array) -> Array:
        images = inverse(BV := B(V))
        return jnp.where(masses[:, None] == 0, images / nonzero(column_inner(BV, images)), V)

    return loops.update_if((masses == 0).any(), solved, V)


def by_equilibrium(V: Array, guess: Array, pencil: Balanced, masses: Array) -> Array:
    """Solve for Ax = 0 in those rows. NaN if there are none, or if A is singular on them."""
    is_massless = masses[:, None] == 0
    V = jnp.where(is_massless, guess, V)
    system = System(
        multiply=lambda direction: is_massless * pencil.A(direction[0]),
        precondition=lambda R: (R,),
        project=lambda R: R,
        square=lambda R: column_inner(R, R),
        size=lambda Y: column_inner(Y, Y),
        largest=jnp.full(V.shape[1], jnp.inf, masses.dtype),
    )
    forces = is_massless * pencil.A(V / pencil.units)
    change = conjugate_gradients(system, forces, column_norms(forces), _MOST_STEPS)
    return jnp.where(is_massless.any(), V - pencil.units * change, jnp.nan)
