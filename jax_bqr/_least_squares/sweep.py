"""The triangle by one unpivoted sweep of modified Gram–Schmidt, for a diagonal B.

Its cost does not depend on the condition of A, and the triangle is as good as Householder's.

`solution.py` and the likelihoods call it. They need no orthonormal Q, so it projects once, and
takes 0.6 of the time of `_gram/schmidt.py`. `benchmarks/loops.py` compares such loops.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import abs2, diagonal, safe_sqrt, upper_triangle
from jax_bqr._algebra.rows import LOCAL
from jax_bqr._backend import loops, reductions
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.sums import sum_rows
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.triangle import Triangle


class Swept(NamedTuple):
    triangle: Triangle
    Q: Array  # one vector per row, and orthogonal only as far as A is well conditioned


def sweep(V: Array, k: int, rescale: bool = True) -> Swept:
    """For V = [A b], whitened. Without `rescale`, JAX can differentiate it."""
    columns, units = V.T, jnp.ones(V.shape[1], V.real.dtype)
    if not len(columns):
        return Swept(Triangle(V[:0], V[:0], units), columns)
    if rescale:
        units = power_of_two(reductions.largest(jnp.abs(V), axis=0))
        columns = columns / units[:, None]
    position, smallest = np.arange(V.shape[1]), tolerances.smallest_square(V.dtype, len(V))

    def step(columns: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        column = indexing.vector(columns, i)
        products = LOCAL.coefficients(columns, column).conj()
        pivot = indexing.get(products, i).real
        vanished = pivot <= smallest
        reciprocal = jnp.where(vanished, 0, lax.rsqrt(jnp.where(vanished, 1, pivot)))
        row = products * reciprocal
        multiples = jnp.where(position > i, row * reciprocal, 0)
        return columns - multiples[:, None] * column, (row, reciprocal)

    columns, (R, reciprocals) = loops.scan(step, columns, np.arange(k, dtype=np.int32))
    R, rest = upper_triangle(R) * units, units[k:] * safe_sqrt(sum_rows(abs2(columns[k:]), axis=1))
    return Swept(Triangle(R[:, :k], R[:, k:], rest), columns[:k] * reciprocals[:, None])


def unrolled_sweep(b: Array, design: Design) -> Triangle:
    """The same steps on one array for each column, which halves the time of a narrow batch.

    A column out of range gives NaN.
    """
    k, roots = design.A.shape[1], design.root_weights()
    columns, table = [jnp.where(roots == 0, 0, roots * v) for v in (*design.A.T, *b.T)], []
    for i in range(k):
        products = [sum_rows(columns[0].conj() * column) for column in columns]
        table += [jnp.zeros_like(products[0])] * i + products
        later = zip(columns[1:], products[1:], strict=True)
        columns = [column - product / products[0].real * columns[0] for column, product in later]
    R = jnp.stack(table).reshape(k, -1)
    pivots, smallest = diagonal(R).real, tolerances.smallest_square(R.dtype, len(b))
    R /= jnp.sqrt(jnp.where(pivots > smallest, pivots, -1))[:, None]
    return Triangle(R[:, :k], R[:, k:], jnp.sqrt(jnp.stack([sum_rows(abs2(r)) for r in columns])))
