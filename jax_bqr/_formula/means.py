"""The tables of marginal means and of their contrasts. They are computed by NumPy and SciPy."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.linalg
from numpy.typing import NDArray

from jax_bqr._algebra import tolerances
from jax_bqr._formula import grid, multiplicity
from jax_bqr._formula.columns import as_text
from jax_bqr._formula.design import Design
from jax_bqr._formula.record import Record
from jax_bqr._formula.tables import by_response
from jax_bqr._regression.inference import EXACT

# The most numbers in the contrasts of all responses.
_MOST_ENTRIES = 2**27
# In double precision: the singular value of a dependent column, and a row's part along its vector.
_DEPENDENT, _INESTIMABLE = 1e-11, 1e-8


class _Estimates(NamedTuple):
    """Each has shape (responses, combinations), and is NaN where one is not estimable."""

    estimate: NDArray[Any]
    stderr: NDArray[Any]
    df: NDArray[Any]
    spread: NDArray[Any]  # the standard error, or NaN if rounding errors would decide a test


def means(fit: Record, factors: Any, by: Any, at: Any, level: float) -> pd.DataFrame:
    names = _as_names(by, "by") + _as_names(factors, "factors")
    rows, offset, labels = _averaged(fit, names, at)
    estimate, stderr, df, spread = _estimates(fit, rows, offset)
    margin = spread * multiplicity.critical("none", _as_level(level), df, 1, 2)
    columns = {"estimate": estimate, "stderr": stderr, "df": df}
    columns |= {"lower": estimate - margin, "upper": estimate + margin}
    return _table(fit, labels or [["overall"]], names or ["mean"], columns)


def contrasts(
    fit: Record, factor: Any, by: Any, at: Any, reference: Any, adjust: str, level: float
) -> pd.DataFrame:
    if adjust not in multiplicity.ADJUSTMENTS:
        raise ValueError(f'adjust must be "holm", "tukey" or "none"; got {adjust!r}.')
    outer, inner, level = _as_names(by, "by"), _as_names(factor, "factor"), _as_level(level)
    rows, offset, labels = _averaged(fit, outer + inner, at)
    levels = [" ".join(map(as_text, each)) for each in itertools.product(*labels[len(outer) :])]
    if len(levels) < 2:
        raise ValueError(f"factor must have two or more levels to compare; got {levels}.")
    if reference is None:
        later, earlier = np.tril_indices(len(levels), -1)
    else:
        (place,) = grid.places_of([reference], levels, " ".join(inner))
        later, earlier = np.delete(np.arange(len(levels)), place), np.full(len(levels) - 1, place)
    if rows[0].size // len(levels) * len(later) * np.prod(fit.batch) > _MOST_ENTRIES:
        raise ValueError(
            f"{', '.join(inner)} has {len(later):,} pairs of levels. Pass a reference."
        )

    def differences(M: NDArray[Any]) -> NDArray[Any]:
        M = M.reshape(len(M), M.shape[1] // len(levels), len(levels), *M.shape[2:])
        first, second = M[:, :, later], M[:, :, earlier]
        found = grid.without_rounding(first - second, abs(first) + abs(second))
        return found.reshape(len(M), M.shape[1] * len(later), *M.shape[3:])

    found = _estimates(fit, differences(rows), differences(offset))
    estimate, stderr, df, spread = (part.reshape(-1, len(later)) for part in found)
    with np.errstate(all="ignore"):
        t = estimate / spread
    count = np.isfinite(t).sum(axis=1, keepdims=True)
    # The number of means that would have so many pairs, as in emmeans.
    size = (1 + np.sqrt(1 + 8 * count)) / 2 if reference is None else count + 1
    margin = spread * multiplicity.critical(adjust, level, df, count, size)
    columns = {"estimate": estimate, "stderr": stderr, "df": df, "t": t}
    columns["p"] = multiplicity.p_values(adjust, t, df, count, size)
    columns |= {"lower": estimate - margin, "upper": estimate + margin}
    pairs = [f"{levels[i]} - {levels[j]}" for i, j in zip(later, earlier, strict=True)]
    return _table(fit, [*labels[: len(outer)], pairs], [*outer, "contrast"], columns)


def _as_names(names: Any, argument: str) -> list[str]:
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a column's name, or a list of names; got {names!r}.")
    return list(names)


def _as_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return level


def _averaged(fit: Record, names: list[str], at: Any) -> grid.Averaged:
    if not isinstance(fit.design, Design):
        raise ValueError(
            "An earlier release stored this fit without what means need. Fit it again."
        )
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must map a column's name to its values; got {type(at).__name__}.")
    return grid.averaged(fit.design, np.atleast_2d(fit.mask)[:, fit.rows], names, at or {})


def _table(fit: Record, labels: Any, names: list[str], columns: Any) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(labels, names=names)
    flat = {name: values.reshape(*fit.batch, len(index)) for name, values in columns.items()}
    return by_response(fit, index if len(names) > 1 else index.get_level_values(0), **flat)


def _estimates(fit: Record, rows: NDArray[Any], constants: NDArray[Any]) -> _Estimates:
    """Of rows·coef + constants, as `CovarianceFit.test` would give them one at a time."""
    gls = fit.tests if fit.estimated is None else fit.tests.fit
    cancelled = tolerances.same_value(gls.coef.dtype)
    parts = gls._sampling, None if fit.estimated is None else fit.tests._uncertainty
    sampling, uncertainty = jax.tree.map(
        lambda x: np.array(x, float)[... if fit.batch else None], parts
    )
    given = rows
    if sampling.origin is not None:
        unit, offsets, response = sampling.origin
        ones = rows @ unit[..., None]
        rows, constants = rows - ones * offsets[:, None], constants + ones[..., 0] * response

    with np.errstate(all="ignore"):
        moved, sizes = rows @ sampling.null, abs(rows) @ abs(sampling.null)
        is_estimable = (abs(moved) <= cancelled * sizes).all(axis=-1)
        for members, unmoved in _by_exact_null_space(fit, given):
            is_estimable[members] = unmoved
        loadings = rows @ sampling.factor
        estimate, stderr = (
            (rows @ sampling.x[..., None])[..., 0] + constants,
            np.linalg.norm(loadings, axis=-1),
        )
        df = sampling.df[:, None] if uncertainty is None else uncertainty.of_each(loadings)
    is_testable = (sampling.noise < EXACT / 2).all(axis=-1, keepdims=True) & (stderr > 0)
    found = estimate, stderr, df, np.where(is_testable, stderr, np.nan)
    return _Estimates(*(np.where(is_estimable, part, np.nan) for part in found))


def _by_exact_null_space(
    fit: Record, rows: NDArray[Any]
) -> Iterator[tuple[Any, NDArray[np.bool_]]]:
    """The responses that have aliased columns, and which rows they can estimate.

    In single precision, the fit's own null space is too rough beside a column such as the year.
    """
    X, ranks = fit.design.fixed.values, np.atleast_1d(np.asarray(fit.gls.rank))
    aliased = np.flatnonzero(ranks < X.shape[1])
    masks = np.atleast_2d(fit.mask)[aliased][:, fit.rows]
    patterns, numbers = np.unique(masks, axis=0, return_inverse=True)
    norms = np.linalg.norm(X, axis=0) + (X == 0).all(axis=0)
    for number, used in enumerate(patterns):
        members = aliased[numbers == number]
        null = scipy.linalg.null_space(np.linalg.qr(X[used] / norms, mode="r"), _DEPENDENT)
        if (ranks[members] == len(null) - null.shape[1]).all():  # or rounding has cost the fit more
            theirs = rows[members % len(rows)] / norms
            moved, sizes = (np.linalg.norm(M, axis=-1) for M in (theirs @ null, theirs))
            yield members, moved <= _INESTIMABLE * sizes
