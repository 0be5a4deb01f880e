"""Rounds the sizes of a fit up, so that many fits of `fit_formula` share one program.

Further rows are masked. Further columns are zero, and `Observations.spare` says so, or they would
count as aliased. Further responses repeat the last. All of it is done by NumPy, and undone in the
result.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jax_bqr._backend import route
from jax_bqr._covariances.covariance import Covariance
from jax_bqr._inputs.labels import MISSING
from jax_bqr._least_squares.origin import Origin
from jax_bqr._regression.regression import Observations
from jax_bqr._regression.result import GLSResult

Tree = TypeVar("Tree")

# The fields of a covariance that may have an entry for each row, and that entry for a further row.
_FILLS = {"groups": MISSING, "times": 0, "Z": 0, "variances": 1, "within": 1}


class Padding(NamedTuple):
    """For one X, and a y of shape (n,) or (m, n)."""

    given: Observations
    sizes: route.FitSizes

    @classmethod
    def of(cls, data: Observations, covariance: Covariance | None) -> "Padding":
        n, k = data.X.shape
        own = route.FitSizes(n, k, len(data.y) if data.y.ndim > 1 else 1)
        sizes = route.padded_fit(own)
        if covariance is not None and not covariance._takes_further_rows:
            sizes = sizes._replace(rows=own.rows)
        return cls(data, sizes)

    def observations(self) -> Observations:
        X, y, mask, origin, _ = self.given
        (n, k), (rows, columns, _) = X.shape, self.sizes
        is_shared = route.shares_widely(n, self.sizes.responses)
        # Fits with and without these parts then have one program too.
        if mask is None and (rows > n or is_shared):
            mask = np.ones(n, bool)  # type: ignore[assignment]
        if origin is None and is_shared and not jax.config.read("jax_enable_x64"):
            origin = Origin(*(np.zeros(size, np.float32) for size in (k, k, 1)))  # type: ignore[arg-type]
        if origin is not None:
            wider = (_longer(part, columns, 0) for part in origin[:2])
            origin = Origin(*map(self._with_responses, (*wider, origin.response)))
        spare = np.arange(columns) >= k if columns > k or is_shared else None
        X = _longer(_longer(X, columns, 0), rows, 0, axis=0)
        padded = X, self.per_row(y, 0), self.per_row(mask, False), origin, spare
        return Observations(*jax.device_put(padded))

    def per_row(self, values: Any, fill: Any) -> Any:
        """For shape (n,) or (m, n)."""
        if values is None:
            return None
        return self._with_responses(_longer(values, self.sizes.rows, fill))

    def covariance(self, covariance: Tree) -> Tree:
        return _map_rows(
            lambda leaf, fill: _longer(leaf, self.sizes.rows, fill, axis=0), covariance, 0
        )

    def _with_responses(self, values: Any) -> Any:
        if np.ndim(values) == 1 or len(values) == self.sizes.responses:
            return values
        return np.asarray(values)[np.minimum(np.arange(self.sizes.responses), len(values) - 1)]

    def undone(self, fit: GLSResult) -> GLSResult:
        (n, k), fit = self.given.X.shape, self._own_responses(fit)
        old, first, square = fit._sampling, np.s_[..., :k], np.s_[..., :k, :k]
        assert old.noise is not None
        origin = old.origin and Origin(old.origin[0][first], old.origin[1][first], old.origin[2])
        sampling = dataclasses.replace(
            old,
            x=old.x[first],
            factor=old.factor[square],
            null=old.null[square],
            origin=self.given.origin and origin,
            estimable=old.estimable[first],
            noise=old.noise[first],
        )
        fit = fit._replace(
            coef=fit.coef[first],
            stderr=fit.stderr[first],
            cov=fit.cov[square],
            residuals=fit.residuals[..., :n],
        )
        return jax.device_put(fit._with_extra(sampling))  # type: ignore[no-any-return]

    def undone_estimate(self, padded: Any) -> Any:
        """For a `CovarianceFit`."""
        (n, k), out = self.given.X.shape, self._own_responses(dataclasses.replace(padded, fit=None))
        axis = self.given.y.ndim - 1

        def own_rows(leaf: Any, _: Any = None) -> Any:
            return leaf[:, :n] if axis else leaf[:n]

        is_structured = isinstance(out.covariance, Covariance)
        kept = None if out._kept is None else own_rows(out._kept)
        changes = out._uncertainty.changes[..., :k, :k, :]
        out = dataclasses.replace(
            out,
            covariance=(
                _map_rows(own_rows, out.covariance, axis)
                if is_structured
                else own_rows(out.covariance)
            ),
            effects=jax.tree.map(own_rows, out.effects),
            _uncertainty=dataclasses.replace(out._uncertainty, changes=changes),
            _kept=None if self.given.mask is None and np.all(kept) else kept,
        )
        return dataclasses.replace(jax.device_put(out), fit=self.undone(padded.fit))

    def _own_responses(self, tree: Tree) -> Tree:
        own = slice(len(self.given.y)) if self.given.y.ndim > 1 else ...
        return jax.tree.map(lambda leaf: np.asarray(leaf)[own], tree)  # type: ignore[no-any-return]


def _longer(values: Any, size: int, fill: Any, axis: int = -1) -> Any:
    if values.shape[axis] == size:
        return values
    shape = list(values.shape)
    shape[axis] = size - shape[axis]
    return np.concatenate([values, np.full(shape, fill).astype(values.dtype)], axis=axis)


def _map_rows(function: Callable[[Any, Any], Any], covariance: Tree, axis: int) -> Tree:
    """`function(leaf, fill)` for each field that has the rows along this axis."""

    def mapped(path: Any, leaf: Any) -> Any:
        name = path[-1].name
        return function(leaf, _FILLS[name]) if name in _FILLS and np.ndim(leaf) > axis else leaf

    return jax.tree.map_with_path(mapped, covariance)  # type: ignore[no-any-return]
