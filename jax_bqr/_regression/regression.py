"""One generalized least-squares fit, and all that `gls` and `fit_covariance` report of it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import adjoint, column_norms, nan_unless, nonzero, scrambled
from jax_bqr._algebra.faults import first_fault
from jax_bqr._backend import reductions
from jax_bqr._backend.loops import update_if
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Covariance, keeps_all, on_kept
from jax_bqr._covariances.noise import NoiseModel
from jax_bqr._least_squares.minimum_norm import of_minimum_norm
from jax_bqr._least_squares.origin import Origin, from_origin
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._least_squares.solve import solve
from jax_bqr._operators.operator import Diagonal, Identity, Operator, Sized
from jax_bqr._regression.inference import EXACT, Sampling, deviations, is_resolved
from jax_bqr._regression.result import GLSResult, Names
from jax_bqr._regression.sandwich import Estimator, sandwich


class Observations(NamedTuple):
    X: Array
    y: Array
    mask: Array | None
    origin: Origin | None
    spare: Array | None = None  # (k,): the columns of zeros that `padding.py` has added

    @property
    def batch_shapes(self) -> list[tuple[int, ...]]:
        origin = () if self.origin is None else self.origin.batch_shape
        return [self.X.shape[:-2], self.y.shape[:-1], row_batch(self.mask), origin, ()]

    @property
    def keep(self) -> Any:
        return np.ones(len(self.y), bool) if self.mask is None else self.mask

    def without_infinite_variances(self, covariance: Any) -> "Observations":
        if not isinstance(covariance, Covariance):
            return self
        return self._replace(mask=covariance._finite_rows(self.mask, len(self.y)))

    def astype(self, dtype: Any) -> "Observations":
        return self._replace(X=self.X.astype(dtype), y=self.y.astype(dtype))


def row_batch(rows: Array | None) -> tuple[int, ...]:
    return () if rows is None else rows.shape[:-1]


def regress(
    data: Observations,
    noise: NoiseModel,
    scale: Array | None = None,
    estimator: Estimator | None = None,
    clusters: Array | None = None,
) -> GLSResult:
    y, X = noise.whiten(data.y[:, None]), noise.whiten(data.X)
    basic = solve_beside_spare(y, X, noise.B, data.spare)
    return describe(data, noise, basic, scale, estimator or Estimator(), clusters)


def solve_beside_spare(y: Array, X: Array, B: Operator, spare: Array | None) -> BasicSolution:
    """Each spare column gets a row of its own, so that it is not aliased. B is then diagonal."""
    if spare is None:
        return solve(y, Design(X, B, None))
    further = (0, len(spare))
    B = Diagonal(jnp.pad(B.diagonal(X), further, constant_values=1))
    X = jnp.concatenate([X, jnp.diag(spare.astype(X.dtype))])
    return solve(jnp.pad(y, (further, (0, 0))), Design(X, B, None))


def rounding_errors(X: Array, x: Array) -> Array:
    """A sample of those in y − Xx, at the largest size that they can have."""
    terms = jnp.abs(lax.stop_gradient(x)) @ jnp.abs(lax.stop_gradient(X)).T
    return tolerances.data_noise(X.dtype) * terms * scrambled(X, 1, stream=8)[:, 0]


def is_exact(errors: Array, norm: Array, noise: NoiseModel) -> Array:
    """Whether a residual of this norm could be made of such errors alone."""
    relative = noise.whiten(errors[:, None] / nonzero(lax.stop_gradient(norm)))[:, 0]
    B, relative = lax.stop_gradient((noise.B, relative))
    square = B.rough_square(relative)
    if isinstance(B, Sized):  # whose estimate errs high
        square = update_if(square >= 1, lambda _: B.B.rough_square(relative), square)
    return (norm == 0) | ~(square < 1)


def _cause(X: Array, y: Array, norm: Array, noise: NoiseModel) -> Array:
    """For an X that is zero on dropped rows."""
    in_y = ~jnp.isfinite(on_kept(noise.keep, y))[:, None]
    in_X = ~jnp.isfinite(X) if X.size else np.False_
    # One pass finds both.
    marks = reductions.total(jnp.where(in_X, jnp.inf, in_y.astype(y.real.dtype)))
    return first_fault(
        (marks == jnp.inf, Cause.X),
        (marks > 0, Cause.Y),
        (~noise.valid, noise.cause),
        (jnp.isnan(norm) & (noise.cause == Cause.PRECISION), Cause.PRODUCTS),
        (
            jnp.isnan(norm) & ((noise.cause == Cause.INEXACT) | (noise.cause == Cause.CUSTOM)),
            noise.cause,
        ),
    )


def describe(
    data: Observations,
    noise: NoiseModel,
    basic: BasicSolution,
    scale: Array | None,
    estimator: Estimator,
    clusters: Array | None = None,
    exact: Array | None = None,
) -> GLSResult:
    """All that a fit reports, from its solution."""
    X, y, real = data.X, data.y, data.y.real.dtype
    given = from_origin(basic, data.origin)
    shortest, (norm,) = of_minimum_norm(given), basic.residual_norms
    rows = (
        jnp.int32(len(y))
        if keeps_all(noise.keep)
        else reductions.total(noise.keep.astype(np.int32))
    )
    is_unused = basic.dependent if data.spare is None else basic.dependent | data.spare
    rank = (~is_unused).sum(dtype=np.int32)
    # Every part of a failed fit gets a NaN derivative, also one that only adds to the likelihood.
    df_resid, valid = rows - rank, noise.valid & ~jnp.isnan(norm)
    X = on_kept(noise.keep, X)
    residuals = on_kept(noise.keep, y) - X @ basic.x[:, 0]

    # An exact fit with no rows to spare has no scale. Keeping that NaN out of the arithmetic
    # keeps it out of the gradient of coef.
    counts = jnp.where(np.array([True, False]), rows, df_resid).astype(real)
    if scale is None:
        has_scale, counts = df_resid > 0, jnp.maximum(counts, 1)
        deviation, df = (
            norm / jnp.sqrt(jnp.maximum(df_resid, 1).astype(real)),
            df_resid.astype(real),
        )
        log_deviations = jnp.where(norm == 0, -jnp.inf, jnp.log(nonzero(norm) * lax.rsqrt(counts)))
        deviances = counts * (1 + 2 * log_deviations)
    else:
        has_scale = (scale > 0) & (scale < jnp.inf) & ~jnp.isnan(norm)
        deviation, df = jnp.sqrt(scale), jnp.array(jnp.inf, real)
        deviances = counts * jnp.log(scale) + (norm / deviation) ** 2
    parts = 2 if jnp.iscomplexobj(X) else 1  # a complex observation is two real ones
    logliks = -parts / 2 * (deviances + counts * math.log(2 * math.pi / parts) + noise.logdet)

    core, errors = None, rounding_errors(X, basic.x[:, 0])
    if noise.B.rtol:  # a residual of rounding errors is one in any norm, and this needs no product
        exact = is_exact(errors, column_norms(residuals), noise._replace(B=Identity()))
    exact = is_exact(errors, norm, noise) if exact is None else exact
    exact &= scale is None
    floors = jnp.full(len(basic.Z), EXACT * exact, real)
    if estimator.cov_type != "nonrobust":
        relative = residuals / nonzero(deviation), errors / nonzero(deviation)
        core, df, robust = sandwich(estimator, X @ basic.Z, *relative, noise, clusters, rank)
        floors += lax.stop_gradient(robust)
    F = deviation * shortest.Z

    def if_scaled(value: Array) -> Array:
        return nan_unless(valid, jnp.where(has_scale, value, jnp.nan))

    fit = GLSResult(
        coef=nan_unless(valid, shortest.x[:, 0]),
        stderr=if_scaled(deviation * deviations(shortest.Z, core)),
        cov=if_scaled((F if core is None else F @ core) @ adjoint(F)),
        residuals=nan_unless(valid, residuals),
        scale=if_scaled(deviation**2 if scale is None else scale),
        rank=rank,
        df_resid=df_resid,
        loglik=if_scaled(logliks[0]),
        reml_loglik=if_scaled(logliks[1] - parts * basic.log_volume),
        names=Names(),
    )
    x, factor = nan_unless(valid, basic.x[:, 0]), if_scaled(deviation * basic.Z)
    estimable, df = (given.null == 0).all(axis=1), jnp.asarray(df, real)
    resolved = None if core is None else is_resolved(*lax.stop_gradient((shortest.Z, core)), floors)
    sampling = x, factor, core, basic.null, data.origin, estimable, df, str(estimator)
    return fit._with_extra(Sampling(*sampling, floors, resolved, _cause(X, y, norm, noise)))
