"""`fit_covariance`: a covariance's parameters by REML or maximum likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jax_bqr._algebra import indexing
from jax_bqr._algebra.arrays import abs2, nan_unless, nonzero
from jax_bqr._backend import loops, sharding
from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import sum_rows
from jax_bqr._covariances import noise
from jax_bqr._covariances.covariance import Covariance, on_kept
from jax_bqr._estimation.parameters import Family, UserFamily, family_of
from jax_bqr._estimation.search import minimize
from jax_bqr._inputs.checks import Data, as_array, working_dtype
from jax_bqr._inputs.labels import check_aligned
from jax_bqr._least_squares.derivative import solve
from jax_bqr._least_squares.problem import Design
from jax_bqr._operators.operator import Identity
from jax_bqr._operators.program import compiled
from jax_bqr._regression.gls import as_covariance, as_observations, covariance_dtype, with_names
from jax_bqr._regression.regression import Observations, regress
from jax_bqr._regression.result import GLSResult


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CovarianceFit:
    """The result of `fit_covariance`. A batch adds leading axes to every array.

    Attributes:
        fit: The `GLSResult` at the estimate.
        covariance: The covariance at the estimate.
        params: The estimate: `rho`, `between`, or a pytree like `start`.
        converged: Whether it is a local maximum, which may be on the boundary.
        iterations: The number of steps tried.
    """

    fit: GLSResult
    covariance: Any
    params: Any
    converged: Array
    iterations: Array


@full_precision
def fit_covariance(
    X: Data,
    y: Data,
    covariance: Covariance | Callable[[Any], Covariance | Data],
    start: Any = None,
    *,
    method: Literal["reml", "ml"] = "reml",
    mask: Data | None = None,
) -> CovarianceFit:
    """Estimate the parameters of Σ in `gls`'s model. The scale is estimated besides them.

    Args:
        X: Shape (..., n, k), of any rank.
        y: Shape (..., n).
        covariance: A structured covariance, whose `rho` or `between` is estimated from the value
            that it has. Or a JAX function from parameters to any covariance that `gls` takes.
        start: For a function: its parameters' start, any pytree of real numbers.
        method: `"reml"` or `"ml"`.
        mask: As in `gls`.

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
        model, dtype = covariance, covariance._dtype(dtype)
    else:
        model, dtype = _trace(covariance, start, data.X.shape[-2], dtype, X=X)
    result = _batched_fit(data.astype(dtype), model, method == "reml")
    if isinstance(covariance, Covariance):
        result.covariance._indexes = covariance._indexes
    return dataclasses.replace(result, fit=with_names(result.fit, X))


def _trace(
    function: Callable[[Any], Any], start: Any, n: int, dtype: Any, **labelled: Any
) -> tuple[UserFamily, np.dtype[Any]]:
    start = jax.tree.map(lambda leaf: as_array(leaf, "start"), start)
    leaves = jax.tree.leaves(start)
    if not sum(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
        raise ValueError("start must be a pytree with at least one number, and all of them real.")
    dtypes = [working_dtype(dtype, *(leaf.dtype for leaf in leaves if not leaf.weak_type))]
    while True:  # ends, since each round widens the type
        real = jnp.finfo(dtypes[-1]).dtype
        theta, unravel = ravel_pytree(
            jax.tree.map(functools.partial(jnp.asarray, dtype=real), start)
        )

        def at(theta: Array, unravel: Any = unravel) -> tuple[Any, Any]:
            given = function(unravel(theta))
            check_aligned(covariance=given, **labelled)
            covariance = as_covariance(given, n)
            if len(getattr(covariance, "shape", ())) > 2:
                raise ValueError(
                    "The function must return one covariance. Use jax.vmap for a batch."
                )
            dtypes.append(covariance_dtype(covariance, dtypes[-1]))
            return unravel(theta), covariance

        try:
            family = UserFamily.of(at, theta)
        except jax.errors.JAXTypeError as error:
            raise TypeError(
                "covariance cannot be traced. Write it with jax.numpy, without NumPy calls or "
                "Python branches on its parameters."
            ) from error
        if jnp.finfo(dtypes[-1]).dtype == real:
            return family, dtypes[-1]


class _Problem(NamedTuple):
    """An orthonormal basis of X's span, and y's residual. The likelihood has the same maximum."""

    columns: Array
    dependent: Array
    mask: Array | None
    family: Family


@compiled(2)
def _batched_fit(
    data: Observations, model: Covariance | UserFamily, restricted: bool
) -> CovarianceFit:
    def single(*parts: Any) -> CovarianceFit:
        one = sharding.gathered(Observations(*parts))
        X, y, dtype = on_kept(one.keep, one.X), on_kept(one.keep, one.y)[:, None], one.X.dtype
        family = family_of(sharding.gathered(model), one.keep, jnp.finfo(dtype).dtype)
        plain = solve(lax.stop_gradient(y), Design(lax.stop_gradient(X), Identity(), None))
        residual = (y - X @ plain.x) * (len(y) ** 0.5 / plain.residual_norms)
        residual = nan_unless(one.keep.sum() > (~plain.dependent).sum(), residual)
        problem = _Problem(
            sharding.concatenate([X @ plain.Z, residual], axis=1), plain.dependent, one.mask, family
        )
        end = minimize(
            _restricted_objective if restricted else _full_objective, len(y), family.start, problem
        )
        params, covariance = family.at(end.theta)
        fit = regress(one, noise.from_covariance(covariance, one.keep, dtype))
        return CovarianceFit(
            fit, covariance, params, end.converged & jnp.isfinite(fit.loglik), end.iterations
        )

    return over_leading_axes(single, data.batch_shapes, *data)


def _negative_loglik(restricted: bool, theta: Array, problem: _Problem) -> Array:
    """Up to a constant, by a sweep of modified Gram–Schmidt that JAX can differentiate freely."""
    n, k = len(problem.columns), len(problem.dependent)
    keep = np.ones(n, bool) if problem.mask is None else problem.mask
    model = noise.from_covariance(problem.family.at(theta)[1], keep, problem.columns.dtype)

    def step(columns: Array, i: Array) -> tuple[Array, Array]:
        column = indexing.vector(columns, i)
        products = sum_rows(columns * column.conj(), axis=1)
        square = nonzero(indexing.get(products, i).real)
        return columns - (products / square)[:, None] * column, square

    columns, pivots = loops.scan(
        step, model.standardize(problem.columns).T, np.arange(k, dtype=np.int32)
    )
    count = model.keep.sum() - restricted * (~problem.dependent).sum()
    deviance = count.astype(theta.dtype) * jnp.log(sum_rows(abs2(columns[k])) / n) + model.logdet
    return (deviance + jnp.log(pivots).sum() if restricted else deviance) / 2  # type: ignore[no-any-return]


_restricted_objective = functools.partial(_negative_loglik, True)
_full_objective = functools.partial(_negative_loglik, False)
