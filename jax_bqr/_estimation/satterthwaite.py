"""Degrees of freedom that allow for the errors in an estimated covariance, as in lmerTest.

A contrast of variance v has 2 / var(log v) of them, with that variance by the delta method.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import column_norms, on_diagonal
from jax_bqr._backend import lapack
from jax_bqr._regression.inference import Combinations, Sampling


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

    def _df(self, loadings: Array) -> Array:
        unit = loadings / column_norms(loadings.T)[:, None]
        changes = jnp.einsum("qi,ijp,qj->qp", unit, self.changes, unit)
        return 2 / (self.of_scale + (changes**2).sum(axis=1))


def of_each_row(sampling: Sampling, C: Combinations, uncertainty: Uncertainty) -> Array:
    return uncertainty._df(C.rows @ sampling.factor)


def of_all_rows(sampling: Sampling, C: Combinations, uncertainty: Uncertainty) -> Array:
    """For F: those of the principal contrasts, pooled to match its mean (Fai and Cornelius)."""
    loadings = C.rows @ sampling.factor
    _, values, directions = lapack.svd(jnp.nan_to_num(loadings))
    counts = values > tolerances.dependence(values.dtype, *loadings.shape) * values[0]
    each, count = uncertainty._df(directions), counts.sum().astype(values.dtype)
    lowest, highest = each.min(where=counts, initial=jnp.inf), each.max(where=counts, initial=0)
    pooled = 2 + 2 * count / (2 / (each - 2)).sum(where=counts)
    return jnp.where(lowest > 2, pooled, jnp.where(highest - lowest < 1e-3, lowest, 2))
