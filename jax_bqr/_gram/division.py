"""YR⁻¹ for a tall Y, as Gram passes need it. A product with R⁻¹ is much faster than a solve.

`passes.py` divides by each pass's R, and `sketch.py` asks how large the residual will be.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import abs2
from jax_bqr._backend import cpu
from jax_bqr._backend.loops import any_member, update_if
from jax_bqr._backend.reductions import largest, squares, total


def residual_growth(R: Array, Z: Array, norms: Array) -> Array:
    """The relative residual Y − (YZ)R, in units of u, if Y's columns have these norms."""
    lengths = squares(norms[:, None] * Z, axis=0)
    return jnp.sqrt(largest(total(lengths[:, None] * abs2(R / norms), axis=0)))


def divide(Y: Array, R: Array, Z: Array, refine: Array, *, is_large: bool) -> Array:
    """YZ, with Z = R⁻¹. One step of refinement gives it the small residual of a solve."""
    times: Callable[[Array, Array], Array] = cpu.narrow_product if is_large else jnp.matmul

    def refined(quotient: Array) -> Array:
        return quotient + times(Y - times(quotient, R), Z)

    # Refining does the other members of a batch no harm, and costs less than leaving them out.
    return update_if(any_member(refine), refined, times(Y, Z))
