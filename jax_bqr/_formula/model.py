"""From the arguments of `fit_formula` to the arrays of a fit, in R's order.

1. Each variable is evaluated on the whole table.
2. The rows where one of them is missing are dropped.
3. Each is numbers or a factor, by the type of its values. A factor keeps the levels that are left.
4. The terms are coded.

Every row of the table stays in place, and a mask drops it. So a `correlation` keeps its own times
and groups, and sees a dropped row as a gap.
"""

import collections
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg
from numpy.typing import NDArray

from jax_bqr._covariances.covariance import Covariance
from jax_bqr._covariances.kinship import Kinship
from jax_bqr._formula import coding, columns, correlations, limits, syntax, variables
from jax_bqr._formula.columns import Column, Table
from jax_bqr._formula.design import Design
from jax_bqr._formula.expressions import Expression
from jax_bqr._formula.functions import BUILT_IN
from jax_bqr._formula.names import Aliases
from jax_bqr._formula.record import VarianceBy
from jax_bqr._formula.responses import column_names, read_responses, read_weights
from jax_bqr._formula.variables import Values
from jax_bqr._inputs import host

# Each step of the search evaluates the likelihood twice for each of them.
_MOST_VARIANCES = 100


class Model(NamedTuple):
    design: Design
    observed: NDArray[Any]  # (n,) or (m, n), with NaN on the rows that it drops
    weights: NDArray[Any] | None  # (n,) or (m, n)
    responses: list[Any] | None
    correlation: Covariance | None
    dropped: dict[str, int]  # the rows, by reason
    variance_by: VarianceBy | None = None

    @property
    def y(self) -> NDArray[Any]:
        """What is fitted: the response less its offsets."""
        if not self.design.parsed.offsets:
            return self.observed
        return np.asarray(self.observed - self.in_place(self.design.offset))

    def in_place(self, values: NDArray[Any]) -> NDArray[Any]:
        """One entry for each row of the table. A dropped row repeats a row that is used."""
        return np.asarray(values[np.maximum(np.cumsum(self.design.rows) - 1, 0)])


class _Evaluated(NamedTuple):
    label: str
    expression: Expression
    values: Values


def read_model(
    formula: str,
    given: Any,
    responses: Any,
    weights: Any,
    correlation: Covariance | None,
    scope: Mapping[str, Any],
    variance_by: str | None = None,
) -> Model:
    table = Table(given)
    aliases = Aliases(table.names, collections.ChainMap(scope, BUILT_IN))  # type: ignore[arg-type]
    taken = set(column_names(responses))
    parsed = syntax.parse(formula, aliases, [name for name in table.names if name not in taken])
    if (parsed.response is None) == (responses is None):
        raise ValueError(
            "Give the response on the left of ~, or leave that side empty and pass responses."
        )
    data = {name: table.column(name) for name in aliases.columns.values()}
    codes = [*filter(None, [parsed.response]), *parsed.variables]
    found = {code: _evaluated(code, aliases, table, data, scope) for code in codes}
    if parsed.response is None:
        names, Y = read_responses(responses, table)
    else:
        names, Y = None, _numbers(found[parsed.response], "The left side")
    w = None if weights is None else read_weights(weights, table, names)
    correlation, lacks_label = correlations.on_table(correlation, table)

    gaps = [lacks_label, *(each.values.missing for each in found.values())]
    strata = None if variance_by is None else table.column(variance_by).as_factor()
    gaps += [] if strata is None else [strata.missing]
    is_missing = np.any(gaps, axis=0) | np.isnan(Y) | (False if w is None else np.isnan(w))
    is_used = ~is_missing if w is None else ~is_missing & (w > 0)
    rows, has_values = (np.atleast_2d(flags).any(axis=0) for flags in (is_used, ~is_missing))
    if not rows.any():
        empty = [repr(each.label) for each in found.values() if each.values.missing.all()]
        raise ValueError(f"No row has all its values{f': {empty[0]} has none' if empty else ''}.")
    if parsed.response is not None:
        variables.require_finite(Y[rows], found[parsed.response].label)
    dropped = {
        "missing values": int((~has_values).sum()),
        "a weight of zero": int((has_values & ~rows).sum()),
    }
    w = None if w is None else np.where(w > 0, w, 1)
    design = _design(parsed, found, data, rows)
    by = None if strata is None else _variance_by(str(variance_by), strata, rows, correlation)
    if by is not None:
        _require_residuals(by, design)
    return Model(design, np.where(is_used, Y, np.nan), w, names, correlation, dropped, by)


def _variance_by(
    name: str, factor: Column, rows: Any, correlation: Covariance | None
) -> VarianceBy:
    used = np.unique(factor.values[rows])
    levels = [columns.plain((factor.levels or [])[code]) for code in used]
    columns.require_tidy(levels, name)
    if not 2 <= len(levels) <= _MOST_VARIANCES:
        raise ValueError(
            f"variance_by needs a factor with 2 to {_MOST_VARIANCES} levels, but {name!r} has "
            f"{len(levels):,} on the rows used."
        )
    if isinstance(correlation, Kinship):
        raise ValueError("variance_by cannot go with a Kinship. Pass its within a vector instead.")
    given = np.asarray(1 if correlation is None else correlation._variances)
    codes = (np.searchsorted(used, factor.values) * rows).astype(np.int32)
    return VarianceBy(name, levels, codes, 1.0 if given.ndim else float(given))


def _require_residuals(by: VarianceBy, design: Design) -> None:
    X, codes = design.fixed.values, by.codes[design.rows]
    basis = scipy.linalg.orth(X / (np.linalg.norm(X, axis=0) + (X == 0).all(axis=0)), 1e-11)
    spare = np.bincount(codes, 1 - (basis**2).sum(axis=1))
    if spare.min() < 1e-6:
        raise ValueError(
            f"The fixed terms fit the level {by.levels[spare.argmin()]!r} of {by.name!r} exactly, "
            "so its variance cannot be estimated. Drop it, or join it to another."
        )


def _evaluated(
    code: str, aliases: Aliases, table: Table, data: Mapping[str, Column], scope: Mapping[str, Any]
) -> _Evaluated:
    label = aliases.label(code)
    try:
        expression = Expression.of(code, aliases.columns, table, scope)
    except SyntaxError as error:
        raise ValueError(f"{label!r} would not mean what it does in R: {error.msg}.") from None
    index = pd.RangeIndex(table.row_count()) if table.index is None else table.index
    values = variables.evaluate(expression, label, data, index)
    if not variables.is_rowwise(expression, values, data, index):
        # It is never evaluated again, and may have used a whole table of the caller's.
        return _Evaluated(label, expression._replace(outside={}), values._replace(is_rowwise=False))
    gaps = [data[name].missing for name in expression.columns.values()]
    if values.column.levels is None and (count := (values.missing & ~np.any(gaps, axis=0)).sum()):
        host.warn(f"{label!r} is undefined on {count} rows, which are dropped.")
    return _Evaluated(label, expression, values)


def _numbers(found: _Evaluated, role: str) -> NDArray[Any]:
    column = found.values.column
    if column.values.size != len(column.values):
        raise ValueError(
            f"{role} {found.label!r} must give one column of numbers. For several responses, "
            "leave the left side empty and pass responses."
        )
    is_column = found.expression.code in found.expression.columns
    return columns.require_numbers(
        column, f"{'Column' if is_column else role} {found.label!r}"
    ).ravel()


def _require_size(
    parsed: syntax.Parsed,
    found: dict[str, _Evaluated],
    coded: set[str],
    groupings: set[str],
    rows: Any,
) -> None:
    labels, widths, levels = {}, {}, {}
    for code in coded | groupings:
        labels[code], _, (column, *_) = found[code]
        if code in coded:  # text that should be numbers has a better message
            columns.require_usable(column, labels[code], code in found[code].expression.columns)
        if column.levels is not None or code in groupings:
            levels[code] = len(pd.unique(column.values[rows].ravel()))
        widths[code] = column.values[0].size if column.levels is None else levels[code] - 1
    limits.require_size(parsed, labels, widths, levels, len(rows))


def _design(
    parsed: syntax.Parsed, found: dict[str, _Evaluated], data: dict[str, Column], rows: Any
) -> Design:
    term_lists = [parsed.fixed, *(term.terms for term in parsed.random)]
    coded = set(itertools.chain(*itertools.chain(*term_lists)))
    groupings = {code for term in parsed.random for code in term.grouping}
    _require_size(parsed, found, coded, groupings, rows)
    made = {}
    for code in (c for c in parsed.variables if c in coded | groupings or c in parsed.offsets):
        label, expression, values = found[code]
        if code in parsed.offsets:
            values = values._replace(column=Column(_numbers(found[code], "The offset")), wide=None)
        if code in groupings and values.wide:
            raise ValueError(f"The grouping {label!r} must be one column of labels.")
        made[code] = variables.as_variable(label, expression, values, rows, code in coded)
    blocks = [coding.blocks_of(terms, made) for terms in term_lists]
    stored = {
        name: column._replace(levels=column.levels and list(map(columns.plain, column.levels)))
        for name, column in data.items()
    }
    return Design(parsed, made, blocks, stored, rows)
