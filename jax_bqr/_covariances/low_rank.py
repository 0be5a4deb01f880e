"""Covariances that are diagonal plus low rank, overall or within groups."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._algebra.arrays import diagonal, nan_unless
from jax_bqr._algebra.triangular import euclidean_qr
from jax_bqr._backend import sharding
from jax_bqr._backend.sums import inner
from jax_bqr._covariances.covariance import (
    Covariance,
    Whitening,
    as_correlation,
    on_kept,
    per_row,
    sum_of_logs,
)
from jax_bqr._covariances.groups import Groups
from jax_bqr._inputs.checks import Data, as_array, as_scalar
from jax_bqr._inputs.labels import as_labels


class DiagonalPlusLowRank(Covariance):
    """Σ = diag(diagonal) + factor · factorᴴ.

    Args:
        diagonal: Positive; a scalar or shape (n,).
        factor: Shape (n, r), of any rank.
    """

    _fields = ("diagonal", "factor")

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
        Q, R = euclidean_qr(sharding.concatenate([loadings, jnp.eye(r, dtype=dtype)]))

        def apply(V: Array) -> Array:
            V = jnp.pad(V / deviations, ((0, r), (0, 0)))
            return V - Q @ inner(Q, V)

        return Whitening(apply, sum_of_logs(variances) + 2 * sum_of_logs(jnp.abs(diagonal(R))))


class RandomIntercept(Covariance):
    """Σ = diag(variances), plus `between` for every pair of rows in the same group.

    Args:
        between: The variance of the groups' intercepts, a scalar.
        groups: Labels of shape (n,), in any order.
        variances: The residual variances; a scalar or shape (n,).
    """

    _fields = ("between", "groups", "variances")

    def __init__(self, between: ArrayLike, *, groups: Data, variances: Data = 1.0):
        self._note_indexes(groups=groups, variances=variances)
        self.between = as_array(between, "between")
        self.groups = as_labels(groups)
        self.variances = as_array(variances, "variances")

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        variances = per_row(self.variances, "variances", keep, dtype)
        between = as_scalar(self.between, "between").astype(variances.dtype)
        return _rank_one_per_group(variances, between, 1 / jnp.sqrt(variances), self.groups, keep)


class CompoundSymmetry(Covariance):
    """Σᵢᵢ = σᵢ², Σᵢⱼ = ρσᵢσⱼ within a group, and zero between groups.

    Args:
        rho: The correlation, in (−1/(m − 1), 1) for groups of up to m rows.
        groups: Labels of shape (n,), in any order.
        variances: σ², a scalar or shape (n,).
    """

    _fields = ("rho", "groups", "variances")

    def __init__(self, rho: ArrayLike, *, groups: Data, variances: Data = 1.0):
        self._note_indexes(groups=groups, variances=variances)
        self.rho = as_correlation(rho)
        self.groups = as_labels(groups)
        self.variances = as_array(variances, "variances")

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        variances = per_row(self.variances, "variances", keep, dtype)
        rho = as_scalar(self.rho, "rho")
        rho, rest = rho.astype(variances.dtype), (1 - rho).astype(variances.dtype)
        own = on_kept(keep, variances * rest, 1)
        return _rank_one_per_group(own, rho / rest, jnp.ones_like(own), self.groups, keep)


def _rank_one_per_group(
    variances: Array, strength: Array, direction: Array, labels: Array, keep: Any
) -> Whitening:
    """Whiten D^½ (I + strength · aaᵀ) D^½ in each group, with a the `direction`."""
    groups = Groups.of(labels, keep.size)
    direction = on_kept(keep, direction)
    stretch = 1 + strength * groups.sums(direction**2)
    root = jnp.sqrt(stretch)
    shrinkage = groups.spread(strength / (root * (1 + root))) * direction

    def apply(V: Array) -> Array:
        V = V / jnp.sqrt(variances)[:, None]
        return V - shrinkage[:, None] * groups.spread(groups.sums(direction[:, None] * V))

    nonsingular = (stretch > 4 * jnp.finfo(stretch.dtype).eps).all()
    return Whitening(apply, nan_unless(nonsingular, sum_of_logs(variances) + sum_of_logs(stretch)))
