"""Whether one model is a special case of another, so that `compare` can test it."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jax_bqr._covariances.arma import ARMA
from jax_bqr._covariances.autoregressive import AR1
from jax_bqr._covariances.compound_symmetry import CompoundSymmetry
from jax_bqr._covariances.covariance import Covariance
from jax_bqr._covariances.grouped import Grouped
from jax_bqr._covariances.kinship import Kinship
from jax_bqr._formula.record import VarianceBy

# What may be left of a column, relative to its norm, that lies in a span. Z may be in float32.
_OF_DOUBLES, _OF_SINGLES = 1e-8, 1e-4


class Candidate(NamedTuple):
    X: NDArray[Any]
    y: NDArray[Any]  # less its offsets
    weights: NDArray[Any] | None
    covariance: Covariance | None
    rows: NDArray[np.bool_]
    variance_by: VarianceBy | None


def is_special_case(small: Candidate, large: Candidate) -> bool:
    """Their used rows must be the same, in the same order."""
    shift = np.atleast_2d(small.y[..., small.rows] - large.y[..., large.rows])
    shift = np.nan_to_num(np.fmax.reduce(shift, axis=0))
    means = np.column_stack([small.X[small.rows], shift])
    return (
        _lies_in(means, large.X[large.rows], _OF_DOUBLES)
        and _have_like_variances(small, large)
        and _lies_in(_variance_terms(small), _variance_terms(large), _OF_SINGLES)
        and _has_series_of(small, large)
        and _is_scaled_alike(small, large)
    )


def _lies_in(columns: NDArray[Any], span: NDArray[Any], tolerance: float) -> bool:
    columns, span = (M / (np.linalg.norm(M, axis=0) + 1e-300) for M in (columns, span))
    left = columns - span @ np.linalg.lstsq(span, columns, rcond=1e-12)[0] if span.size else columns
    return bool((np.linalg.norm(left, axis=0) <= tolerance).all())


def _variances(model: Candidate) -> NDArray[Any]:
    """Of the residuals, up to a factor: shape (n,), or (m, n) with weights for each response."""
    variances = np.ones(len(model.rows))
    if model.covariance is not None:
        variances = variances * np.asarray(model.covariance._variances, float)
    if model.weights is not None and (model.covariance is None or model.weights.ndim > 1):
        variances = variances / model.weights
    return variances[..., model.rows]


def _have_like_variances(small: Candidate, large: Candidate) -> bool:
    ratios = _variances(small) / _variances(large)
    used = ~np.isnan(small.y[..., small.rows])
    ratios = np.where(used, ratios, np.nan)
    highest, lowest = (f.reduce(ratios, axis=-1) for f in (np.fmax, np.fmin))
    return not (highest > lowest * (1 + _OF_SINGLES)).any()


def _variance_terms(model: Candidate) -> NDArray[Any]:
    """Σ is a sum of fixed matrices, each times a parameter. Here each meets two random vectors."""
    V = np.random.default_rng(0).standard_normal((model.rows.sum(), 2))
    residual = np.atleast_2d(_variances(model))[0, :, None] * V
    codes = np.zeros(len(V)) if model.variance_by is None else model.variance_by.codes[model.rows]
    by_level = (residual * (codes == code)[:, None] for code in np.unique(codes))
    return np.column_stack([M.ravel() for M in (*by_level, *_products(model, V))])


def _is_scaled_alike(small: Candidate, large: Candidate) -> bool:
    """The levels' deviations scale a compound symmetry, but not the like random intercept."""
    if small.variance_by is None or small.covariance is None:
        return True
    return isinstance(small.covariance, CompoundSymmetry) == isinstance(
        large.covariance, CompoundSymmetry
    )


def _products(model: Candidate, V: NDArray[Any]) -> Iterator[NDArray[Any]]:
    covariance, rows = model.covariance, model.rows
    if isinstance(covariance, Kinship):
        yield np.asarray(covariance.K, float)[rows][:, rows] @ V
    parts = covariance._parts if isinstance(covariance, Grouped) else []
    for part in [covariance] if isinstance(covariance, CompoundSymmetry) else parts:
        groups = np.unique(np.asarray(part.groups)[rows], return_inverse=True)[1]
        Z = np.asarray(getattr(part, "Z", np.ones((len(rows), 1))), float)[rows]
        if isinstance(part, CompoundSymmetry):
            Z = Z * np.sqrt(np.atleast_2d(_variances(model))[0, :, None])
        for a, b in itertools.combinations_with_replacement(np.linalg.qr(Z)[0].T, 2):
            sums = [np.stack([np.bincount(groups, z * v) for v in V.T], 1)[groups] for z in (a, b)]
            yield a[:, None] * sums[1] + b[:, None] * sums[0]


def _has_series_of(small: Candidate, large: Candidate) -> bool:
    own, other = _series(small), _series(large)
    if own is None or other is None:
        return own is None
    has_orders = all(a <= b for a, b in zip(own[0], other[0], strict=True))
    return (
        has_orders and np.array_equal(own[1], other[1]) and _lies_in(own[2], other[2], _OF_SINGLES)
    )


def _series(model: Candidate) -> tuple[tuple[int, int], NDArray[Any], NDArray[Any]] | None:
    """The orders of its serial correlation, each row's series, and its time within that."""
    serial = getattr(model.covariance, "_serial", model.covariance)
    if not isinstance(serial, AR1 | ARMA):
        return None
    orders = (1, 0) if isinstance(serial, AR1) else (serial.ar.size, serial.ma.size)
    groups = np.zeros(len(model.rows)) if serial.groups is None else np.asarray(serial.groups)
    times = getattr(serial, "times", None)
    if times is None:  # each row's place in its group
        times = np.argsort(np.argsort(groups, kind="stable"))
    _, firsts, codes = np.unique(groups[model.rows], return_index=True, return_inverse=True)
    times = np.asarray(times, float)[model.rows]
    return orders, firsts[codes], (times - times[firsts[codes]])[:, None]
