"""Cholesky for stacks of tiny matrices, in elementwise operations that JAX can differentiate.

The likelihoods in `_estimation/` and the random effects in `_covariances/` call it. For one
matrix of 100 columns it would take ten times as long as the loop in `_backend/lapack.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra.indexing import get
from jax_bqr._backend import loops, masks, sharding


class Cholesky(NamedTuple):
    R: Array  # upper triangular, with RᴴR = G
    solved: Array  # R⁻ᴴF
    pivots: Array  # (k, ...): the squares of R's diagonal


def tiny_cholesky(
    G: Array,
    F: Array,
    *,
    adjust: Callable[[Array, Array], Array] | None = None,
    unroll: bool = False,
) -> Cholesky:
    """For G (..., k, k) and F (..., k, m). `adjust(pivot, i)` gives the pivot to use in row i."""
    k = G.shape[-1]
    position = np.arange(k, dtype=np.int32)

    def step(rest: tuple[Array, Array], i: Any) -> Any:
        row, solved = (get(part, i, -2) for part in rest)
        pivot = get(row, i, -1).real
        if adjust is not None:
            pivot = adjust(pivot, i)
            row = jnp.where(position == i, pivot[..., None], row)
        row, solved = (part * lax.rsqrt(pivot)[..., None] for part in (row, solved))
        column = row.conj()[..., None]
        rest = rest[0] - column * row[..., None, :], rest[1] - column * solved[..., None, :]
        return rest, (row, solved, pivot)

    if unroll:
        rest, found = (G, F), []
        for i in range(k):
            rest, row = step(rest, i)
            found.append(row)
        R, solved, pivots = map(sharding.stack, zip(*found, strict=True))
    else:
        R, solved, pivots = loops.scan(step, (G, F), position)[1]
    R, solved = jnp.moveaxis(R, 0, -2), jnp.moveaxis(solved, 0, -2)
    return Cholesky(jnp.where(masks.upper(k, k), R, 0), solved, pivots)
