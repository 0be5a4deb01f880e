"""Degrees of freedom that allow for the errors in an estimated covariance, as in lmerTest.

A contrast of variance v has 2 / var(log v) of them, with that variance by the delta method.

`covariance_fit.py` and `result.py` call it.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import array_namespace, on_diagonal
from jax_bqr._backend import lapack


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """Of the covariance of coef, FFᵀ. An error of one along axis j adds F·changes[..., j]·Fᵀ."""

    changes: Array  # (k, k, p)
    of_scale: Array  # the variance of the scale's logarithm, at a fixed covariance

    @classmethod
    def of(cls, sensitivity: Any, inverse: Array, of_scale: Array) -> "Uncertainty":
        """From the slopes of the triangle R, whose `inverse` is given, and of log(scale)."""
        dR, d_log_scale = sensitivity
        relative = (dR[:, :, None] * inverse.real[:, :, None]).sum(axis=1)
        return cls(on_diagonal(inverse)[..., None] * d_log_scale - 2 * relative, of_scale)

    def of_each(self, loadings: Any) -> Any:
        """For contrasts C, one in each row of CF. It takes a batch, and NumPy arrays too."""
        unit = loadings / abs(loadings).max(axis=-1, keepdims=True, initial=0)
        xp = array_namespace(unit, self.changes)
        changes = xp.einsum("...qi,...ijp,...qj->...qp", unit, self.changes, unit)
        relative = (changes**2).sum(axis=-1) / (unit**2).sum(axis=-1) ** 2
        return 2 / (self.of_scale[..., None] + relative)

    def of_all(self, loadings: Array) -> Array:
        """For an F test of all the contrasts."""
        _, values, directions = lapack.svd(jnp.nan_to_num(loadings))
        counts = values > tolerances.dependence(values.dtype, *loadings.shape) * values[0]
        return pooled(self.of_each(directions), counts)  # type: ignore[no-any-return]


def pooled(each: Any, counts: Any) -> Any:
    """Those of F, which match its mean, from the principal contrasts' (Fai and Cornelius)."""
    xp = array_namespace(each)
    lowest = each.min(axis=-1, where=counts, initial=xp.inf)
    highest = each.max(axis=-1, where=counts, initial=0)
    count = counts.sum(axis=-1).astype(each.dtype)
    matched = 2 + 2 * count / (2 / (each - 2)).sum(axis=-1, where=counts)
    return xp.where(lowest > 2, matched, xp.where(highest - lowest < 1e-3, lowest, 2))
