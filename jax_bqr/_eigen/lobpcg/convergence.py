"""When the pairs of `lobpcg` have converged, and what its next run of steps must reach.

`iteration.py` asks it between runs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import column_inner, hermitian_part
from jax_bqr._backend import lapack, masks
from jax_bqr._backend.reductions import largest, smallest
from jax_bqr._backend.sums import inner
from jax_bqr._eigen.pencil import Balanced
from jax_bqr._eigen.residuals import check_pairs, is_meaningful


class Tolerance(NamedTuple):
    """What `residuals.excess` must fall to."""

    row_noise: Array
    allowed: Array


class Verdict(NamedTuple):
    X: Array
    values: Array
    residuals: Array
    errors: Array  # first-order bounds on those of the values
    resolution: Array  # the distance within which two values cannot be told apart
    tolerance: Tolerance
    converged: Array
    finished: Array  # the number of leading pairs that more iterations would not help


def first_of(pending: Array) -> Array:
    """The number of the first pending pair, or of pairs if there is none."""
    return smallest(jnp.where(pending, np.arange(len(pending), dtype=np.int32), len(pending)))


def judge(pencil: Balanced, X: Array, others: Array, tol: Array | None) -> Verdict:
    """`others` holds the next Ritz value after those of X, and the last one."""
    AX, BX, (next_value, last_value) = pencil.A(X), pencil.B(X), others
    Z = lapack.cholesky_and_inverse(hermitian_part(inner(X, BX)), avoid_threads=False)[1]
    X, AX, BX = X @ Z, AX @ Z, BX @ Z
    values = column_inner(X, AX)
    # Within a cluster, rounding may have reordered them.
    values = largest(jnp.where(masks.upper(*Z.shape).T, values, -jnp.inf), axis=1)
    residuals, row_noise, lengths, norms, excess, noise, rounding = check_pairs(
        pencil, X, AX, BX, values
    )

    gaps = jnp.abs(next_value - values)
    if tol is None:
        # A constant added to A changes no vector, so it must not loosen the tolerance.
        sizes = jnp.minimum(jnp.abs(values), jnp.abs(last_value - values))
        wanted = tolerances.eigenpair(X.dtype) * sizes
        aim = jnp.clip(tolerances.EIGENVECTOR_ERROR * gaps, wanted / 100, wanted)
    else:
        wanted = aim = tol * jnp.abs(values)

    is_sound = (excess <= wanted + rounding) & is_meaningful(pencil, values, others, noise)
    resolution = rounding + jnp.minimum(excess, 4 * excess**2 / (gaps + rounding))
    tolerance, finished = (
        Tolerance(row_noise, (aim + rounding) * lengths),
        first_of(excess > aim + rounding),
    )
    return Verdict(
        X, values, residuals, norms + rounding, resolution, tolerance, is_sound.all(), finished
    )
