"""YR⁻¹ for a tall Y, as Gram passes need it. A product with R⁻¹ is much faster than a solve.

`passes.py` divides by each pass's R, and `sketch.py` asks how large the residual will be.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import abs2, diagonal, on_diagonal
from jax_bqr._backend import cpu
from jax_bqr._backend.loops import any_member, update_if
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.reductions import largest, squares, total


def residual_growth(R: Array, Z: Array, norms: Array) -> Array:
    """The relative residual Y − (YZ)R, in units of u, if Y's columns have these norms."""
    lengths = squares(norms[:, None] * Z, axis=0)
    return jnp.sqrt(largest(total(lengths[:, None] * abs2(R / norms), axis=0)))


def with_exact_diagonal(R: Array, Z: Array, needed: Array) -> tuple[Array, Array]:
    """R and Z = R⁻¹, rescaled where `needed` so that their diagonals are powers of two.

    An intercept then stays as it was given. Any other constant would have the same rounding error
    in every row of its product with B, and those add up.
    """
    pivots = diagonal(Z).real
    exact = jnp.where(needed, power_of_two(pivots), pivots)
    return R * (pivots / exact)[:, None], jnp.where(on_diagonal(Z), exact, Z * (exact / pivots))


def divide(Y: Array, R: Array, Z: Array, refine: Array, *, is_large: bool) -> Array:
    """YZ, with Z = R⁻¹. One step of refinement gives it the small residual of a solve."""
    times: Callable[[Array, Array], Array] = cpu.narrow_product if is_large else jnp.matmul

    def refined(quotient: Array) -> Array:
        return quotient + times(Y - times(quotient, R), Z)

    # Refining does the other members of a batch no harm, and costs less than leaving them out.
    return update_if(any_member(refine), refined, times(Y, Z))
