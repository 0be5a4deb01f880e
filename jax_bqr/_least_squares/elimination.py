"""The rank of a small triangle, by modified Gram–Schmidt with pivoting on [A b].

The same column operations are applied to an identity matrix. That leaves the inverse of R in
place of each pivot column, a null vector in place of each other one, and −x in place of b.

`triangle.py` calls it. It pivots, which `sweep.py` does not: taken in order, 30 overlapping bumps
lose four of the 13 columns that float32 can tell apart.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import abs2, nan_unless, nonzero
from jax_bqr._algebra.rows import LOCAL
from jax_bqr._backend import loops, masks, reductions
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.reductions import squares
from jax_bqr._least_squares.problem import BasicSolution


class _State(NamedTuple):
    columns: Array  # one per row
    combinations: Array  # of the original columns, which give these
    pivots: Array  # zero for a column that has not been one


def eliminate(
    A: Array, b: Array, tolerance: Array | float, noise: Array
) -> tuple[BasicSolution, Array]:
    """The Euclidean solution and its residuals.

    A column is dependent if a change of `tolerance` times `noise` in each column would make it so.
    """
    k, r = A.shape[1], b.shape[1]
    columns = jnp.concatenate([A.T, b.T])
    units = power_of_two(reductions.largest(jnp.abs(columns), axis=1))
    columns = columns / units[:, None]
    sizes = (noise / units[:k]) ** 2
    position = np.arange(k + r, dtype=np.int32)

    def step(_: Array, state: _State) -> _State:
        columns, combinations, pivots = state
        left = squares(columns[:k], axis=1)
        independent = left > tolerance**2 * (abs2(combinations[:k]) * sizes).sum(axis=1)
        merit = jnp.where(independent & (pivots[:k] == 0), left / nonzero(sizes), 0)
        good = (merit > 0) & (merit >= tolerances.PIVOT_PREFERENCE**2 * merit.max())
        chosen = jnp.where(good, position[:k], k + r).min()

        column, combination = indexing.get(columns, chosen), indexing.get(combinations, chosen)
        products = LOCAL.coefficients(columns, column).conj()
        square = indexing.get(products, chosen).real
        is_open = (chosen < k) & (pivots == 0) & (position != chosen)
        multiples = jnp.where(is_open, products / jnp.where(chosen < k, square, 1), 0)[:, None]
        return _State(
            columns - jnp.where(is_open[:, None], multiples * column, 0),
            combinations - multiples * combination,
            jnp.where(position == chosen, square, pivots),
        )

    start = _State(columns, masks.diagonal(k + r, k).astype(A.dtype), np.zeros(k + r, units.dtype))  # type: ignore[arg-type]
    columns, combinations, pivots = loops.fori(0, min(A.shape), step, start)
    dependent, norms = pivots[:k] == 0, jnp.sqrt(nonzero(pivots[:k]))
    Z = jnp.where(dependent, 0, combinations[:k].T / norms)

    # Clear the entries of null vectors that are only rounding errors. Undoing the columns' units
    # could make them large. At the edge of the rank every entry is in doubt, so large ones stay.
    null = jnp.where(dependent, combinations[:k].T, 0)
    doubt = tolerances.dependence(A.dtype, k, k) ** 2 * abs2(Z).sum(axis=1) * sizes
    terms = sizes[:, None] * abs2(null)
    is_noise = terms <= jnp.minimum(doubt, tolerances.NO_ACCURACY**2)[:, None] * terms.sum(axis=0)
    null = jnp.where(null == 0, 0, null * (units[:k] / units[:k, None]))

    solution = BasicSolution(
        x=-combinations[k:].T * (units[k:] / units[:k, None]),
        residual_norms=units[k:] * jnp.sqrt(squares(columns[k:], axis=1)),
        Z=Z / units[:k, None],
        null=jnp.where(is_noise, 0, null),
        dependent=dependent,
        log_volume=jnp.where(dependent, 0, jnp.log(norms * units[:k])).sum(),
        null_noise=jnp.where(is_noise, null, 0),
    )
    finite = jnp.where(jnp.isfinite(solution.residual_norms), solution.x, jnp.nan)
    valid = reductions.all_finite(squares(columns[:k], axis=1))
    return nan_unless(valid, solution._replace(x=finite)), columns[k:].T * units[k:]
