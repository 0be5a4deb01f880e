"""The arguments of `gls`: their checks, and batching over their leading axes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jax_bqr._backend.batching import over_leading_axes
from jax_bqr._covariances import noise
from jax_bqr._covariances.covariance import Covariance
from jax_bqr._inputs import host
from jax_bqr._inputs.checks import Data, as_array, as_count, as_scalar, working_dtype
from jax_bqr._inputs.labels import as_labels, check_aligned, require_labels
from jax_bqr._least_squares.origin import as_centred
from jax_bqr._operators.forms import OperatorLike, as_operators
from jax_bqr._operators.inexact import Inexact
from jax_bqr._operators.operator import Operator
from jax_bqr._regression.regression import Observations, row_batch
from jax_bqr._regression.result import GLSResult, Names
from jax_bqr._regression.sandwich import COV_TYPES, Estimator

Result = TypeVar("Result")


class Model(NamedTuple):
    data: Observations
    weights: Array | None
    covariance: Covariance | Array | None
    B: Operator
    scale: Array | None
    clusters: Array | None
    precision_logdet: Array | None
    estimator: Estimator

    def for_each_member(self, function: Callable[..., Result], *matrices: Array) -> Result:
        """`function(data, noise, scale, estimator, clusters, *matrices)`, over all leading axes."""
        data, dtype = self.data, self.data.X.dtype
        real = jnp.finfo(dtype).dtype
        weights, scale = jax.tree.map(lambda x: x.astype(real), (self.weights, self.scale))

        def single(*parts: Any) -> Result:
            weights, covariance, B, logdet, scale, clusters, *own = parts[5:]
            one = Observations(*parts[:5]).without_infinite_variances(covariance)
            if weights is not None:
                errors = noise.from_weights(weights, one.keep)
            elif covariance is not None:
                errors = noise.from_covariance(covariance, one.keep, dtype)
            else:
                errors = noise.from_precision(B, one.keep, logdet, one.y)
            return function(one, errors, scale, self.estimator, clusters, *own)

        shapes = [
            *data.batch_shapes,
            row_batch(weights),
            getattr(self.covariance, "shape", ())[:-2],
        ]
        shapes += [self.B.batch_shape, (), getattr(scale, "shape", ()), row_batch(self.clusters)]
        shapes += [M.shape[:-2] for M in matrices]
        own_mask, is_structured = (
            bool(row_batch(data.mask)),
            isinstance(self.covariance, Covariance),
        )
        workspace = self.covariance._workspace(True) if own_mask and is_structured else 0  # type: ignore[union-attr]
        errors = weights, self.covariance, self.B, self.precision_logdet, scale, self.clusters

        def with_rows(result: Any) -> Any:
            return getattr(result, "residuals", ())

        arguments = *data, *errors, *matrices
        return over_leading_axes(
            single, shapes, *arguments, workspace=workspace, with_rows=with_rows
        )


def as_model(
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
    also_whitened: Array | None = None,
) -> Model:
    models = {"weights": weights, "covariance": covariance, "precision": precision}
    given = [name for name, model in models.items() if model is not None]
    if len(given) > 1:
        raise ValueError(f"Pass at most one of {', '.join(models)}; got {' and '.join(given)}.")
    if precision_logdet is not None:
        if precision is None:
            raise ValueError("precision_logdet goes with precision. Pass both, or neither.")
        precision_logdet = as_scalar(precision_logdet, "precision_logdet")
    estimator = _as_estimator(cov_type, clusters, lags, scale)
    data = as_observations(X, y, mask, covariance, precision, weights=weights, clusters=clusters)
    n, k = data.X.shape[-2:]

    dtype = working_dtype(data.X.dtype, data.y.dtype, getattr(also_whitened, "dtype", bool))
    if weights is not None:
        weights = _as_real(_as_rows(as_array(weights, "weights"), "weights", n), "weights")
        dtype = working_dtype(dtype, weights.dtype)
    if covariance is not None:
        covariance = as_covariance(covariance, n, dtype, mask, (data, scale, also_whitened))
        dtype = covariance_dtype(covariance, dtype)
    (B,), dtype = as_operators(
        {"precision": precision}, n, dtype, [min(n, k)], batched=True, data=data, inexact=True
    )
    if clusters is not None:
        clusters = _as_clusters(clusters, n)
        require_labels(clusters, "clusters", mask, weights)
    noise_model = weights, covariance, B, as_scale(scale), clusters, precision_logdet
    return Model(data.astype(dtype), *noise_model, estimator)


def as_scale(scale: Data | None) -> Array | None:
    if isinstance(scale, int | float) and not 0 < scale < np.inf:
        raise ValueError(f"scale must be a positive variance, such as 1.0; got {scale}.")
    return None if scale is None else _as_real(as_array(scale, "scale"), "scale")


def _as_clusters(clusters: Data, n: int) -> Array:
    labels = as_labels(clusters, "clusters")
    if labels.shape[-1:] != (n,) and labels.shape[-2:-1] == (n,):
        raise ValueError(
            f"clusters must have shape (..., {n}), one label per row of X; got {labels.shape}. "
            "Two-way clustering is not supported: pass one column, such as clusters[:, 0] of an "
            "array."
        )
    return _as_rows(labels, "clusters", n)


def with_names(fit: GLSResult, X: Data) -> GLSResult:
    return fit._replace(names=Names(map(str, X.columns))) if hasattr(X, "columns") else fit


def as_observations(
    X: Data, y: Data, mask: Data | None, covariance: Any, precision: Any = None, **per_row: Any
) -> Observations:
    known_rows = per_row.get("weights") if mask is None else mask
    design, response, origin = as_centred(X, y, ("X", "y"), rows_last=True, mask=known_rows)
    n = design.shape[-2]
    response = _as_rows(response, "y", n)
    # In a data frame of several series, it is the columns that label the rows of X.
    series: dict[str, Any] = {"y": y, "mask": mask, **per_row}
    series = {
        name: v.T if host.is_pandas(v) and v.shape[1:] == (n,) else v for name, v in series.items()
    }
    check_aligned(X=X, covariance=covariance, precision=precision, **series)
    keep = None if mask is None else _as_mask(mask, n)
    for labels in covariance._labels() if isinstance(covariance, Covariance) else ():
        if labels.shape == (n,):
            require_labels(labels, "groups", mask)
    return Observations(design, response, keep, origin)


def _as_estimator(cov_type: Any, clusters: Any, lags: Any, scale: Any) -> Estimator:
    if not isinstance(cov_type, str) or cov_type not in COV_TYPES:
        raise ValueError(f"cov_type must be one of {', '.join(COV_TYPES)}; got {cov_type!r}.")
    for kind, name, value in (("cluster", "clusters", clusters), ("HAC", "lags", lags)):
        if (cov_type == kind) != (value is not None):
            raise ValueError(f'{name} goes with cov_type="{kind}". Pass both, or neither.')
    if scale is not None and cov_type != "nonrobust":
        raise ValueError(
            f'cov_type="{cov_type}" estimates the errors\' size. Pass it or scale, not both.'
        )
    return Estimator(cov_type, None if lags is None else as_count(lags, "lags"))


def _as_rows(array: Array, name: str, n: int) -> Array:
    if array.shape[-1:] != (n,):
        advice = (
            f" For one series in each column, pass {name}.T." if array.shape[-2:-1] == (n,) else ""
        )
        raise ValueError(
            f"{name} must have shape (..., {n}), one entry per row of X; got {array.shape}.{advice}"
        )
    return array


def _as_real(array: Array, name: str) -> Array:
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; got {array.dtype}.")
    return array


def _as_mask(mask: Data, n: int) -> Array:
    rows = _as_rows(as_array(mask, "mask"), "mask", n)
    if rows.dtype == bool:
        return rows
    known = host.known_numbers(mask)
    if known is None or not np.isin(known, (0, 1)).all():
        raise TypeError(
            f"mask must be boolean with no missing values, True on the rows to keep; got "
            f"{rows.dtype}. Pass mask != 0 or mask.fillna(False), or use weights."
        )
    return rows != 0


def as_covariance(
    covariance: Any, n: int, dtype: Any, mask: Any, data: Any = None
) -> Covariance | Array:
    if isinstance(covariance, Covariance):
        return covariance._as_argument()._for_data(n, covariance._dtype(dtype), mask, data)
    is_operator = callable(covariance) or isinstance(covariance, Inexact)
    if is_operator or hasattr(covariance, "todense") or hasattr(covariance, "mv"):
        raise TypeError(
            "covariance must be variances, a dense matrix or a structured covariance such as "
            "AR1. If you can apply its inverse, pass that as precision."
        )
    array = as_array(covariance, "covariance")
    if array.shape != (n,) and array.shape[-2:] != (n, n):
        raise ValueError(
            f"covariance must have shape ({n},) or (..., {n}, {n}); got {array.shape}."
        )
    return array


def covariance_dtype(covariance: Covariance | Array, dtype: Any) -> np.dtype[Any]:
    return (
        covariance._dtype(dtype)
        if isinstance(covariance, Covariance)
        else working_dtype(dtype, covariance.dtype)
    )
