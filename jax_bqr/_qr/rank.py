"""Which columns depend on others, judged against each column's own rounding errors.

The derivative of `qr` and the rank of least squares both rest on this.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    abs2,
    column_norms,
    diagonal,
    nonzero,
    on_diagonal,
    upper_triangle,
)
from jax_bqr._backend import lapack, loops
from jax_bqr._backend.batching import replace_where
from jax_bqr._backend.reductions import any_true, squares
from jax_bqr._operators.operator import Operator
from jax_bqr._operators.program import compiled


class RoundingErrors(NamedTuple):
    scales: Array  # to which each column's errors are proportional
    tolerance: Any  # relative to those
    widening: Any = 1  # the factor in that tolerance that is due to cancellation in B


@compiled(differentiable=False)
def independent_columns(X: Array, B: Operator, R: Array, C: Array | None = None) -> Array:
    """For a square R, whether each column is independent of the independent ones before it.

    C holds the columns' components along an earlier basis.
    """
    norms = column_norms(R if C is None else jnp.concatenate([C, R]))
    if B.is_diagonal:
        return _test_columns(X, B, R, norms)
    # Estimating the cancellation in B takes a product with it, so first try the widest tolerance.
    widest = tolerances.dependence(X.dtype, B.rows.count(X), len(R))
    widest *= tolerances.most_cancellation(X.dtype) ** 2
    clear = squares(lapack.inverse(R / nonzero(norms))) * widest**2 < 1
    return replace_where(~clear, _test_columns, jnp.ones(len(R), bool), X, B, R, norms)


def column_errors(
    X: Array, B: Operator, norms: Array, row_sizes: Array | None = None
) -> RoundingErrors:
    """For columns with these B norms."""
    if B.is_diagonal:
        return RoundingErrors(
            nonzero(norms), tolerances.dependence(X.dtype, B.rows.count(X), X.shape[1])
        )
    row_scales = jnp.sqrt(B.row_sizes(X) if row_sizes is None else row_sizes)
    terms = B.rows.total(abs2(row_scales[:, None] * X / nonzero(norms)).sum(axis=0))
    cancellation = jnp.sqrt(jnp.maximum(terms, 1))
    widening = jnp.minimum(cancellation.max(), tolerances.most_cancellation(X.dtype))
    tolerance = tolerances.dependence(X.dtype, B.rows.count(X), X.shape[1]) * widening
    return RoundingErrors(nonzero(norms * cancellation), tolerance, widening)


def _test_columns(X: Array, B: Operator, R: Array, norms: Array) -> Array:
    """Keep a column if its pivot exceeds the errors of the earlier columns that cancel in it.

    Each verdict depends on the earlier ones alone. So judging all columns again, from the last
    verdicts, settles them: in one round at full rank, and seldom in more than four.
    """
    scales, tolerance, _ = column_errors(X, B, norms)
    R, k = R / scales, len(R)

    def judge(state: Any) -> Any:
        kept, _, rounds = state
        Z = lapack.inverse(jnp.where(kept, R, on_diagonal(R)))
        # Past a dependent column Z may overflow, and infinity times zero would spoil earlier ones.
        Z = jnp.where(jnp.isfinite(Z), Z, 1 / tolerances.eps(R.dtype) ** 2)
        multiples = Z @ upper_triangle(R, 1)
        verdicts = diagonal(R).real > tolerance * jnp.sqrt(1 + squares(multiples, axis=0))
        return verdicts, any_true(verdicts != kept), rounds + 1

    start: Any = np.ones(k, bool), np.True_, np.int32(0)
    independent: Array = loops.repeat_while(lambda s: s[1] & (s[2] < k), judge, start)[0]
    return independent
