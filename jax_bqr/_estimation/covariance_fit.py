"""`fit_covariance`: a covariance's parameters by REML or maximum likelihood."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra.arrays import nan_unless, nonzero, scrambled
from jax_bqr._algebra.faults import first_fault
from jax_bqr._backend import route
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._covariances import noise
from jax_bqr._covariances.arma import ARMA
from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.compound_symmetry import CompoundSymmetry
from jax_bqr._covariances.covariance import Covariance, Slots, on_kept, per_row
from jax_bqr._covariances.gaps import WithGaps
from jax_bqr._covariances.grouped import Grouped
from jax_bqr._covariances.groups import Groups
from jax_bqr._covariances.kinship import Kinship
from jax_bqr._covariances.noise import NoiseModel
from jax_bqr._covariances.random_effects import RandomEffects, with_public_terms
from jax_bqr._estimation.correlation_families import AR1Family, ARMAFamily, SymmetryFamily
from jax_bqr._estimation.family import Columns, Family
from jax_bqr._estimation.kinship_family import KinshipFamily
from jax_bqr._estimation.level_family import LevelFamily
from jax_bqr._estimation.likelihood import Counts, Whitened, maximize
from jax_bqr._estimation.result import CovarianceFit
from jax_bqr._estimation.satterthwaite import Uncertainty
from jax_bqr._estimation.term_family import TermFamily
from jax_bqr._estimation.user_family import UserFamily, trace_family
from jax_bqr._inputs.checks import Data, as_array, as_flag, working_dtype
from jax_bqr._least_squares.refinement import exact_residual
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.operator import Identity
from jax_bqr._regression.model import as_observations, as_scale, with_names
from jax_bqr._regression.padding import Padding
from jax_bqr._regression.regression import (
    Observations,
    describe,
    is_exact,
    rounding_errors,
    row_batch,
    solve_beside_spare,
)
from jax_bqr._regression.sandwich import Estimator


def fit_covariance(
    X: Data,
    y: Data,
    covariance: Covariance | Callable[[Any], Covariance | Data],
    start: Any = None,
    *,
    method: Literal["reml", "ml"] = "reml",
    mask: Data | None = None,
    scale: Data | None = None,
    estimate_within: bool = False,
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
        estimate_within: Estimate the `AR1` in the `within` of a `RandomEffects` too. `params` is
            then `{"between": ..., "rho": ...}`.

    Returns:
        A `CovarianceFit`, whose arrays have the batch's leading axes.

    Failure modes:
        Check `converged` and `identified`. Bad values make that fit of a batch NaN, and its
        `summary()` names the argument. Crossed terms too large for the device's memory raise
        `ValueError`.

    Examples:
        >>> y, pairs = np.array([1.0, 3.0, 6.0, 8.0, 11.0, 13.0]), np.arange(6) // 2
        >>> out = bqr.fit_covariance(np.ones((6, 1)), y, bqr.RandomIntercept(0.0, groups=pairs))
        >>> print(f"{out.params * out.fit.scale:.1f} between, {out.fit.scale:.1f} within")
        24.0 between, 2.0 within
    """
    return fit_each(X, y, covariance, start, method, mask, scale, estimate_within, None)


@full_precision
def fit_each(
    X: Data,
    y: Data,
    covariance: Covariance | Callable[[Any], Covariance | Data] | None,
    start: Any,
    method: str,
    mask: Data | None,
    scale: Data | None,
    estimate_within: bool,
    weights: Data | None,
    levels: Groups | None = None,
    padded: bool = False,
) -> CovarianceFit:
    """`fit_covariance`, where each fit of a batch may have `weights` for its residuals.

    Each of the `levels` gets a residual variance of its own, and then `covariance` may be None.
    If `padded`, it shares a program with fits of nearly its sizes.
    """
    if method not in ("reml", "ml"):
        raise ValueError(f'method must be "reml" or "ml"; got {method!r}.')
    is_structured = isinstance(covariance, Covariance) or levels is not None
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
    model: Covariance | UserFamily | None = None
    own = None if weights is None else as_array(weights, "weights")
    padding = Padding.of(data, covariance) if padded else None  # type: ignore[arg-type]
    if isinstance(covariance, Covariance):
        if isinstance(covariance, WithGaps):
            raise _nothing_to_estimate(covariance)
        model = padding.covariance(covariance) if padding else covariance
        model, dtype = model._as_argument(_slots(data)), covariance._dtype(dtype)
    elif covariance is not None:
        model, dtype = trace_family(covariance, start, data.X.shape[-2], dtype, mask, X=X)
    if as_flag(estimate_within, "estimate_within") and getattr(model, "_serial", None) is None:
        raise ValueError(
            "estimate_within estimates the AR1 in a RandomEffects' within. Pass such a covariance, "
            "as in RandomEffects(between, Z, groups=groups, within=AR1(0.0))."
        )
    if padding:
        data, own = padding.observations(), padding.per_row(own, 1)
        levels = levels and Groups(padding.per_row(levels.codes, 0), levels.slots)
    options = np.bool_(method == "reml"), bool(estimate_within)
    result = _batched_fit(data.astype(dtype), model, as_scale(scale), own, levels, *options)
    result = padding.undone_estimate(result) if padding else result
    estimate, fit = with_public_terms(result.covariance), with_names(result.fit, X)
    if isinstance(covariance, Covariance):
        estimate = covariance._as_result(estimate)
    return dataclasses.replace(
        result, fit=fit, covariance=estimate, method=method, _by_function=not is_structured
    )


def _slots(data: Observations) -> Slots:
    """New labels seldom change a rounded count. Under a caller's `jit` rounding spares nothing."""
    if isinstance(data.y, jax.core.Tracer):
        return lambda count, _: count
    responses = max(math.prod(shape) for shape in data.batch_shapes)
    return functools.partial(route.padded_groups, data.y.shape[-1], responses)


@compiled(6, lean=lambda out: out.fit.coef, kept=24)
def _batched_fit(
    data: Observations,
    model: Covariance | UserFamily | None,
    scale: Array | None,
    weights: Array | None,
    levels: Groups | None,
    restricted: Array,
    estimate_within: bool,
) -> CovarianceFit:
    real = data.y.real.dtype

    def single(*parts: Any) -> CovarianceFit:
        one, (given, scale, weights, levels, restricted) = Observations(*parts[:5]), parts[5:]
        if weights is not None and isinstance(given, Covariance):
            given = given._with_variances(given._variances / weights.astype(real))
        elif given is None:
            given = jnp.ones((), real) if weights is None else 1 / weights.astype(real)
        scale = None if scale is None else scale.astype(real)
        at_start = given.estimate(given.start)[1] if isinstance(given, UserFamily) else given
        one = one.without_infinite_variances(at_start)
        is_structured = isinstance(given, Covariance)
        family = _family(given, one.keep, real, estimate_within) if is_structured else given
        if levels is not None:
            inner, variances = (family, given._variances) if is_structured else (None, given)
            family = LevelFamily.of(inner, jnp.asarray(variances, real), levels, one.keep)
        return _fit(one, family, at_start, scale, restricted)

    own_mask = bool(row_batch(data.mask))
    workspace = model._workspace(own_mask) if isinstance(model, Covariance) else 0
    shapes = [*data.batch_shapes, (), getattr(scale, "shape", ()), row_batch(weights), (), ()]
    return over_leading_axes(
        single, shapes, *data, model, scale, weights, levels, restricted, workspace=workspace
    )


def _family(model: Covariance, keep: Any, real: Any, estimate_within: bool) -> Family:
    match model:
        case RandomEffects(_serial=AR1() as within) if estimate_within:
            return TermFamily.of(model, keep, real, AR1Family.of(within, keep, real))
        case Grouped():
            return TermFamily.of(model, keep, real, None)
        case Kinship():
            return KinshipFamily.of(model, keep, real)
        case AR1():
            return AR1Family.of(model, keep, real)
        case CompoundSymmetry():
            return SymmetryFamily.of(model, keep, real)
        case ARMA():
            return ARMAFamily.of(model, keep, real)
    raise _nothing_to_estimate(model)


def _nothing_to_estimate(model: Covariance) -> TypeError:
    return TypeError(
        f"A {type(model).__name__} has no rho or between to estimate. Pass a function from "
        "parameters to the covariance, and their start."
    )


def _check_start(covariance: Covariance | Array, keep: Any, real: Any) -> tuple[Any, Any]:
    """Whether the search can begin, and which argument to blame if the fit is NaN."""
    if not isinstance(covariance, Covariance):
        is_matrix = getattr(covariance, "ndim", 0) == 2
        return np.True_, np.int32(Cause.MATRIX if is_matrix else Cause.VARIANCES)
    return first_fault(*covariance._faults(keep, real)) == 0, covariance._cause(keep, real)


def _fit(
    data: Observations,
    family: Family,
    at_start: Covariance | Array,
    scale: Array | None,
    restricted: Array,
) -> CovarianceFit:
    """A first fit, without the correlations, fixes the rank and takes out y's large mean."""
    keep, real, n = data.keep, data.y.real.dtype, len(data.y)
    X, y = on_kept(keep, data.X), on_kept(keep, data.y)[:, None]
    at_start = lax.stop_gradient(at_start)
    plain = noise.from_precision(Identity(), np.ones(n, bool), None, y)
    is_valid, cause = _check_start(at_start, keep, real)
    if isinstance(at_start, Grouped | Kinship) and jnp.ndim(at_start._variances):
        variances = per_row(at_start._variances, "variances", keep, real)
        plain = noise.from_weights(1 / variances, plain.keep)
    first = solve_beside_spare(lax.stop_gradient(y), X, plain.B, data.spare)
    x, (norm,), Z, _, dependent, volume, _ = lax.stop_gradient(first)
    dependent = dependent if data.spare is None else dependent | data.spare
    rows, rank, unit = keep.sum().astype(real), (~dependent).sum().astype(real), norm / n**0.5
    residual = exact_residual(y, X, x)[:, 0] / nonzero(unit)
    exact = is_exact(rounding_errors(X, x[:, 0]), norm, plain) & (scale is None)
    # An exact fit tells nothing of Σ, but keeps its coefficients.
    residual = jnp.where(
        exact & ~jnp.isnan(norm), on_kept(keep, scrambled(y, 1, stream=9)[:, 0]), residual
    )
    residual = nan_unless(is_valid & (rows > rank), residual)
    columns = Columns(-exact_residual(jnp.zeros_like(X), X, Z), residual, dependent, data.mask)
    precision = None if scale is None else unit**2 / scale
    counts = Counts(rows - restricted * rank, precision, restricted)
    end = maximize(Whitened(columns, family), counts)

    triangle, logdet = end.extra
    second = triangle.at_full_rank()
    basic = first._replace(
        x=x + Z @ (second.x * unit),
        residual_norms=second.residual_norms * unit,
        Z=Z @ second.Z,
        log_volume=volume + second.log_volume,
    )
    cause = first_fault((is_valid & (rows <= rank), Cause.ROWS), (True, cause))
    errors = NoiseModel(keep, None, Identity(), logdet, jnp.isfinite(logdet), cause)
    fit = describe(data, errors, basic, scale, Estimator(), exact=exact)
    effects = family.effects(end.theta, (residual - columns.X @ second.x[:, 0]) * unit, keep)

    converged = end.converged & jnp.isfinite(fit.loglik) & ~exact
    params, covariance = family.estimate(nan_unless(~exact, end.theta))
    dR, _, d_rest = end.sensitivity[0]
    d_log_scale = 2 * d_rest[0] / lax.stop_gradient(triangle.rest) * (scale is None)
    of_scale = 2 / counts.rows * (scale is None)
    return CovarianceFit(
        fit,
        covariance,
        params,
        converged,
        end.iterations,
        effects,
        identified=converged & ~end.on_ridge,
        singular=converged & (end.at_limit | family.on_boundary(end.theta)),
        _uncertainty=Uncertainty.of((dR.real, d_log_scale), lax.stop_gradient(second.Z), of_scale),
        _kept=data.mask,
    )
