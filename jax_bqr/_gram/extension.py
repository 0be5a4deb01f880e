"""X = VC + QR by rounds of a projection and a Gram pass. V is multiplied by B only in a probe."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._backend.batching import repeat_per_member
from jax_bqr._backend.reductions import squares
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import probe_weights
from jax_bqr._gram.division import divide
from jax_bqr._gram.factor import factor_gram
from jax_bqr._gram.passes import is_proven
from jax_bqr._operators.operator import Operator


class GramExtension(NamedTuple):
    """Only if `proven` is [V Q] B-orthonormal."""

    Q: Array
    R: Array
    C: Array
    proven: Any
    passes_left: Any


def gram_extension(V: Array, X: Array, B: Operator) -> GramExtension:
    m, k = V.shape[1], X.shape[1]
    R, C = np.eye(k, dtype=X.dtype), np.zeros((m, k), X.dtype)
    start = GramExtension(X, R, C, np.False_, np.int32(tolerances.GRAM_PASSES))  # type: ignore[arg-type]
    result = repeat_per_member(lambda s: ~s.proven & (s.passes_left > 0), _one_round, start, V, B)
    return result._replace(proven=result.proven & is_proven(result.Q, B, None))


def _one_round(last: GramExtension, V: Array, B: Operator) -> GramExtension:
    overlap = B.inner(V, B(last.Q))
    Y = last.Q - V @ overlap
    factor = factor_gram(B.inner(B(Y), Y), B.row_count(Y))
    # The pass magnifies what the projection left by as much as it would what that removed.
    proven = factor.final & ~factor.skewed & (squares(overlap @ factor.Z) <= 1)
    Q, passes_left = (
        divide(Y, factor.R, factor.Z, ~factor.final),
        (last.passes_left - 1) * factor.usable,
    )
    return GramExtension(Q, factor.R @ last.R, last.C + overlap @ last.R, proven, passes_left)


def appears_orthonormal(V: Array, B: Operator) -> Array:
    """Whether one probe finds V's columns B-orthonormal or zero."""
    weights = probe_weights(V.shape[1], V.dtype)
    found = B.inner(V, B(V @ weights))
    return ((found == 0) | (jnp.abs(found - weights) <= tolerances.NO_ACCURACY)).all()
