"""A formula's matrices on one table, and the same coding applied to another.

A `Design` is stored as its formula and its columns. So a pickle holds nothing of formulaic's or
pandas's, whose own formats change.

`model.py` makes one, and the result keeps it for predictions and tests.
"""

import builtins
import importlib
import types
import warnings
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.transforms import TRANSFORMS
from numpy.typing import NDArray

from jax_bqr._formula import columns, syntax
from jax_bqr._formula.columns import Column, Table

_R_NAMES = {"factor": TRANSFORMS["C"], "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "pi": np.pi}


class Matrix(NamedTuple):
    values: NDArray[Any]
    spec: Any  # formulaic's, which holds the levels, the contrasts and the transforms' state

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)


class Grouping(NamedTuple):
    codes: NDArray[np.int_]
    levels: list[tuple[Any, ...]]  # one label for each of its columns


def read_columns(
    parsed: syntax.Parsed, table: Table, scope: Mapping[str, Any]
) -> tuple[dict[str, Column], dict[str, Any]]:
    """The columns that a formula uses, and the functions and constants it takes from `scope`."""
    names, others = syntax.names_in(parsed.factors)
    outside = {}
    for name in others:
        if name in table.names:
            names.append(name)
        elif name in scope and getattr(scope[name], "shape", None) != (table.length,):
            outside[name] = scope[name]
        elif name not in TRANSFORMS and name not in _R_NAMES and not hasattr(builtins, name):
            raise ValueError(
                f"{name!r} is neither a column nor a function.{table.suggestion(name)}"
            )
    groupings = [name for term in parsed.random for name in term.grouping]
    found = {name: table.column(name) for name in [*names, *groupings]}
    left_side = [factor for term in parsed.response for factor in term.factors]
    for factor in parsed.factors:
        if factor.eval_method.value == "lookup" and factor not in left_side:
            columns.require_usable(found[factor.expr], factor.expr)
    return found, outside


class Design:
    def __init__(self, formula: str, data: dict[str, Column], scope: dict[str, Any]):
        """`data` holds the rows that are used, of which none is missing."""
        self.formula, self.data, self.scope = formula, data, scope

    def stored(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.scope.items() if isinstance(v, types.ModuleType)}
        scope = {name: value for name, value in self.scope.items() if name not in modules}
        data = {name: tuple(column) for name, column in self.data.items()}
        return {"formula": self.formula, "data": data, "scope": scope, "modules": modules}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Design":
        modules = {name: importlib.import_module(path) for name, path in stored["modules"].items()}
        data = {name: Column(*parts) for name, parts in stored["data"].items()}
        return cls(stored["formula"], data, stored["scope"] | modules)

    @cached_property
    def parsed(self) -> syntax.Parsed:
        return syntax.parse(self.formula)

    @cached_property
    def fixed(self) -> Matrix:
        return self.matrix(self.parsed.fixed)

    @cached_property
    def random(self) -> list[Matrix]:
        return [self.matrix(term.terms) for term in self.parsed.random]

    @cached_property
    def groupings(self) -> dict[tuple[str, ...], Grouping]:
        found = {names: _grouping(self.data, names) for _, names in self.parsed.random}
        for names, grouping in found.items():
            if len(grouping.levels) < 2:
                raise ValueError(f"The grouping {':'.join(names)!r} has only one level.")
        return found

    def response(self) -> NDArray[Any]:
        (factor,) = self.parsed.response[0].factors
        if factor.eval_method.value == "lookup":
            values = columns.require_numbers(self.data[factor.expr], f"Column {factor.expr!r}")
            return _finite(values[:, None], [factor.expr])[:, 0]
        values = self.matrix(self.parsed.response).values
        if values.shape[1] != 1:
            raise ValueError(f"The left side {factor.expr!r} must give one column of numbers.")
        return values[:, 0]

    def matrix(self, terms: list[Any]) -> Matrix:
        spec = formulaic.ModelSpec(formulaic.Formula(terms), na_action="ignore", output="numpy")
        found = self._evaluate(spec, self.data)
        for factor, state in found.spec.factor_contrasts.items():
            if len(state.levels) < 2:
                raise ValueError(f"The factor {factor.expr!r} has only one level on the rows used.")
        return found

    def on_table(self, matrix: Matrix, table: Table) -> NDArray[Any]:
        """The same columns for other rows. A row with a missing value is NaN."""
        factors = [f for f in matrix.spec.factors if f.eval_method.value != "literal"]
        names, others = syntax.names_in(factors)
        data = {n: self._recoded(n, table) for n in [*names, *others] if n in self.data}
        rows = ~np.any([np.zeros(table.row_count(), bool), *(c.missing for c in data.values())], 0)
        values = np.full((len(rows), matrix.values.shape[1]), np.nan)
        if rows.any():
            data = {
                name: column._replace(values=column.values[rows]) for name, column in data.items()
            }
            values[rows] = self._evaluate(matrix.spec, data, int(rows.sum())).values
        return values

    def groups_on_table(self, names: tuple[str, ...], table: Table) -> NDArray[np.int_]:
        """Each row's level of this grouping, or −1 for one that was not seen."""
        new = _grouping({name: table.column(name) for name in names}, names)
        known = {_key(level): i for i, level in enumerate(self.groupings[names].levels)}
        return np.array([*(known.get(_key(level), -1) for level in new.levels), -1])[new.codes]

    def _recoded(self, name: str, table: Table) -> Column:
        old, new = self.data[name], table.column(name)
        if old.levels is None:
            return Column(columns.require_numbers(new, f"Column {name!r}"))
        new = new.as_factor()
        codes = np.append(columns.positions(new.levels or [], old.levels), -1)[new.values]
        if (unseen := (codes < 0) & ~new.missing).any():
            raise ValueError(
                f"Column {name!r} has the level {(new.levels or [])[new.values[unseen][0]]!r}, "
                f"which the fit has not seen. Its levels are {old.levels[:12]}."
            )
        return old._replace(values=codes)

    def _evaluate(self, spec: Any, data: dict[str, Column], length: int | None = None) -> Matrix:
        length = len(next(iter(self.data.values())).values) if length is None else length
        factors = [factor for term in spec.formula for factor in term.factors]
        roles = {syntax.plain_column(factor): "factor" for factor in factors}
        roles |= {factor.expr: "bare" for factor in factors}
        series = {name: _as_series(column, roles.get(name)) for name, column in data.items()}
        frame = pd.DataFrame(series, index=pd.RangeIndex(length))
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                found = spec.get_model_matrix(frame, context=_R_NAMES | self.scope)
                values = np.asarray(found, float).reshape(length, -1)
            except (DataMismatchWarning, FormulaicError, TypeError, ValueError) as error:
                raise ValueError(_explained(error, spec, data)) from error
        return Matrix(_finite(values, found.model_spec.column_names), found.model_spec)


def _explained(error: Exception, spec: Any, data: dict[str, Column]) -> str:
    reason = str(error).split(" They are being")[0]
    if isinstance(error, DataMismatchWarning):
        return f"A factor in {spec.formula} has a level that the fit has not seen. {reason}"
    texts = [repr(name) for name, column in data.items() if column.levels and name in reason]
    advice = f" The values in {', '.join(texts)} are not numbers." if texts else ""
    return f"The terms {spec.formula} cannot be evaluated.{advice} {reason}"


def _as_series(column: Column, role: str | None) -> Any:
    """The column is used "bare", or as a "factor" through C, or else only in expressions."""
    if column.levels is None:
        # So that C(k) names its levels 1 and 2, and not 1.0 and 2.0.
        is_label = role == "factor" and (column.values % 1 == 0).all()
        return column.values.astype(np.int64) if is_label else column.values
    if role is None and all(isinstance(level, bool) for level in column.levels):
        return np.array(column.levels)[column.values]
    return pd.Categorical.from_codes(column.values, column.levels)


def _finite(values: NDArray[Any], names: Iterable[str]) -> NDArray[Any]:
    for name, count in zip(names, (~np.isfinite(values)).sum(axis=0), strict=True):
        if count:
            raise ValueError(
                f"{name!r} is infinite or undefined on {count} rows. Drop them, or mark them as "
                "missing with NaN."
            )
    return values


def _grouping(data: Mapping[str, Column], names: tuple[str, ...]) -> Grouping:
    """A row with a missing label gets the code −1."""
    parts = [data[name].as_factor() for name in names]
    codes = np.zeros(len(parts[0].values), int)
    for part in parts:
        pairs = codes * (len(part.levels or []) + 1) + part.values + 1
        _, firsts, codes = np.unique(pairs, return_index=True, return_inverse=True)
    levels = [_labels(part, firsts) for part in parts]
    is_missing = np.any([part.missing for part in parts], axis=0)
    return Grouping(np.where(is_missing, -1, codes), list(zip(*levels, strict=True)))


def _labels(column: Column, rows: NDArray[np.int_]) -> list[Any]:
    levels = [*(column.levels or []), None]
    return [levels[code] for code in column.values[rows]]


def _key(level: tuple[Any, ...]) -> tuple[str, ...]:
    return tuple(map(columns.as_text, level))
