"""Conjugate gradients with one system for each column, for `derivative.py` and `massless.py`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import column_inner, nonzero
from jax_bqr._backend.loops import repeat_while


class System(NamedTuple):
    """A direction is a tuple: the vector itself, then any images of it that `multiply` needs."""

    multiply: Callable[[tuple[Array, ...]], Array]
    precondition: Callable[[Array], tuple[Array, ...]]
    project: Callable[[Array], Array]  # clears rounding errors from a residual
    square: Callable[[Array], Array]  # of a residual's norm
    size: Callable[[Array], Array]  # the square of a solution's norm
    largest: Array  # the size beyond which the system counts as singular
    is_scaled: bool = False  # whether it is near the identity, so that sizes and squares compare
    parts: int = 1  # of a direction
    is_definite: bool = True  # if not, a breakdown looks like a singular system, so both give NaN


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: tuple[Array, ...]
    energy: Array
    is_huge: Array
    active: Array
    iterations: Any


def conjugate_gradients(system: System, F: Array, norms: Array, max_iter: int) -> Array:
    """Tolerances are relative to F's `norms`. A singular system gives zero, and a stall NaN."""
    F, threshold = F / nonzero(norms), tolerances.adjoint_solve(F.dtype) ** 2

    def step(last: _Search) -> _Search:
        smoothed = system.precondition(last.residual)
        energy = column_inner(last.residual, smoothed[0])
        direction = tuple(
            jnp.where(last.active, new + old * (energy / nonzero(last.energy)), 0)
            for new, old in zip(smoothed, last.direction, strict=True)
        )
        image = system.multiply(direction)
        length = energy / nonzero(column_inner(direction[0], image))
        residual = system.project(last.residual - image * length)
        solution = last.solution + direction[0] * length
        size = system.size(solution)
        allowed = threshold * (jnp.minimum(size, 1) if system.is_scaled else 1)
        square = system.square(residual)
        is_huge = size > system.largest
        # In an indefinite system one step may be huge by chance, and the next undoes it.
        is_singular = is_huge if system.is_definite else is_huge & last.is_huge
        done = ~(square > allowed) | (energy == 0) | is_singular
        solution = jnp.where(jnp.isnan(square), jnp.nan, solution)
        return _Search(
            solution, residual, direction, energy, is_huge, last.active & ~done, last.iterations + 1
        )

    zeros, square = jnp.zeros_like(F), system.square(F)
    still, is_huge = (zeros,) * system.parts, jnp.zeros_like(square, bool)
    start = _Search(zeros, F, still, jnp.ones_like(square), is_huge, square != 0, np.int32(0))
    end = repeat_while(lambda s: s.active.any() & (s.iterations < max_iter), step, start)
    size, failed = system.size(end.solution), end.active
    if not system.is_definite:
        failed |= size > system.largest
    if system.is_scaled:  # a solution far smaller than F is lost in F's rounding errors
        failed |= (square != 0) & (size < (tolerances.eps(F.dtype) / tolerances.NO_ACCURACY) ** 2)
    return jnp.where(failed, jnp.nan, jnp.where(size > system.largest, 0, end.solution)) * norms
