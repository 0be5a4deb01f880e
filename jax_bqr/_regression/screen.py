"""`screen`: each of many columns, added to X on its own.

X is projected out of y and of the candidates. Each fit is then that of one column on another.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, column_inner, nan_unless, nonzero
from jax_bqr._backend import route, sharding
from jax_bqr._backend.loops import any_member
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import inner, sum_rows
from jax_bqr._covariances.covariance import on_kept
from jax_bqr._covariances.noise import NoiseModel
from jax_bqr._inputs.checks import Data, as_flag, as_matrices
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._inputs.results import host_shortcut
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.refinement import exact_residual
from jax_bqr._least_squares.solve import solve
from jax_bqr._operators.compiled import compiled
from jax_bqr._regression.distributions import f_tail, log_f_tail
from jax_bqr._regression.model import Model, as_model
from jax_bqr._regression.regression import Observations, rounding_errors
from jax_bqr._regression.sandwich import Estimator, sandwich

# Beyond this share of the residual, what a candidate leaves is summed and not subtracted.
_MOST_EXPLAINED = 0.9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScreenResult:
    """The result of `screen`: what `gls` on [X, candidate] gives for its last column.

    Attributes:
        coef: Shape (..., m). NaN for a candidate that X explains.
        stderr: Shape (..., m).
        tvalues: Shape (..., m).
        df: Shape (...): the degrees of freedom of the tests.
    """

    coef: Array
    stderr: Array
    tvalues: Array
    df: Array

    @property
    @full_precision
    @host_shortcut
    def pvalues(self) -> Array:
        """Shape (..., m). Two-sided."""
        return f_tail(self.tvalues**2, 1, self.df[..., None])

    @property
    @full_precision
    @host_shortcut
    def log_pvalues(self) -> Array:
        """Shape (..., m). Their natural logarithms, which do not underflow."""
        return log_f_tail(self.tvalues**2, 1, self.df[..., None])


@full_precision
def screen(
    X: Data, y: Data, candidates: Data, *, impute: bool = False, **options: Any
) -> ScreenResult:
    """Test each column of `candidates`, added to X on its own.

    Args:
        X: Shape (..., n, k), of any rank.
        y: Shape (..., n).
        candidates: Shape (..., n, m). Narrow types, such as int8, are widened a few columns at a
            time.
        impute: Put a candidate's mean over the kept rows in place of its NaN.
        **options: Those of `gls`.

    Returns:
        A `ScreenResult`, with arrays of shape (..., m).

    Failure modes:
        Those of `gls`. A candidate's results are NaN if X explains it, as it does a constant
        marker, or if it has NaN in a kept row and `impute` is off. Complex data raises `TypeError`.

    Examples:
        >>> markers = np.array([[0, 1], [1, 1], [3, 1]])
        >>> print(bqr.screen(np.ones((3, 1)), np.array([1.0, 3.0, 8.0]), markers).coef)
        [2.357   nan]
    """
    # `as_model` compares the other arguments with each other.
    per_row = {name: options.get(name) for name in ("weights", "mask", "clusters")} | {"y": y}
    labelled: dict[str, Any] = {k: v for k, v in per_row.items() if getattr(v, "ndim", 0) == 1}
    labelled |= {name: options.get(name) for name in ("covariance", "precision")}
    check_aligned(candidates=candidates, X=X, **labelled)
    columns = as_matrices(candidates, "candidates")
    model = as_model(X, y, **options, also_whitened=columns)
    n = model.data.X.shape[-2]
    if columns.shape[-2] != n:
        advice = " Pass candidates.T." if columns.shape[-1] == n else ""
        raise ValueError(f"candidates must have shape (..., {n}, m); got {columns.shape}.{advice}")
    if jnp.iscomplexobj(model.data.X):
        raise TypeError("Tests need real data. Fit the real and imaginary parts as real rows.")
    return _batched_screen(model, columns, as_flag(impute, "impute"))


@compiled(2)
def _batched_screen(model: Model, candidates: Array, impute: bool) -> ScreenResult:
    return model.for_each_member(functools.partial(_screen, impute), candidates)


class _Null(NamedTuple):
    """The fit without a candidate. y is in units that make its residual of order one."""

    basis: Array  # XZ
    Q: Array  # whitened
    BQ: Array
    influence: Array  # Z, for columns of X whose rounding errors have norm one
    residuals: Array
    whitened: Array  # residuals
    errors: Array  # their rounding errors
    unit: Array
    rank: Array


def _null_fit(data: Observations, noise: NoiseModel) -> _Null:
    X, y = on_kept(noise.keep, data.X), on_kept(noise.keep, data.y)[:, None]
    design = Design(noise.whiten(X), noise.B, None)
    x, (norm,), Z, _, dependent, *_ = solve(noise.whiten(y), design)
    unit, basis = power_of_two(norm), -exact_residual(jnp.zeros_like(X), X, Z)
    residuals, Q = exact_residual(y, X, x) / unit, noise.whiten(basis)
    BQ, whitened = noise.B(Q), noise.whiten(residuals)
    along, errors = inner(BQ, whitened), rounding_errors(X, x[:, 0]) / unit
    influence = _rounding_sizes(lax.stop_gradient(X), noise)[:, None] * Z
    rest = (residuals - basis @ along)[:, 0], (whitened - Q @ along)[:, 0]
    return _Null(basis, Q, BQ, influence, *rest, errors, unit, (~dependent).sum(dtype=np.int32))


def _rounding_sizes(V: Array, noise: NoiseModel) -> Array:
    """The norms that whitening would give the columns of V if nothing in them cancelled."""
    signs = noise.whiten(on_kept(noise.keep, jnp.sign(noise.B.rows.scrambled(V, 4, stream=8))))
    shares = (signs * noise.B(signs)).mean(axis=1)
    shares = shares[: len(V)] if noise.by_row else shares.sum() / len(V) * noise.keep
    return jnp.sqrt(jnp.abs(shares) @ abs2(V))


def _screen(
    impute: bool,
    data: Observations,
    noise: NoiseModel,
    scale: Array | None,
    estimator: Estimator,
    clusters: Array | None,
    candidates: Array,
) -> ScreenResult:
    (n, m), real, null = candidates.shape, data.y.dtype, _null_fit(data, noise)

    def test(columns: Array) -> tuple[Array, ...]:
        columns = _imputed(columns, noise.keep) if impute else columns
        return _test(null, noise, scale, estimator, clusters, columns)

    width = route.screened_columns(n)
    if m <= width or not sharding.is_local(candidates):
        *fields, df = test(candidates.astype(real))
    else:
        # The last chunk overlaps the one before it.
        starts = np.minimum(width * np.arange(math.ceil(m / width)), m - width)
        *parts, df = lax.map(
            lambda start: test(lax.dynamic_slice_in_dim(candidates, start, width, 1).astype(real)),
            starts,
        )
        fields = [jnp.append(part[:-1], part[-1, -m % width :]) for part in parts]
        df = df[0]
    coef, stderr, tvalues = nan_unless(noise.valid, fields)
    return ScreenResult(coef, stderr, tvalues, df)


def _imputed(candidates: Array, keep: Any) -> Array:
    is_known = ~jnp.isnan(candidates) & keep[:, None]
    totals = sum_rows(jnp.where(is_known, candidates, 0))
    return jnp.where(
        is_known, candidates, totals / nonzero(is_known.sum(axis=0)).astype(totals.dtype)
    )


def _test(
    null: _Null,
    noise: NoiseModel,
    scale: Array | None,
    estimator: Estimator,
    clusters: Array | None,
    candidates: Array,
) -> tuple[Array, ...]:
    (n, k), real, B = null.basis.shape, candidates.dtype, noise.B
    candidates = on_kept(noise.keep, candidates)
    units = power_of_two(jnp.abs(candidates).max(axis=0, initial=0))
    candidates = candidates / units
    C = noise.whiten(candidates)
    along = inner(null.BQ, C)
    C -= null.Q @ along
    BC, again = B(C), inner(null.BQ, C)
    squares = column_inner(C, BC) - abs2(again).sum(axis=0)

    sizes = _rounding_sizes(lax.stop_gradient(candidates), noise)
    floor = sizes**2 + abs2(null.influence @ along).sum(axis=0)
    floor *= tolerances.dependence(real, n, k + 1) ** 2
    # Where B cancels, Q is only roughly orthonormal, and so is the subtraction of `again`.
    independent = squares > floor + tolerances.SURVIVING_FRACTION**2 * abs2(again).sum(axis=0)
    squares = jnp.where(independent, squares, 1)
    coef = jnp.where(independent, inner(null.whitened, BC), 0) / squares

    def summed() -> Array:
        rest = null.whitened[:, None] - C * coef
        return column_inner(rest, B(rest))

    total, explained = inner(null.whitened, B(null.whitened)), coef**2 * squares
    cancels = any_member((explained > _MOST_EXPLAINED * total).any())
    left = lax.cond(cancels, summed, lambda: total - explained)
    errors = noise.whiten(null.errors[:, None])
    floor = column_inner(errors, B(errors)) + (tolerances.data_noise(real) * coef * sizes) ** 2
    df = (noise.keep.sum() - null.rank - 1).astype(real)
    if scale is None:
        variance, resolved = nan_unless(df > 0, left / jnp.maximum(df, 1)), left > floor
    else:
        variance, resolved = nan_unless(scale > 0, scale / null.unit**2), np.True_
        df = jnp.full_like(df, jnp.inf)

    if estimator.cov_type != "nonrobust":
        leverage = (
            abs2(noise.standardize(null.basis)).sum(axis=1, keepdims=True) if noise.by_row else 0
        )

        def robust(column: Array, coef: Array, square: Array, deviation: Array) -> Any:
            relative = (null.residuals - coef * column) / deviation, null.errors / deviation
            basis = column[:, None] * lax.rsqrt(square)
            rank = null.rank + 1
            return tuple(sandwich(estimator, basis, *relative, noise, clusters, rank, leverage))

        projected = candidates - null.basis @ (along + again)
        arguments = projected, coef, squares, jnp.sqrt(nonzero(variance))
        core, df, floors = jax.vmap(robust, (1, 0, 0, 0), (0, None, 0))(*arguments)
        variance, resolved = (
            variance * core[:, 0, 0],
            resolved & (core[:, 0, 0] > floors[:, 0] ** 2),
        )

    stderr, conversion = jnp.sqrt(variance / squares), null.unit / units
    fields = coef * conversion, stderr * conversion, nan_unless(resolved, coef / stderr)
    return *nan_unless(independent, fields), jnp.asarray(df, real)
