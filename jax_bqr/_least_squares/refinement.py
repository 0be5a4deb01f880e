"""Iterative refinement of a solution, with residuals in nearly twice the working precision.

`solution.py` refines with it. `screen` and `fit_covariance` take such residuals too.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, adjoint
from jax_bqr._backend import loops, reductions, route
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.sums import inner
from jax_bqr._least_squares.problem import Design


class Refined(NamedTuple):
    x: Array
    residual_norms: Array


def refine(b: Array, design: Design, x: Array, Z: Array) -> Refined:
    """Correct x by ZZᴴAᴴB(b − Ax), until that hardly changes the residual's norm."""
    A, b, B = design.on_kept_rows(design.A), design.on_kept_rows(b), design.B
    units = _column_units(A)[:, None]
    A, Z = A / units.T, Z * units

    def step(state: Any) -> Any:
        (y, _), _, steps = state
        exact, remainder = _split_product(A, y, jnp.matmul)
        residual = (b - exact) - remainder
        unit = _column_units(residual)
        weighted = B(residual / unit)
        exact, remainder = _split_product(A, weighted, inner)
        along = adjoint(Z) @ (exact + remainder)
        square = design.squares(residual / unit, weighted)
        gain = abs2(along).sum(axis=0)
        is_small = ~(gain > tolerances.settled_fit(A.dtype, B.is_diagonal) ** 2 * square)
        y = jnp.where(jnp.isnan(square), jnp.nan, y + Z @ along * unit)
        return Refined(y, unit * jnp.sqrt(square - is_small * gain)), ~is_small.all(), steps + 1

    unknown: Any = np.zeros(b.shape[1], units.dtype)
    start: Any = Refined(x * units, unknown), np.True_, np.int32(0)
    y, norms = loops.repeat_while(lambda s: s[1] & (s[2] < tolerances.REFINEMENTS), step, start)[0]
    return Refined(y / units, norms)


def _column_units(V: Array) -> Array:
    return power_of_two(reductions.largest(jnp.abs(V), axis=0))


def exact_residual(b: Array, A: Array, x: Array) -> Array:
    """b − Ax, with errors far below those of rounding Ax."""
    if not x.size:
        return b
    units = _column_units(lax.stop_gradient(A))
    x = x * units[:, None]
    (A_high, A_low), (x_high, x_low) = _split(A / units, x)
    # With x on the left, a batch of them needs no transposing.
    exact = x_high.T @ A_high.T
    remainder = jnp.concatenate([x_low, x]).T @ jnp.concatenate([A_high.T, A_low.T])
    return (b - exact.T) - remainder.T


def _split_product(
    A: Array, X: Array, multiply: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """`multiply(A, X)` as an exact part and a small remainder."""
    (A_high, A_low), (X_high, X_low) = _split(A, X)
    return multiply(A_high, X_high), multiply(A_high, X_low) + multiply(A_low, X)


def _split(A: Array, X: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The high and low parts of each, for entries |Aᵢⱼ| ≤ 1.

    The high parts are rounded to so few bits that their product needs no rounding, in whatever
    order it is summed (Ozaki's splitting). A long sum is exact piece by piece.
    """
    spare = jnp.finfo(A.dtype).nmant - math.ceil(math.log2(min(len(X), route.limits().dot)))
    grid, unit = 2.0 ** (spare // 2), _column_units(lax.stop_gradient(X))
    A_high, X_high = jnp.round(A * grid) / grid, jnp.round(X / unit * grid) / grid * unit
    return (A_high, A - A_high), (X_high, X - X_high)
