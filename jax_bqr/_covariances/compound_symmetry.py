"""One correlation for all pairs of rows in a group."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._covariances.covariance import (
    Covariance,
    Whitening,
    as_correlation,
    on_kept,
    per_row,
)
from jax_bqr._covariances.family import Family
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.random_intercept import rank_one_per_group
from jax_bqr._inputs.checks import Data, as_array, as_scalar
from jax_bqr._inputs.labels import as_groups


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
        self.groups = as_groups(groups)
        self.variances = as_array(variances, "variances")

    def _whitening(self, keep: Any, dtype: np.dtype[Any]) -> Whitening:
        variances = per_row(self.variances, "variances", keep, dtype)
        rho = as_scalar(self.rho, "rho")
        rho, rest = rho.astype(variances.dtype), (1 - rho).astype(variances.dtype)
        own = on_kept(keep, variances * rest, 1)
        return rank_one_per_group(
            own, rho / rest, jnp.ones_like(own), Groups.of(self.groups, keep.size), keep
        )

    def _family(self, keep: Any, real: Any) -> Family:
        sizes = Groups.of(self.groups, keep.size).sizes(keep)
        return _Exchangeable(self, jnp.maximum(sizes.max(), 2).astype(real))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Exchangeable(Family):
    """e^θ is the ratio of the two eigenvalues of the largest group's correlation matrix."""

    is_grid: ClassVar[bool] = True
    model: CompoundSymmetry
    size: Array

    @property
    def starts(self) -> Any:  # type: ignore[override]
        return np.linspace(-3, 6, 10, dtype=self.size.dtype)[:, None]

    def at(self, theta: Array) -> Any:
        return self.model._with(rho=jnp.expm1(theta[0]) / (jnp.exp(theta[0]) + self.size - 1))

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        return self.at(theta).rho, self.at(theta)
