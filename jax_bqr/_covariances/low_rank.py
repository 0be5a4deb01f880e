"""A diagonal plus a matrix of low rank."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra.arrays import diagonal
from jax_bqr._algebra.triangular import euclidean_qr
from jax_bqr._backend.sums import inner
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import (
    Covariance,
    Whitening,
    on_kept,
    per_row,
    sum_of_logs,
)
from jax_bqr._inputs.checks import Data, as_array


class DiagonalPlusLowRank(Covariance):
    """Σ = diag(diagonal) + factor · factorᴴ.

    Args:
        diagonal: Positive; a scalar or shape (n,).
        factor: Shape (n, r), of any rank.
    """

    _fields = ("diagonal", "factor")
    _variances_name, _invalid_parameter = "diagonal", Cause.FACTOR

    def __init__(self, diagonal: Data, factor: Data):
        self._note_indexes(diagonal=diagonal, factor=factor)
        self.diagonal = as_array(diagonal, "diagonal")
        self.factor = as_array(factor, "factor")

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        n = keep.size
        if self.factor.shape[:-1] != (n,):
            raise ValueError(f"factor must have shape ({n}, r); got {self.factor.shape}.")
        variances = per_row(self.diagonal, "diagonal", keep, dtype)
        deviations = jnp.sqrt(variances)[:, None]
        loadings = on_kept(keep, self.factor).astype(dtype) / deviations
        r = loadings.shape[1]

        # vᴴ(I + AAᴴ)⁻¹v is the squared residual of fitting [v; 0] by [A; I].
        Q, R = euclidean_qr(jnp.concatenate([loadings, jnp.eye(r, dtype=dtype)]))

        def apply(V: Array) -> Array:
            V = jnp.pad(V / deviations, ((0, r), (0, 0)))
            return V - Q @ inner(Q, V)

        return Whitening(apply, sum_of_logs(variances) + 2 * sum_of_logs(jnp.abs(diagonal(R))))
