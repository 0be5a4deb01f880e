"""Robust covariances, as statsmodels defines them, in coordinates where XᴴΣ⁻¹X = I.

`regression.py` and `screen.py` call it when robust standard errors are asked for.
"""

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
from jax_bqr._covariances.noise import NoiseModel
from jax_bqr._inputs.labels import lack_label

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
    noise: Array  # the rounding errors in the roots of its diagonal


def sandwich(
    estimator: Estimator,
    basis: Array,
    residuals: Array,
    errors: Array,
    noise: NoiseModel,
    clusters: Array | None,
    rank: Array,
    leverage: Array | float = 0,
) -> Sandwich:
    """`basis` is XZ, whose columns are orthonormal in the inner product of Σ⁻¹.

    `errors` are the residuals' rounding errors, and `leverage` is that of any other columns.
    """
    real, rows, both = basis.real.dtype, noise.keep.sum(), jnp.stack([residuals, errors], 1)
    if noise.by_row:
        basis, both = noise.standardize(basis), noise.standardize(both)
        dual = basis
    elif clusters is not None:
        dual, both = noise.solve(basis), noise.solve(both)
    else:
        raise ValueError(
            f'cov_type="{estimator.cov_type}" needs one residual for each row: weights, a dense '
            'covariance, an AR1 or an ARMA. With this noise model pass cov_type="cluster", with '
            "its groups as clusters."
        )
    # A cluster with its own dummy sums to zero, but only once coef's rounding errors are removed.
    weighted = both[:, :1] - dual @ inner(basis, both[:, :1])
    floors = abs2(lax.stop_gradient(basis * both[:, 1:])).sum(axis=0)
    scores, df = basis * weighted.conj(), rows - rank
    correction: Any = 1
    match estimator.cov_type:
        case "HC1":
            correction = rows.astype(real) / df
        case "HC2" | "HC3":
            spare = 1 - leverage - abs2(basis).sum(axis=1, keepdims=True)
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
            labelled = ~lack_label(clusters, noise.keep)
            count = (groups.sizes(noise.keep) > 0).sum().astype(real)
            correction = nan_unless(
                (count > 1) & labelled, count / (count - 1) * (rows - 1).astype(real) / df
            )
            df = count - 1
    floors += tolerances.vanishing_sandwich(real) ** 2
    return Sandwich(correction * inner(scores, scores), df, jnp.sqrt(floors))


def _window_sums(scores: Array, keep: Any, width: int) -> Array:
    """Sums of `width` consecutive kept rows. Their products have Bartlett's weights."""
    if not keeps_all(keep):
        scores = jnp.take_along_axis(scores, jnp.argsort(~keep, stable=True)[:, None], axis=0)
    padding = [(width - 1, width - 1), (0, 0)]
    sums: Array = lax.reduce_window(
        scores, np.zeros((), scores.dtype), lax.add, (width, 1), (1, 1), padding
    )
    return sums
