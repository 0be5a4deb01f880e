"""Linear combinations of a fit's coefficients, for its tables and predictions.

This gives what `CovarianceFit.test` and `predict` would, by NumPy, so that nothing is compiled.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from jax_bqr._algebra import tolerances
from jax_bqr._estimation.satterthwaite import pooled
from jax_bqr._formula.record import Record
from jax_bqr._regression.distributions import f_tail
from jax_bqr._regression.inference import EXACT

# In double precision: the singular value of a dependent column, and a row's part along its vector.
_DEPENDENT, _INESTIMABLE = 1e-11, 1e-8


class Estimates(NamedTuple):
    """Each has shape (responses, combinations), and is NaN where one is not estimable."""

    estimate: NDArray[Any]
    stderr: NDArray[Any]
    df: NDArray[Any]
    spread: NDArray[Any]  # the standard error, or NaN if rounding errors would decide a test


class Combinations:
    """rows·coef + constants, for some of the responses. A single fit counts as one response.

    `rows` has shape (responses, combinations, k), or one in place of the responses.
    """

    def __init__(self, fit: Record, rows: Any, constants: Any = 0, members: Any = slice(None)):
        gls = fit.tests if fit.estimated is None else fit.tests.fit
        parts = gls._sampling, None if fit.estimated is None else fit.tests._uncertainty
        self._sampling, self._uncertainty = jax.tree.map(
            lambda x: np.asarray(x)[members if fit.batch else None].astype(float), parts
        )
        self._dtype, given, null = gls.coef.dtype, rows, self._sampling.null
        if self._sampling.origin is not None:
            unit, offsets, response = self._sampling.origin
            ones = rows @ unit[..., None]
            # The intercept's vector was rounded, and a large offset would magnify that.
            ones[abs(ones - 1) <= tolerances.eps(self._dtype)] = 1
            rows, constants = rows - ones * offsets[:, None], constants + ones[..., 0] * response
        with np.errstate(all="ignore"):
            values = (rows @ self._sampling.x[..., None])[..., 0] + constants
            is_estimable = np.ones(values.shape, bool)
            if null.any():
                limit = tolerances.same_value(self._dtype) * (abs(rows) @ abs(null))
                is_estimable = (abs(rows @ null) <= limit).all(axis=-1)
        for places, unmoved in _by_exact_null_space(fit, members, given):
            is_estimable[places] = unmoved
        self._rows, self.values = rows, np.where(is_estimable, values, np.nan)

    @np.errstate(all="ignore")
    def each(self) -> Estimates:
        loadings, sampling = self._rows @ self._sampling.factor, self._sampling
        stderr = np.linalg.norm(loadings, axis=-1)
        is_own = self._uncertainty is not None
        df = self._uncertainty.of_each(loadings) if is_own else sampling.df[:, None]
        found = self.values, stderr, df, np.where(self._is_testable(stderr), stderr, np.nan)
        return Estimates(*(np.where(np.isnan(self.values), np.nan, part) for part in found))

    @np.errstate(all="ignore")
    def all_zero(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """F, the degrees of freedom of its denominator, and p. A redundant row counts once."""
        loadings = np.nan_to_num(self._rows @ self._sampling.factor)
        stderr, rest, values = (
            np.linalg.norm(loadings, axis=-1),
            loadings.copy(),
            self.values.copy(),
        )
        squares, count = np.zeros((2, len(values)))
        for j in range(values.shape[1]):  # Gram–Schmidt, so that each response has its own rank
            norm = np.linalg.norm(rest[:, j], axis=-1)
            is_new = norm > _DEPENDENT * stderr[:, j]
            reciprocal = np.where(is_new, 1 / norm, 0)[:, None]
            unit, standardized = rest[:, j] * reciprocal, values[:, j, None] * reciprocal
            along = rest[:, j + 1 :] @ unit[..., None]
            rest[:, j + 1 :] -= along * unit[:, None]
            values[:, j + 1 :] -= along[..., 0] * standardized
            squares, count = squares + standardized[:, 0] ** 2, count + is_new
        F = np.where(self._is_testable(stderr).any(axis=1), squares / count, np.nan)
        df = self._df(loadings)
        return F, df, np.asarray(f_tail(F, count, df))

    def _df(self, loadings: NDArray[Any]) -> NDArray[Any]:
        if self._uncertainty is None:
            return np.asarray(self._sampling.df)
        if loadings.shape[1] == 1:
            return np.asarray(self._uncertainty.of_each(loadings)[:, 0])
        _, values, directions = np.linalg.svd(loadings, full_matrices=False)
        counts = values > tolerances.dependence(self._dtype, *loadings.shape[1:]) * values[:, :1]
        return np.asarray(pooled(self._uncertainty.of_each(directions), counts))

    def _is_testable(self, stderr: NDArray[Any]) -> Any:
        return (self._sampling.noise < EXACT / 2).all(axis=-1, keepdims=True) & (stderr > 0)


def _by_exact_null_space(
    fit: Record, members: Any, rows: NDArray[Any]
) -> Iterator[tuple[Any, NDArray[np.bool_]]]:
    """The places of the members that have aliased columns, and which rows they can estimate.

    In single precision, the fit's own null space is too rough beside a column such as the year.
    """
    X, ranks = fit.design.fixed.values, np.atleast_1d(np.asarray(fit.gls.rank))[members]
    aliased = np.flatnonzero(ranks < X.shape[1])
    if not len(aliased):
        return
    masks = np.atleast_2d(fit.mask)[members][aliased][:, fit.rows]
    patterns, numbers = np.unique(masks, axis=0, return_inverse=True)
    norms = np.linalg.norm(X, axis=0) + (X == 0).all(axis=0)
    for number, used in enumerate(patterns):
        places = aliased[numbers == number]
        null = scipy.linalg.null_space(np.linalg.qr(X[used] / norms, mode="r"), _DEPENDENT)
        if (ranks[places] == len(null) - null.shape[1]).all():  # or rounding has cost the fit more
            theirs = (rows if len(rows) == 1 else rows[places]) / norms
            moved, sizes = (np.linalg.norm(M, axis=-1) for M in (theirs @ null, theirs))
            yield places, moved <= _INESTIMABLE * sizes
