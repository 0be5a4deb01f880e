"""`fit_covariance`: a covariance's parameters by REML or maximum likelihood."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra.arrays import nan_unless, nonzero, scrambled
from jax_bqr._backend import sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._covariances import noise
from jax_bqr._covariances.covariance import Covariance, on_kept, per_row
from jax_bqr._covariances.family import Columns, Family
from jax_bqr._estimation.likelihood import Counts, Whitened, maximize
from jax_bqr._estimation.result import CovarianceFit
from jax_bqr._estimation.satterthwaite import Uncertainty
from jax_bqr._estimation.user_family import UserFamily, trace_family
from jax_bqr._inputs.checks import Data, working_dtype
from jax_bqr._least_squares.derivative import solve
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._least_squares.refinement import exact_residual
from jax_bqr._operators.operator import Identity
from jax_bqr._operators.program import compiled
from jax_bqr._regression.model import as_observations, as_scale, with_names
from jax_bqr._regression.regression import (
    Observations,
    describe,
    is_exact,
    rounding_errors,
    row_batch,
)
from jax_bqr._regression.sandwich import Estimator

# A likelihood that levels off this many long steps away has reached a limit, such as ρ = 1.
_FAR = 3.0


@full_precision
def fit_covariance(
    X: Data,
    y: Data,
    covariance: Covariance | Callable[[Any], Covariance | Data],
    start: Any = None,
    *,
    method: Literal["reml", "ml"] = "reml",
    mask: Data | None = None,
    scale: Data | None = None,
) -> CovarianceFit:
    """Estimate the parameters of Σ in `gls`'s model. Variances are relative to the scale.

    Args:
        X: Shape (..., n, k), of any rank.
        y: Shape (..., n).
        covariance: A structured covariance, whose `rho`, `between`, or `ar` and `ma` are
            estimated. Or a JAX function from parameters to any covariance that `gls` takes.
        start: For a function: its parameters' start, any pytree of real numbers.
        method: `"reml"` or `"ml"`.
        mask: As in `gls`.
        scale: Shape (...). The scale, if it is known. By default it is estimated too.

    Returns:
        A `CovarianceFit`. Check its `converged`. Bad values give NaN in their batch member.
    """
    if method not in ("reml", "ml"):
        raise ValueError(f'method must be "reml" or "ml"; got {method!r}.')
    is_structured = isinstance(covariance, Covariance)
    if not is_structured and not callable(covariance):
        raise TypeError(
            "covariance must be a structured covariance such as AR1(0.0), or a function from "
            f"parameters to a covariance; got {type(covariance).__name__}."
        )
    if is_structured != (start is None):
        raise ValueError(
            "Pass start if covariance is a function, and only then: a structured covariance "
            "starts from its own rho or between."
        )
    data = as_observations(X, y, mask, covariance)
    dtype = working_dtype(data.X.dtype, data.y.dtype)
    model: Covariance | UserFamily
    if isinstance(covariance, Covariance):
        model, dtype = covariance._as_argument(for_fit=True), covariance._dtype(dtype)
    else:
        model, dtype = trace_family(covariance, start, data.X.shape[-2], dtype, X=X)
    result = _batched_fit(data.astype(dtype), model, as_scale(scale), method == "reml")
    if isinstance(covariance, Covariance):
        result = dataclasses.replace(result, covariance=covariance._as_result(result.covariance))
    return dataclasses.replace(result, fit=with_names(result.fit, X))


@compiled(3)
def _batched_fit(
    data: Observations, model: Covariance | UserFamily, scale: Array | None, restricted: bool
) -> CovarianceFit:
    real = data.y.real.dtype

    def single(scale: Array | None, *parts: Any) -> CovarianceFit:
        one, given = sharding.gathered((Observations(*parts), model))
        scale = None if scale is None else scale.astype(real)
        if isinstance(given, UserFamily):
            return _fit(one, given, None, scale, restricted)
        return _fit(one, given._family(one.keep, real), given._variances(), scale, restricted)

    own_mask = bool(row_batch(data.mask))
    workspace = model._workspace(own_mask) if isinstance(model, Covariance) else 0
    shapes = [getattr(scale, "shape", ()), *data.batch_shapes]
    return over_leading_axes(single, shapes, scale, *data, workspace=workspace)


def _fit(
    data: Observations,
    family: Family,
    variances: Array | None,
    scale: Array | None,
    restricted: bool,
) -> CovarianceFit:
    """A first fit, without the correlations, fixes the rank and takes out y's large mean."""
    keep, real, n = data.keep, data.y.real.dtype, len(data.y)
    X, y = on_kept(keep, data.X), on_kept(keep, data.y)[:, None]
    plain = noise.from_precision(Identity(), Observations(X, y, None, None).keep, None, y)
    if variances is not None and variances.ndim:
        plain = noise.from_weights(
            1 / per_row(lax.stop_gradient(variances), "variances", keep, real), plain.keep
        )
    first = solve(lax.stop_gradient(y), Design(X, plain.B, None))
    x, (norm,), Z, _, dependent, volume = lax.stop_gradient(first)

    rows, rank, unit = keep.sum().astype(real), (~dependent).sum().astype(real), norm / n**0.5
    residual = exact_residual(y, X, x)[:, 0] / nonzero(unit)
    exact = is_exact(rounding_errors(X, x[:, 0]), norm, plain) & (scale is None)
    # An exact fit tells nothing of Σ, but keeps its coefficients.
    residual = jnp.where(
        exact & ~jnp.isnan(norm), on_kept(keep, scrambled(y, 1, stream=9)[:, 0]), residual
    )
    residual = nan_unless(rows > rank, residual)
    columns = Columns(-exact_residual(jnp.zeros_like(X), X, Z), residual, dependent, data.mask)
    counts = Counts(rows - restricted * rank, None if scale is None else unit**2 / scale)
    end, triangle, logdet = maximize(restricted, Whitened(columns, family), counts)

    second = triangle.at_full_rank()
    basic = BasicSolution(
        x=x + Z @ (second.x * unit),
        residual_norms=second.residual_norms * unit,
        Z=Z @ second.Z,
        null=first.null,
        dependent=dependent,
        log_volume=volume + second.log_volume,
    )
    errors = noise.from_covariance(family.at(end.theta), keep, X.dtype)
    errors = errors._replace(logdet=logdet, valid=jnp.isfinite(logdet))
    fit = describe(data, errors, basic, scale, Estimator(), exact=exact)
    weighted = errors.solve((residual[:, None] - columns.X @ second.x) * unit)[:, 0]
    effects = family.effects(end.theta, weighted, keep)

    converged = end.converged & jnp.isfinite(fit.loglik) & ~exact
    at_limit = jnp.abs(end.slack @ family.displacement(end.theta)) > _FAR
    params, covariance = family.estimate(nan_unless(~exact, end.theta))
    of_scale = 2 / counts.rows * (scale is None)
    return CovarianceFit(
        fit,
        covariance,
        params,
        converged,
        end.iterations,
        effects,
        identified=converged & (at_limit | ~end.flat),
        singular=converged & (at_limit | family.on_boundary(end.theta)),
        _uncertainty=Uncertainty.of(end.sensitivity, lax.stop_gradient(second.Z), of_scale),
    )
