"""A residual variance for each level of a factor, beside any other family: nlme's `varIdent`.

θ ends in the logarithms of the levels' deviations, over that of the level with the most rows.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._covariances.covariance import Whitening, by_variances, on_kept, sum_of_logs
from jax_bqr._covariances.groups import Groups
from jax_bqr._estimation.family import Family, Strategy

RATIOS = "variance_ratios"
# The curvature that holds the parameter of a level without rows at zero, where it adds nothing.
_PINNING = 100.0


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LevelFamily(Family):
    inner: Family | None
    variances: Array  # as they were given
    levels: Groups
    sizes: Array  # each level's kept rows

    @classmethod
    def of(cls, inner: Family | None, variances: Array, levels: Groups, keep: Any) -> "LevelFamily":
        return cls(inner and inner.among_others(), variances, levels, levels.sizes(keep))

    @property
    def _count(self) -> int:
        return self.levels.slots - 1

    @property
    def strategy(self) -> Strategy:  # type: ignore[override]
        variances = self.inner.strategy.variances if self.inner else ()
        variances += (False,) * self._count * bool(variances)
        return Strategy(by_differences=True, variances=variances, ratios=self._count)

    @property
    def starts(self) -> Array:  # type: ignore[override]
        starts = self.inner.starts if self.inner else np.zeros((1, 0), self.variances.dtype)
        if self.inner and self.inner.strategy.is_grid:  # its middle, and a point on either side
            starts = starts[len(starts) * np.array([2, 3, 1]) // 4]
        return jnp.pad(starts, ((0, 0), (0, self._count)))

    def _split(self, theta: Array) -> tuple[Array, Array, Array]:
        """The inner family's θ, each level's deviation, and the parameters that no level uses."""
        inner, own = jnp.split(theta, [len(theta) - self._count])
        places = jnp.argsort(jnp.argsort(-self.sizes))
        is_spare = np.arange(1, self._count + 1) >= (self.sizes > 0).sum()
        return inner, jnp.exp(jnp.pad(own, (1, 0)))[places], own * is_spare

    def whitening(self, theta: Array, keep: Any, dtype: Any) -> Whitening:
        """With D the deviations, Σ = D·Σ₁·D, where Σ₁ has its random effects' Z divided by D."""
        inner, deviations, spare = self._split(theta)
        D = on_kept(keep, self.levels.spread(deviations), 1)
        if self.inner is None:
            rest = by_variances(self.variances, "variances", keep, dtype)
        else:
            rest = self.inner.with_rows_divided(D).whitening(inner, keep, dtype)
        logdet = rest.logdet + 2 * sum_of_logs(D) + _PINNING * (spare**2).sum()
        return Whitening(lambda V: rest.apply(V / D[:, None]), logdet)

    def estimate(self, theta: Array) -> tuple[Any, Any]:
        inner, deviations, _ = self._split(theta)
        ratios = {RATIOS: jnp.where(self.sizes > 0, deviations**2, jnp.nan)}
        variances = self.variances * self.levels.spread(deviations**2)
        if self.inner is None:
            return ratios, variances
        params, covariance = self.inner.estimate(inner)
        if not isinstance(params, dict):
            params = {"between" if self.inner.strategy.variances else "rho": params}
        return params | ratios, covariance._with_variances(variances)

    def effects(self, theta: Array, residuals: Array, keep: Any) -> Any:
        inner, deviations, _ = self._split(theta)
        D = on_kept(keep, self.levels.spread(deviations), 1)
        return self.inner and self.inner.with_rows_divided(D).effects(inner, residuals / D, keep)

    def on_boundary(self, theta: Array) -> Any:
        return self.inner.on_boundary(self._split(theta)[0]) if self.inner else np.False_
