"""Reductions of small arrays that compile to one kernel each. Not differentiable.

Past 32 terms along an axis, XLA's CPU compiler makes three kernels of a reduction and its
operand. It leaves a reduction of two operands whole, so these reduce two halves side by side.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_UNSPLIT = 32


def _reduce(x: Array, start: Any, combine: Callable[[Any, Any], Array], axis: int | None) -> Array:
    start, axes = np.array(start, x.dtype), range(x.ndim) if axis is None else [axis]
    if all(x.shape[i] <= _LONGEST_UNSPLIT for i in axes):
        whole: Array = lax.reduce(x, start, combine, axes)
        return whole
    x = lax.pad(x, start, [(0, x.shape[i] % 2 * (i == axes[0]), 0) for i in range(x.ndim)])
    halves = tuple(jnp.split(x, 2, axes[0]))
    return combine(
        *lax.reduce(halves, (start, start), lambda a, b: tuple(map(combine, a, b)), axes)
    )


def total(x: Array, axis: int | None = None) -> Array:
    return _reduce(x, 0, lax.add, axis)


def squares(x: Array, axis: int | None = None) -> Array:
    """The sum of |x|²."""
    return total(x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x, axis)


def largest(x: Array, axis: int | None = None) -> Array:
    return _reduce(x, -np.inf, lax.max, axis)


def smallest(x: Array) -> Array:
    return _reduce(x, np.iinfo(x.dtype).max, lax.min, None)


def any_true(flags: Array) -> Array:
    return _reduce(flags, False, lax.bitwise_or, None)


def all_finite(x: Array) -> Array:
    return ~any_true(~jnp.isfinite(x))
