"""The tables of marginal means and of their contrasts. They are computed by NumPy and SciPy."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jax_bqr._formula import grid, multiplicity
from jax_bqr._formula.columns import as_text
from jax_bqr._formula.combinations import Combinations
from jax_bqr._formula.design import Design
from jax_bqr._formula.record import Record
from jax_bqr._formula.tables import by_response

# The most numbers in the contrasts of all responses.
_MOST_ENTRIES = 2**27


def means(fit: Record, factors: Any, by: Any, at: Any, level: float) -> pd.DataFrame:
    names = _as_names(by, "by") + _as_names(factors, "factors")
    rows, offset, labels = _averaged(fit, names, at)
    estimate, stderr, df, spread = Combinations(fit, rows, offset).each()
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

    found = Combinations(fit, differences(rows), differences(offset)).each()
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
