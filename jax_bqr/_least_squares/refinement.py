"""Iterative refinement, with residuals whose leading bits are exact."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._backend import loops, reductions, sharding
from jax_bqr._backend.sums import LONGEST_DOT, inner
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import abs2, adjoint, column_inner, power_of_two
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._operators.operator import Operator


class Refined(NamedTuple):
    x: Array
    residual_norms: Array


def is_sensitive(solution: BasicSolution, column_norms: Array, n: int) -> Array:
    """Whether the errors of a backward stable solve could show beside the standard errors."""
    x, norms = solution.x, solution.residual_norms
    condition = jnp.sqrt(abs2(column_norms[:, None] * solution.Z).sum())
    error = tolerances.eps(x.dtype) * (column_norms @ jnp.abs(x) + condition * norms)
    visible = error * math.sqrt(n) > tolerances.visible_error(x.dtype) * norms
    # An exact fit has no standard errors to go by.
    plainly_exact = (norms < 16 * error) & (condition < 16 * math.sqrt(len(x)))
    return (visible & ~plainly_exact).any()


def refine(b: Array, design: Design, x: Array, Z: Array) -> Refined:
    """Correct x by ZZᴴAᴴB(b − Ax), until that no longer changes the residual's norm."""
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
        square = checked_squares(residual / unit, weighted, B)
        unsettled = (abs2(along).sum(axis=0) > tolerances.eps(A.dtype) * square).any()
        y = jnp.where(jnp.isnan(square), jnp.nan, y + Z @ along * unit)
        return Refined(y, unit * jnp.sqrt(square)), unsettled, steps + 1

    unknown: Any = np.zeros(b.shape[1], units.dtype)
    start: Any = Refined(x * units, unknown), np.True_, np.int32(0)
    y, norms = loops.repeat_while(lambda s: s[1] & (s[2] < tolerances.REFINEMENTS), step, start)[0]
    return Refined(y / units, norms)


def checked_squares(V: Array, BV: Array, B: Operator) -> Array:
    """vᴴBv for each column, or NaN where that shows B to be indefinite."""
    squares = column_inner(V, BV)
    if not B.is_diagonal:
        noise = column_inner(V, B.row_sizes(V)[:, None] * V)
        squares = jnp.where(
            squares < -tolerances.indefinite(V.dtype) * noise, squares, jnp.abs(squares)
        )
    return jnp.where(squares < 0, jnp.nan, squares)


def _column_units(V: Array) -> Array:
    short = sharding.is_local(V) and len(V) <= LONGEST_DOT
    return power_of_two(reductions.largest(jnp.abs(V), 0) if short else jnp.abs(V).max(axis=0))


def _split_product(
    A: Array, X: Array, multiply: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """`multiply(A, X)` as an exact part and a small remainder, for entries |Aᵢⱼ| ≤ 1.

    Both factors are rounded to so few bits that their product needs no rounding, in whatever
    order it is summed (Ozaki's splitting). A long sum is exact piece by piece.
    """
    spare = jnp.finfo(A.dtype).nmant - math.ceil(math.log2(min(len(X), LONGEST_DOT)))
    grid, unit = 2.0 ** (spare // 2), _column_units(X)
    A_high, X_high = jnp.round(A * grid) / grid, jnp.round(X / unit * grid) / grid * unit
    return multiply(A_high, X_high), multiply(A_high, X - X_high) + multiply(A - A_high, X)
