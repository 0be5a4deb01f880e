"""One unpivoted sweep of modified Gram–Schmidt on [A b], for the members of a large batch.

Its cost does not depend on the condition of A, and its solution is backward stable. It leaves
dependent columns and extreme scales to `elimination`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._backend import lapack, loops, sharding
from jax_bqr._backend.sums import sum_rows
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import abs2, diagonal, upper_triangle
from jax_bqr._householder import rows
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._least_squares.refinement import is_sensitive
from jax_bqr._operators.operator import Identity

# Up to this many columns, one array for each is twice as fast as a loop, and no slower to compile.
_MOST_UNROLLED = 9


def sweep(b: Array, design: Design) -> tuple[BasicSolution, Array]:
    """The solution for a diagonal B, and whether it can be trusted."""
    A, roots = design.A, design.root_weights()
    n, k = A.shape

    def whitened(V: Array) -> Array:
        return jnp.where(roots == 0, 0, roots * V)

    if k + b.shape[1] <= _MOST_UNROLLED:
        products, squares = _unrolled([whitened(v) for v in (*A.T, *b.T)], k)
    else:
        products, squares = _looped(whitened(sharding.concatenate([A.T, b.T])), k)
    pivots = diagonal(products).real
    R = products / jnp.sqrt(pivots)[:, None]
    Z, sizes = lapack.inverse(R[:, :k]), abs2(R[:, :k]).sum(axis=0)
    x = (Z[:, :, None] * R[:, k:]).sum(axis=1)
    dependent = jnp.zeros(k, bool)
    solution = BasicSolution(
        x, jnp.sqrt(squares), Z, jnp.zeros_like(Z), dependent, jnp.log(pivots).sum() / 2
    )

    tolerance = tolerances.dependence(A.dtype, n, k) if design.rcond is None else design.rcond
    full_rank = (sizes[:, None] * abs2(Z)).sum() * tolerance**2 < 1
    smallest = tolerances.smallest_square(A.dtype, n)
    in_range = (pivots > smallest).all() & ((squares > smallest) & (squares < jnp.inf)).all()
    return solution, full_rank & in_range & ~is_sensitive(solution, jnp.sqrt(sizes), n)


def _unrolled(columns: list[Array], k: int) -> tuple[Array, Array]:
    """Each pivot's products with itself and the later columns, and the residuals' squares."""
    table = []
    for i in range(k):
        products = [sum_rows(columns[0].conj() * column) for column in columns]
        table += [jnp.zeros_like(products[0])] * i + products
        later = zip(columns[1:], products[1:], strict=True)
        columns = [column - product / products[0].real * columns[0] for column, product in later]
    return sharding.stack(table).reshape(k, -1), jnp.stack([sum_rows(abs2(r)) for r in columns])


def _looped(columns: Array, k: int) -> tuple[Array, Array]:
    def step(columns: Array, i: Array) -> tuple[Array, Array]:
        column = rows.vector(columns, i)
        products = rows.coefficients(columns, column, Identity()).conj()
        return columns - (products / rows.get(products, i).real)[:, None] * column, products

    columns, products = loops.scan(step, columns, np.arange(k, dtype=np.int32))
    return upper_triangle(products), sum_rows(abs2(columns[k:]), axis=1)
