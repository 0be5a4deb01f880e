"""A variable of a formula: its values on the whole table, what kind they are, and its columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from numpy.typing import NDArray

from jax_bqr._formula import columns
from jax_bqr._formula.columns import Column
from jax_bqr._formula.expressions import Expression, NoValues, Wide
from jax_bqr._formula.functions import Coded

# How many of the table's rows are evaluated on their own, to see whether that changes them.
_MOST_TRIED_ROWS = 100
UNSEEN = -2


class Values(NamedTuple):
    """A column of numbers or a factor. Or several columns, as a `Column` of shape (n, m)."""

    column: Column
    wide: Wide | None = None
    contrasts: Any = None
    is_rowwise: bool = True

    @property
    def missing(self) -> NDArray[np.bool_]:
        missing = self.column.missing
        return np.asarray(missing.any(axis=1) if self.wide else missing)


def evaluate(
    expression: Expression, label: str, data: Mapping[str, Column], index: pd.Index
) -> Values:
    """`data` holds the columns, by name."""
    if expression.code in expression.columns:
        return Values(data[expression.columns[expression.code]])
    series = {name: data[name].as_series(index) for name in expression.columns.values()}
    try:
        found = expression.on(series, index)
        if isinstance(found, Wide):
            return Values(Column(np.array(found.values, float)), found._replace(values=None))
        found, contrasts = found if isinstance(found, Coded) else (found, None)
        return Values(columns.read(found), None, contrasts)
    except NoValues:
        return Values(Column(np.full(len(index), np.nan)))
    except Exception as error:  # from any function of the user's
        texts = [
            repr(name) for name in series if data[name].levels and series[name].dtype == object
        ]
        advice = f" The values in {', '.join(texts)} are not numbers." if texts else ""
        reason = str(error).rstrip(".")
        raise ValueError(f"{label!r} cannot be evaluated: {reason}.{advice}") from error


def is_rowwise(
    expression: Expression, values: Values, data: Mapping[str, Column], index: Any
) -> bool:
    """Whether each row's value is its own affair, unlike that of `x - x.mean()` or of a lag.

    It is evaluated again on parts of the table: its two extremes alone, some rows in reverse, and
    a row whose gap it has filled.
    """
    known, whole = np.flatnonzero(~values.missing), values.column
    if expression.code in expression.columns or not len(known):
        return True
    first = whole.values.reshape(len(index), -1)[known, 0]
    some = known[:: max(len(known) // _MOST_TRIED_ROWS, 2)][::-1]
    gaps = [data[name].missing[known] for name in expression.columns.values()]
    filled = [known[gap][:1] for gap in gaps if gap.any()]
    for rows in known[[first.argmin()]], known[[first.argmax()]], some, *filled:
        part = {name: data[name].take(rows) for name in expression.columns.values()}
        try:
            # Without their labels, by which they would find their match in a caller's table.
            found = evaluate(expression, "", part, pd.RangeIndex(-len(rows), 0)).column
        except ValueError:
            return False
        if not _agree(
            found,
            whole.take(rows),
            abs(np.nan_to_num(whole.values[known], posinf=0, neginf=0)).max(),
        ):
            return False
    return True


def _agree(found: Column, expected: Column, size: float) -> bool:
    if expected.levels is not None:
        return bool((found.codes_among(expected.levels) == expected.values).all())
    if found.levels is not None or found.values.shape != expected.values.shape:
        return False
    return bool(np.isclose(found.values, expected.values, rtol=1e-6, atol=1e-12 * size).all())


class Variable(NamedTuple):
    label: str
    # On all rows of the table. A factor has the levels of the used rows, and `UNSEEN` for others.
    column: Column
    expression: Expression
    is_rowwise: bool
    names: list[str]  # of all its columns, which for a factor are indicators
    reduced_names: list[str] | None = None  # beside an intercept, if those span one
    reduction: NDArray[Any] | None = None  # from the first columns to the second

    @property
    def is_factor(self) -> bool:
        return self.column.levels is not None

    def columns(self, values: NDArray[Any], is_reduced: bool) -> NDArray[Any]:
        """For its values on some rows. A missing one gives NaN."""
        if not self.is_factor:
            block = values.reshape(len(values), -1) + np.zeros(len(self.names))
            return np.asarray(block @ self.reduction if is_reduced else block)
        coding: Any = self.reduction if is_reduced else np.eye(len(self.names))
        return np.where(values[:, None] < 0, np.nan, coding[values])


def as_variable(
    label: str, expression: Expression, values: Values, rows: NDArray[np.bool_], is_coded: bool
) -> Variable:
    """One that `is_coded` goes into a matrix. The others only name groups, or drop rows."""
    column, wide = values.column, values.wide
    if column.levels is None:
        require_finite(column.values[rows], label)
        names = [f"{label}[{field}]" for field in wide.fields] if wide else [label]
        variable = Variable(label, column, expression, values.is_rowwise, names)
        if wide is None or wide.redundant is None:
            return variable
        others = names[: wide.redundant] + names[wide.redundant + 1 :]
        reduction = np.delete(np.eye(len(names)), wide.redundant, axis=1)
        return variable._replace(reduced_names=others, reduction=reduction)

    used = np.unique(column.values[rows])
    levels = [column.levels[code] for code in used]
    columns.require_tidy(levels, label)
    codes = np.full(len(column.levels) + 1, UNSEEN)
    codes[used], codes[-1] = np.arange(len(used)), -1
    column = column._replace(values=codes[column.values], levels=list(map(columns.plain, levels)))
    variable = Variable(label, column, expression, values.is_rowwise, [])
    if not is_coded:
        return variable
    if len(levels) < 2:
        raise ValueError(f"The factor {label!r} has only one level on the rows used.")
    others, reduction = _contrasts(label, levels, values.contrasts)
    names = [f"{label}[{level}]" for level in levels]
    return variable._replace(names=names, reduced_names=others, reduction=reduction)


def _contrasts(label: str, levels: list[Any], given: Any) -> tuple[list[str], NDArray[Any]]:
    """Formulaic's names and coding matrix."""
    given = TreatmentContrasts if given is None else given
    try:
        given = given() if isinstance(given, type) else given
        given = given if isinstance(given, Contrasts) else CustomContrasts(given)
        fields = given.get_coding_column_names(levels)
        matrix = np.asarray(given.get_coding_matrix(levels), float)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"The contrasts of {label!r} do not suit its levels: {error}") from error
    pattern = given.get_factor_format(levels)
    return [pattern.format(name=label, field=field) for field in fields], matrix


def require_finite(values: NDArray[Any], label: str) -> None:
    if count := np.isinf(values).reshape(len(values), -1).any(axis=1).sum():
        raise ValueError(
            f"{label!r} is infinite or undefined on {count} rows. Drop them, or mark them as "
            "missing with NaN."
        )
