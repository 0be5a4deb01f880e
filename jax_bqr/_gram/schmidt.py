"""Orthogonalizes one vector by classical Gram–Schmidt, repeated until little is removed.

Lanczos and `weighted.py` call it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2
from jax_bqr._algebra.rows import combine
from jax_bqr._backend import loops
from jax_bqr._operators.operator import Identity, Operator


class Remainder(NamedTuple):
    """The given vector is V·along + x."""

    x: Array
    Bx: Any  # None for the identity
    along: Any
    square: Any
    settled: Any  # False if x vanished, or is out of range
    passes: Any


def orthogonalize(
    x: Array, block: Array, used: Any, B: Operator, sure_passes: int = 2
) -> Remainder:
    """Project x off the `used` vectors of a B-orthonormal block. `sure_passes` need no test."""
    rows, smallest = B.rows, tolerances.smallest_square(x.dtype, x.size)

    def stored(Bx: Array) -> Array | None:
        return None if isinstance(B, Identity) else Bx

    def project(last: Remainder) -> Remainder:
        along = jnp.where(used, rows.coefficients(block, last.x if last.Bx is None else last.Bx), 0)
        x = last.x - combine(block, along)
        Bx = B(x)
        square = rows.coefficients(x[..., None, :], Bx)[0].real
        little_removed = abs2(along).sum() < tolerances.SURVIVING_FRACTION**2 * square
        settled = little_removed & (square > smallest)
        return Remainder(x, stored(Bx), last.along + along, square, settled, last.passes + 1)

    def unsettled(last: Remainder) -> Any:
        in_range = (last.square > smallest) & (last.square < jnp.inf)
        return ~last.settled & in_range & (last.passes < tolerances.PROJECTIONS)

    along, untested = np.zeros(len(used), x.dtype), np.ones((), x.real.dtype)
    state = Remainder(x, stored(B(x)), along, untested, np.False_, np.int32(0))
    for _ in range(sure_passes):
        state = project(state)
    return loops.repeat_while(unsettled, project, state)
