"""Which columns depend on others, judged against each column's own rounding errors.

The derivative of `qr` and the rank of least squares both rest on this.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    column_inner,
    column_norms,
    diagonal,
    nonzero,
    on_diagonal,
    probe_weights,
    upper_triangle,
)
from jax_bqr._backend import lapack, lean, loops
from jax_bqr._backend.batching import replace_where
from jax_bqr._backend.reductions import any_true, largest, squares
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.operator import Operator


class RoundingErrors(NamedTuple):
    """Column j of R is right to `tolerance` times `scales[j]`."""

    scales: Array  # the columns' norms, or more where B magnifies their errors
    tolerance: Any
    widening: Any = 1  # about the factor by which ‖x‖_B cancels, for the worst column


@compiled(differentiable=False)
def independent_columns(X: Array, B: Operator, Q: Array, R: Array) -> Array:
    """Whether each column of X is independent of the independent ones before it.

    X = QR, where R ends in a square triangle. Any rows above that go with an earlier basis in Q.
    """
    k = X.shape[1]
    if B.is_diagonal:
        return _test_columns(R[-k:], errors_of_norms(X, B, column_norms(R)))

    def test(X: Array, B: Operator, Q: Array, R: Array) -> Array:
        return _test_columns(R[-k:], column_errors(X, B, Q, R))

    # Measuring the errors takes products with B, so first try the largest that they can be.
    clear = _stands_clear(R[-k:], column_norms(R), tolerances.most_column_error(X.dtype))
    return replace_where(~clear, test, jnp.ones(k, bool), X, B, Q, R)


def errors_of_norms(X: Array, B: Operator, norms: Array) -> RoundingErrors:
    """Where nothing cancels in the columns' B norms, as with weights."""
    return RoundingErrors(
        nonzero(norms), tolerances.dependence(X.dtype, B.rows.count(X), X.shape[1])
    )


def column_errors(X: Array, B: Operator, Q: Array, R: Array) -> RoundingErrors:
    """For X = QR, with any B.

    An ill-conditioned B can make a smooth column small, but not its rounding errors. So a sample of
    those, and the residual of the factorization, are measured in the B norm. The errors in B's own
    products need no place here: they change R by a factor near the identity, which keeps its rank.
    """
    norms, k = column_norms(R), X.shape[1]
    plain = errors_of_norms(X, B, norms)
    if B.is_diagonal:
        return plain
    entry_error = tolerances.ENTRY_ERROR * tolerances.eps(X.dtype)

    def sample(exact: Array, factored: Array, sizes: Array) -> Any:
        rounding = entry_error * sizes * B.rows.scrambled(X, 1, stream=11)
        return (tolerances.RESIDUAL_MARGIN * (exact - factored) + rounding) / plain.tolerance

    def of_each_column(_: Array) -> Array:
        samples = sample(X / plain.scales, Q @ (R / plain.scales), X / plain.scales)
        return jnp.abs(B.rows.total(column_inner(samples, B(samples))))

    # One vector, the sum of all the samples, usually shows that no column is in doubt.
    weights = (probe_weights(k, X.dtype) / plain.scales)[:, None]
    sizes = jnp.sqrt(squares(X / plain.scales, axis=1))[:, None]
    of_all = B.rough_square(sample(X @ weights, Q @ (R @ weights), sizes)[:, 0])
    excess = jnp.broadcast_to(of_all / k, (k,))
    in_doubt: Any = np.True_
    if len(R) >= k:
        widest = tolerances.SAMPLE_MARGIN * plain.tolerance * jnp.sqrt(1 + of_all)
        in_doubt = ~_stands_clear(R[-k:], norms, widest)
    if lean.is_lean():
        excess = lean.give_up_where(in_doubt, excess)
    else:
        excess = loops.update_if(in_doubt, of_each_column, excess)
    widening = jnp.maximum(jnp.sqrt(excess.max()) * plain.tolerance / entry_error, 1)
    return RoundingErrors(plain.scales * jnp.sqrt(1 + excess), plain.tolerance, widening)


def _stands_clear(R: Array, norms: Array, error: Any) -> Any:
    """Whether no relative change of this size in the columns can make one of them dependent."""
    return largest(squares(lapack.inverse(R / nonzero(norms)), axis=0)) * error**2 < 1


def _test_columns(R: Array, errors: RoundingErrors) -> Array:
    """Keep a column if its pivot exceeds the errors of the earlier columns that cancel in it.

    Each verdict depends on the earlier ones alone. So judging all columns again, from the last
    verdicts, settles them: in one round at full rank, and seldom in more than four.
    """
    scales, tolerance, _ = errors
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
