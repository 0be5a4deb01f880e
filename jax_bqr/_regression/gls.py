"""`gls`: generalized least squares."""

import jax
import numpy as np
from jax.typing import ArrayLike

from jax_bqr._backend.precision import full_precision
from jax_bqr._covariances import noise
from jax_bqr._covariances.covariance import Covariance
from jax_bqr._inputs.checks import Data
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.forms import OperatorLike
from jax_bqr._regression.model import Model, as_model, with_names
from jax_bqr._regression.padding import Padding
from jax_bqr._regression.regression import regress
from jax_bqr._regression.result import GLSResult


@full_precision
def gls(
    X: Data,
    y: Data,
    *,
    weights: Data | None = None,
    covariance: Covariance | Data | None = None,
    precision: OperatorLike = None,
    mask: Data | None = None,
    precision_logdet: ArrayLike | None = None,
    scale: Data | None = None,
    cov_type: str = "nonrobust",
    clusters: Data | None = None,
    lags: int | None = None,
) -> GLSResult:
    """Fit y = X·coef + e, where cov(e) = scale · Σ.

    Give Σ by at most one of `weights`, `covariance` and `precision`. With none, Σ = I.

    Args:
        X: Shape (..., n, k), of any rank. No intercept is added.
        y: Shape (..., n).
        weights: Shape (..., n), the inverse variances. A zero drops its row.
        covariance: Σ as variances (n,), a matrix (..., n, n), or a structured covariance such as
            `AR1`, `RandomEffects` or `Kinship`.
        precision: Σ⁻¹, in any form that `qr` accepts for B.
        mask: Shape (..., n), True on the rows to keep. The fit is that with the other rows
            deleted, and they may hold NaN.
        precision_logdet: log det Σ⁻¹. Without it, a `precision` that is sparse or a function
            gives NaN likelihoods.
        scale: Shape (...). The scale, if it is known. Tests are then normal.
        cov_type: `"nonrobust"`, `"HC0"` to `"HC3"`, `"cluster"` or `"HAC"`, as in statsmodels.
        clusters: For `"cluster"`: labels of shape (..., n).
        lags: For `"HAC"`: the last lag that has weight, counted in kept rows.

    Returns:
        A `GLSResult`, with `coef` and `stderr` of shape (..., k).

    Failure modes:
        NaN in a kept row, or an invalid Σ, makes that fit of a batch NaN, and its `summary()` names
        the argument. Tests are NaN for an aliased column and for an exact fit. `mask` raises
        `ValueError` beside a `precision` that is sparse or a function, or has a `precision_logdet`.

    Examples:
        >>> X, y = np.c_[np.ones(4), np.arange(4)], np.array([1.0, 3.0, np.nan, 8.0])
        >>> fit = bqr.gls(X, y, mask=np.isfinite(y))
        >>> print(fit.coef, fit.stderr)
        [0.857 2.357] [0.226 0.124]
    """
    model = as_model(
        X,
        y,
        weights=weights,
        covariance=covariance,
        precision=precision,
        mask=mask,
        precision_logdet=precision_logdet,
        scale=scale,
        cov_type=cov_type,
        clusters=clusters,
        lags=lags,
    )
    fit = _batched_gls(model)
    if precision_logdet is None and not noise.has_determinant(model.B):
        with jax.debug_nans(False):  # the data is clean, and these are NaN by design
            fit = fit._replace(loglik=fit.loglik * np.nan, reml_loglik=fit.reml_loglik * np.nan)
    return with_names(fit, X)


@full_precision
def padded_gls(X: Data, y: Data, weights: Data | None, mask: Data | None) -> GLSResult:
    """`gls`, by a program that it shares with fits of nearly its sizes."""
    model = as_model(X, y, weights=weights, mask=mask)
    padding = Padding.of(model.data, None)
    model = model._replace(data=padding.observations(), weights=padding.per_row(model.weights, 1))
    return with_names(padding.undone(_batched_gls(model)), X)


@compiled(lean=lambda fit: fit.coef)
def _batched_gls(model: Model) -> GLSResult:
    return model.for_each_member(regress)
