"""Conjugate gradients, with one system for each column."""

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
    is_singular: Callable[[Array], Array]  # judged from the size of the solution
    parts: int = 1  # of a direction


class _Search(NamedTuple):
    solution: Array
    residual: Array
    direction: tuple[Array, ...]
    energy: Array
    active: Array
    iterations: Any


def conjugate_gradients(system: System, F: Array, max_iter: int) -> Array:
    """For columns of norm one or zero. A singular system gives zero, and one that stalls NaN."""
    threshold = tolerances.adjoint_solve(F.dtype) ** 2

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
        done = (system.square(residual) <= threshold) | (energy == 0) | system.is_singular(solution)
        return _Search(
            solution, residual, direction, energy, last.active & ~done, last.iterations + 1
        )

    zeros, square = jnp.zeros_like(F), system.square(F)
    still = (zeros,) * system.parts
    start = _Search(zeros, F, still, jnp.ones_like(square), square != 0, np.int32(0))
    end = repeat_while(lambda s: s.active.any() & (s.iterations < max_iter), step, start)
    solution = jnp.where(system.is_singular(end.solution), 0, end.solution)
    return jnp.where(end.active, jnp.nan, solution)
