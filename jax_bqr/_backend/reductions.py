"""Reductions of small arrays that compile to one kernel each. Not differentiable.

Past 32 terms along an axis, XLA's CPU compiler makes three kernels of a reduction and its
operand. It leaves a reduction of two operands whole, so these reduce two halves side by side.

The checks and tolerances of every solver take their sums and maxima from here.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import cpu, route, sharding
from jax_bqr._backend.precision import traced_once


@traced_once(1, 2, 3)
def _reduce(
    x: Array, initial: Any, combine: Callable[[Any, Any], Array], axis: int | None
) -> Array:
    start, axes = np.array(initial, x.dtype), range(x.ndim) if axis is None else [axis]

    def whole(x: Array) -> Any:
        return lax.reduce(x, start, combine, axes)

    def by_halves(x: Array) -> Any:
        x = lax.pad(x, start, [(0, x.shape[i] % 2 * (i == axes[0]), 0) for i in range(x.ndim)])
        halves = tuple(jnp.split(x, 2, axes[0]))
        return combine(
            *lax.reduce(halves, (start, start), lambda a, b: tuple(map(combine, a, b)), axes)
        )

    is_split = sharding.is_local(x) and any(route.splits_reduction(x.shape[i]) for i in axes)
    result: Array = cpu.tuned(by_halves, whole, x) if is_split else whole(x)
    return result


def total(x: Array, axis: int | None = None) -> Array:
    return _reduce(x, 0, lax.add, axis)


def squares(x: Array, axis: int | None = None) -> Array:
    """The sum of |x|²."""
    return total(x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x, axis)


def largest(x: Array, axis: int | None = None) -> Array:
    return _reduce(x, -np.inf, lax.max, axis)


def smallest(x: Array) -> Array:
    return _reduce(x, np.iinfo(x.dtype).max, lax.min, None)


def extremes(x: Array) -> tuple[Array, Array]:
    """The least and the greatest entry of a real vector."""
    start = np.array(np.inf, x.dtype), np.array(-np.inf, x.dtype)
    both = lax.reduce((x, x), start, lambda a, b: (lax.min(a[0], b[0]), lax.max(a[1], b[1])), [0])
    return both[0], both[1]


def any_true(flags: Array) -> Array:
    return _reduce(flags, False, lax.bitwise_or, None)


def all_finite(x: Array) -> Array:
    return ~any_true(~jnp.isfinite(x))
