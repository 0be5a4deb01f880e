"""A random intercept for each group."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jax_bqr._algebra.arrays import nan_unless, nonzero
from jax_bqr._backend import sharding
from jax_bqr._covariances.covariance import (
    Covariance,
    Whitening,
    by_variances,
    on_kept,
    per_row,
    sum_of_logs,
)
from jax_bqr._covariances.family import Columns, Family
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.spectral import OneComponent, Spectral
from jax_bqr._covariances.terms import Term
from jax_bqr._inputs.checks import Data, as_array, as_scalar
from jax_bqr._inputs.labels import MISSING, as_groups, counted, lack_label
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.projection import sweep_then_project
from jax_bqr._operators.operator import Identity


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
        self.groups = as_groups(groups)
        self.variances = as_array(variances, "variances")

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        variances = per_row(self.variances, "variances", keep, dtype)
        between = as_scalar(self.between, "between").astype(variances.dtype)
        groups = self._term(keep, variances.dtype).groups
        return rank_one_per_group(variances, between, 1 / jnp.sqrt(variances), groups, keep)

    def _variances(self) -> Array:
        return self.variances

    def _as_argument(self, for_fit: bool = False) -> Self:
        """A search repays compiling for the number of groups."""
        groups, count = counted(self.groups) if for_fit else (self.groups, None)
        return self._with(groups=groups, _static=count) if count else self

    def _as_result(self, estimate: Self) -> Self:
        groups = jnp.broadcast_to(self.groups, estimate.groups.shape)
        return super()._as_result(estimate)._with(groups=groups, _static=self._static)

    def _term(self, keep: Any, real: Any) -> Term:
        groups = Groups.of(self.groups, keep.size, count=self._static)
        return Term(on_kept(keep, jnp.ones((keep.size, 1), real)), groups)

    def _effects(self, weighted: Array, keep: Any) -> Array:
        groups = self._term(keep, weighted.dtype).groups
        between = self.between.astype(weighted.dtype)
        return groups.spread(between * groups.sums(weighted)) * (self.groups != MISSING)

    def _family(self, keep: Any, real: Any) -> Family:
        as_scalar(self.between, "between")
        variances = per_row(lax.stop_gradient(self.variances), "variances", keep, real)
        count = (self._term(keep, real).groups.sizes(keep) > 0).sum().astype(real)
        return _Intercepts(self, on_kept(keep, 1 / variances).sum() / count)


def rank_one_per_group(
    variances: Array, strength: Array, direction: Array, groups: Groups, keep: Any
) -> Whitening:
    """Whiten D^½ (I + strength · aaᵀ) D^½ in each group, with a the `direction`."""
    direction = on_kept(keep, direction)
    stretch = 1 + strength * groups.sums(direction**2)
    root = jnp.sqrt(stretch)
    shrinkage = groups.spread(strength / (root * (1 + root))) * direction

    def apply(V: Array) -> Array:
        V = V / jnp.sqrt(variances)[:, None]
        return V - shrinkage[:, None] * groups.spread(groups.sums(direction[:, None] * V))

    nonsingular = (stretch > 4 * jnp.finfo(stretch.dtype).eps).all()
    return Whitening(apply, nan_unless(nonsingular, sum_of_logs(variances) + sum_of_logs(stretch)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Intercepts(OneComponent):
    model: RandomIntercept

    def reduce(self, columns: Columns) -> Spectral:
        """The rows are the groups' means, and the triangle of the deviations from them."""
        keep, real = columns.keep, self.size.dtype
        within = by_variances(self.model.variances, "variances", keep, real)
        ones, groups = self.model._term(keep, real)
        direction = within.apply(ones)
        sizes = groups.sums(direction**2)
        direction *= groups.spread(lax.rsqrt(nonzero(sizes)))
        X, y = within.apply(columns.X), within.apply(columns.y[:, None])
        means = [groups.sums(direction * V) for V in (X, y)]
        X, y = (V - direction * groups.spread(mean) for V, mean in zip((X, y), means, strict=True))
        R, along, rest = sweep_then_project(y, Design(X, Identity(), None))
        X = sharding.concatenate([means[0], jnp.pad(R, ((0, 1), (0, 0)))])
        y = sharding.concatenate([means[1][:, 0], along[:, 0], rest])
        d = jnp.pad(sizes[:, 0] / self.size, (0, len(R) + 1))
        logdet = nan_unless(~lack_label(self.model.groups, keep), within.logdet)
        return Spectral.of(X, y, d, logdet, columns.dependent)
