"""One correlation for all pairs of rows in a group."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import (
    Covariance,
    Whitening,
    as_correlation,
    as_variances,
    on_kept,
    per_row,
    sum_of_logs,
)
from jax_bqr._covariances.factor import Terms
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.nested import Between, Term
from jax_bqr._inputs.checks import Data, as_scalar
from jax_bqr._inputs.labels import as_groups


class CompoundSymmetry(Covariance):
    """Σᵢᵢ = σᵢ², Σᵢⱼ = ρσᵢσⱼ within a group, and zero between groups.

    Args:
        rho: The correlation, in (−1/(m − 1), 1) for groups of up to m rows.
        groups: Labels of shape (n,), in any order.
        variances: σ², a scalar or shape (n,).
    """

    _fields = ("rho", "groups", "variances")
    _invalid_parameter = Cause.RHO
    _takes_further_rows = True

    def __init__(self, rho: ArrayLike, *, groups: Data, variances: Data = 1.0):
        if self._waits_for_table(rho, groups=groups, variances=variances):
            return
        self._note_indexes(groups=groups, variances=variances)
        self.rho = as_correlation(rho)
        self.groups = as_groups(groups)
        self.variances = as_variances(variances, "variances")

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        rho, real = as_scalar(self.rho, "rho"), jnp.finfo(dtype).dtype
        return self._at(rho.astype(real), (1 - rho).astype(real), keep, dtype)

    def _at(self, rho: Array, rest: Array, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        """`rest` is 1 − ρ."""
        variances = per_row(self.variances, "variances", keep, dtype)
        own = on_kept(keep, variances * rest, 1)
        # Divided by its own deviations, this is a random intercept whose variance may be negative.
        ones = Term(on_kept(keep, jnp.ones_like(own)[:, None]), Groups.of(self.groups, keep.size))
        factor = Terms.of([ones]).factor([Between(None, (rho / rest)[None, None])])
        return Whitening(
            lambda V: factor.whiten(V / jnp.sqrt(own)[:, None]), sum_of_logs(own) + factor.logdet
        )
