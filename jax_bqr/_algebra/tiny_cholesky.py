"""Cholesky for the few random effects of a group, unrolled so that JAX can differentiate it.

`_covariances/nested.py` and `crossed.py` call it. They must change pivots, which LAPACK cannot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Cholesky(NamedTuple):
    R: Array  # upper triangular, with RᵀR = G
    solved: Array  # R⁻ᵀF
    pivots: list[Array]  # the squares of R's diagonal


def tiny_cholesky(G: Array, F: Array, adjust: Callable[[Array, int], Array]) -> Cholesky:
    """For a real G (..., k, k) and F (..., k, m). Row j uses the pivot `adjust(pivot, j)`."""
    k, rest, rows, pivots = G.shape[-1], jnp.concatenate([G, F], axis=-1), [], []
    position = np.arange(rest.shape[-1])
    for j in range(k):
        pivots.append(adjust(rest[..., 0, j], j))
        pivot = pivots[-1][..., None, None]
        row = jnp.where(position > j, rest[..., :1, :], pivot * (position == j))
        rows.append(row * lax.rsqrt(pivot))
        rest = rest[..., 1:, :] - rows[-1][..., j + 1 : k].mT * rows[-1]
    done = jnp.concatenate(rows, axis=-2)
    return Cholesky(done[..., :k], done[..., k:], pivots)
