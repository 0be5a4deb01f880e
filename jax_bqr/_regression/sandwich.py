"""Robust covariances, as statsmodels defines them, in coordinates where XᴴΣ⁻¹X = I."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, nan_unless
from jax_bqr._backend.sums import inner
from jax_bqr._covariances.covariance import keeps_all, on_kept
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.noise import Noise

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Estimator:
    cov_type: str = "nonrobust"
    lags: int | None = None

    def __str__(self) -> str:
        return self.cov_type if self.lags is None else f"{self.cov_type} (lags={self.lags})"


class Sandwich(NamedTuple):
    core: Array
    df: Any


def sandwich(
    estimator: Estimator,
    basis: Array,
    residuals: Array,
    noise: Noise,
    clusters: Array | None,
    rank: Array,
) -> Sandwich:
    """`basis` is XZ, whose columns are orthonormal in the inner product of Σ⁻¹."""
    real, rows = basis.real.dtype, noise.keep.sum()
    if noise.by_row:
        basis, residuals = noise.standardize(basis), noise.standardize(residuals[:, None])
    elif clusters is not None:
        residuals = noise.solve(residuals[:, None])
    else:
        raise ValueError(
            f'cov_type="{estimator.cov_type}" needs one residual for each row: weights, a dense '
            'covariance or an AR1. With this noise model pass cov_type="cluster", with its '
            "groups as clusters."
        )
    scores, df = basis * residuals.conj(), rows - rank
    correction: Any = 1
    match estimator.cov_type:
        case "HC1":
            correction = rows.astype(real) / df
        case "HC2" | "HC3":
            spare = 1 - abs2(basis).sum(axis=1, keepdims=True)
            spare = nan_unless(spare > tolerances.dependence(real, *basis.shape), spare)
            scores /= spare if estimator.cov_type == "HC3" else jnp.sqrt(spare)
        case "HAC":
            assert estimator.lags is not None
            scores = _window_sums(scores, noise.keep, estimator.lags + 1)
            correction = 1 / (estimator.lags + 1)
        case "cluster":
            assert clusters is not None
            groups = Groups.of(clusters, len(basis), "clusters")
            scores = groups.sums(on_kept(noise.keep, scores))
            count = (groups.sizes(noise.keep) > 0).sum().astype(real)
            correction = nan_unless(count > 1, count / (count - 1) * (rows - 1).astype(real) / df)
            df = count - 1
    return Sandwich(correction * inner(scores, scores), df)


def _window_sums(scores: Array, keep: Any, width: int) -> Array:
    """Sums of `width` consecutive kept rows. Their products have Bartlett's weights."""
    if not keeps_all(keep):
        scores = jnp.take_along_axis(scores, jnp.argsort(~keep, stable=True)[:, None], axis=0)
    padding = [(width - 1, width - 1), (0, 0)]
    sums: Array = lax.reduce_window(
        scores, np.zeros((), scores.dtype), lax.add, (width, 1), (1, 1), padding
    )
    return sums
