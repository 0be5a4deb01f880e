"""Evaluates one variable of a formula on whole columns. It is Python, with R's missing values.

NumPy and pandas turn NaN into False in a comparison, and take the sum of two booleans for their
"or". So each call and operator is rewritten to go through `_Evaluation`, which keeps a gap a gap.
"""

import ast
import builtins
import copy
import importlib
import operator
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS

from jax_bqr._formula import limits
from jax_bqr._formula.columns import Table
from jax_bqr._formula.functions import BUILT_IN, Coded

_ARITHMETIC = {"Add": "add", "Sub": "sub", "Mult": "mul", "Div": "truediv", "Pow": "pow"}
_ARITHMETIC |= {"Mod": "mod", "FloorDiv": "floordiv", "USub": "neg", "UAdd": "pos"}
_COMPARISONS = {"Eq": "eq", "NotEq": "ne", "Lt": "lt", "LtE": "le", "Gt": "gt", "GtE": "ge"}
# Functions that are meant to see missing values, or that move them to other rows.
_MEND_GAPS = {"fillna", "ffill", "bfill", "combine_first", "nan_to_num", "fmax", "fmin"}
_MEND_GAPS |= {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_MEND_GAPS |= {name for name in np.__all__ if name.startswith("nan")}
_SEE_GAPS = _MEND_GAPS | {"I", "C", "factor", "lag", "shift", "isin"}
# Their result is missing if the condition is, or the value that it picks.
_CHOOSE = {"where", "ifelse", "mask", "select"}
_AS_FUNCTION = "_function_"


class Wide(NamedTuple):
    """Several columns of numbers, as from a spline."""

    values: Any
    fields: list[Any]
    redundant: int | None = None  # the column to leave out beside an intercept, if they span one


class _Module(NamedTuple):
    name: str  # since a module cannot be pickled


class Expression(NamedTuple):
    code: str
    columns: dict[str, str]  # their names, by alias
    outside: dict[str, Any]  # what it takes from the caller
    states: dict[int, Any]  # what transforms learnt from the first table, by their place in it

    @classmethod
    def of(
        cls, code: str, aliases: Mapping[str, str], table: Table, scope: Mapping[str, Any]
    ) -> "Expression":
        nodes = list(ast.walk(_Rewriter().visit(ast.parse(code, mode="eval"))))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
        columns, outside = {}, {}
        for key in dict.fromkeys(node.id for node in names):
            name = key.removeprefix(_AS_FUNCTION)
            if key in aliases:
                columns[key] = aliases[key]
            elif key == code:
                raise ValueError(f"The table has no column {name!r}.{table.suggestion(name)}")
            elif key in bound or key == "_evaluation_":
                continue
            elif name in scope and _can_stand_for(scope[name], key != name, table):
                if scope[name] is not BUILT_IN.get(name, ...):
                    outside[key] = _own_copy(scope[name])
            elif name not in BUILT_IN and not hasattr(builtins, name):
                raise ValueError(
                    f"{name!r} is neither a column nor a function.{table.suggestion(name)}"
                )
        return cls(code, columns, outside, {})

    def on(self, series: Mapping[str, pd.Series], index: pd.Index) -> Any:
        """A Series with this index, or `Coded` or `Wide`. `series` holds the columns by name."""
        names = vars(builtins) | BUILT_IN
        names |= {_AS_FUNCTION + name: value for name, value in names.items()}
        for key, value in self.outside.items():
            names[key] = importlib.import_module(value.name) if type(value) is _Module else value
        names |= {alias: series[name] for alias, name in self.columns.items()}
        evaluation = names["_evaluation_"] = _Evaluation(index, self.states)
        tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse(self.code, mode="eval")))
        with np.errstate(all="ignore"):
            return evaluation.result(eval(compile(tree, "<formula>", "eval"), names))


def _can_stand_for(value: Any, is_called: bool, table: Table) -> bool:
    """A name that is called must be a function. A stray array must not pass for a column."""
    if is_called:
        return callable(value) and value is not TRANSFORMS["C"]
    return getattr(value, "shape", None) != (table.row_count(),)


def _own_copy(value: Any) -> Any:
    if isinstance(value, types.ModuleType):
        return _Module(value.__name__)
    return copy.copy(value) if isinstance(value, np.ndarray | list | dict | pd.Series) else value


class _Rewriter(ast.NodeTransformer):
    def __init__(self) -> None:
        self.calls = 0

    def visit_Call(self, node: ast.Call) -> Any:
        self.generic_visit(node)
        self.calls += 1
        function, place = node.func, ast.Constant(self.calls)
        if isinstance(function, ast.Attribute):
            head = [place, ast.Constant(function.attr), function.value]
            return _through("method", *head, *node.args, keywords=node.keywords)
        name = function.id if isinstance(function, ast.Name) else ""
        function = ast.Name(_AS_FUNCTION + name, ast.Load()) if name else function
        head = [place, ast.Constant(name), function]
        return _through("call", *head, *node.args, keywords=node.keywords)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        self.generic_visit(node)
        return _through("codes", node) if node.attr == "codes" else node

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        name = _ARITHMETIC.get(type(node.op).__name__)
        return _through("arithmetic", ast.Constant(name), node.left, node.right) if name else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        self.generic_visit(node)
        name = _ARITHMETIC.get(type(node.op).__name__)
        return _through("arithmetic", ast.Constant(name), node.operand) if name else node

    def visit_Compare(self, node: ast.Compare) -> Any:
        sides = [node.left, *node.comparators]
        joins = (isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr) for side in sides)
        if len(sides) > 2 or any(joins):  # & and | bind more tightly than in R
            raise SyntaxError("put each comparison in parentheses, as in (x > 0) & (z < 1)")
        self.generic_visit(node)
        name = _COMPARISONS.get(type(node.ops[0]).__name__)
        sides = [node.left, *node.comparators]
        return _through("comparison", ast.Constant(name), *sides) if name else node


def _through(method: str, *args: Any, keywords: Any = ()) -> ast.Call:
    function = ast.Attribute(ast.Name("_evaluation_", ast.Load()), method, ast.Load())
    return ast.Call(function, list(args), list(keywords))


class _Evaluation:
    def __init__(self, index: pd.Index, states: dict[int, Any]):
        self.index, self.states = index, states

    def result(self, value: Any) -> Any:
        value = self._as_rows(value)
        rows = value.values if isinstance(value, Coded | Wide) else value
        if np.shape(rows)[:1] != (len(self.index),):
            raise ValueError(f"it must have a value for each row, but has shape {np.shape(rows)}")
        if isinstance(rows, pd.Series) and not self._is_rows(rows):
            raise ValueError("its index differs from the table's")
        return value

    def arithmetic(self, name: str, /, *operands: Any) -> Any:
        return getattr(operator, name)(*(_as_numbers(self._aligned(x)) for x in operands))

    def comparison(self, name: str, /, *operands: Any) -> Any:
        operands = tuple(map(self._aligned, operands))
        gaps = self._gaps(operands)
        if not gaps.any():
            return getattr(operator, name)(*operands)
        result = pd.Series(pd.NA, self.index, "boolean")
        result[~gaps] = np.asarray(getattr(operator, name)(*self._on(~gaps, operands)), bool)
        return result

    def codes(self, value: Any) -> Any:
        """Pandas numbers a missing category −1."""
        value = self._as_rows(value)
        return value.mask(value < 0) if self._is_rows(value) else value

    def method(self, place: int, name: str, owner: Any, /, *args: Any, **options: Any) -> Any:
        if not self._is_rows(owner):
            return self.call(place, name, getattr(owner, name), *args, **options)

        def function(owner: Any, *args: Any, **options: Any) -> Any:
            return getattr(owner, name)(*args, **options)

        return self.call(place, name, function, owner, *args, **options)

    def call(
        self, place: int, name: str, function: Callable[..., Any], /, *args: Any, **options: Any
    ) -> Any:
        given = _leaves([*args, *options.values()])
        if getattr(function, "__is_stateful_transform__", False):
            limits.require_few_columns(options.get("df"), options.get("degree"))
            options["_state"] = self.states.setdefault(place, {})
            return self._on_known_rows(function, args, options)
        if not any(isinstance(x, Wide) or self._is_rows(x) for x in given):
            return function(*args, **options)
        gaps = self._gaps([x for x in given if _is_boolean(x)] if name in _CHOOSE else given)
        is_own = isinstance(function, types.FunctionType) and _is_the_callers(function)
        mends = options.get("dummy_na") or (is_own and _MEND_GAPS & {*function.__code__.co_names})
        if name in _SEE_GAPS or mends or not gaps.any():
            result = self._as_rows(function(*_mapped(_unwrapped, args), **options))
            return self._with_own_gaps(result, function, args, options) if is_own else result

        args, options = _mapped(_with_false_in_gaps, (args, options))
        result = self._as_rows(function(*_mapped(_unwrapped, args), **options))
        if is_own:
            result = self._with_own_gaps(result, function, args, options)
        if isinstance(result, Wide) and result.values.dtype.kind in "biu":  # as of get_dummies
            return result._replace(values=np.where(gaps[:, None], np.nan, result.values))
        if not self._is_rows(result) or result[gaps].isna().all():
            return result
        # A function that fills a gap from other rows, as a lag does, cannot do so without them.
        # One that gives the same from the gaps alone has only made a value of NaN.
        is_made_up = name in _CHOOSE or any(map(_is_boolean, given))
        try:
            alone = function(*self._on(gaps, args), **self._on(gaps, options))
            is_made_up |= list(map(str, alone)) == list(map(str, result[gaps]))
        except (ValueError, TypeError, IndexError):
            pass
        result = result.astype("boolean") if _is_boolean(result) else result
        return result.mask(gaps) if is_made_up else result

    def _with_own_gaps(
        self, result: Any, function: Callable[..., Any], args: Any, options: Any
    ) -> Any:
        """A comparison inside a function keeps its gaps only with pandas' nullable numbers."""
        if not (_is_boolean(result) and self._is_rows(result)):
            return result
        try:
            again = function(*_mapped(_as_nullable, args), **_mapped(_as_nullable, options))
        except (ValueError, TypeError):
            return result
        return result.astype("boolean").mask(self._gaps([again]))

    def _on_known_rows(self, function: Callable[..., Any], args: Any, options: Any) -> Any:
        """R's `scale` and its splines learn from every row that has a value."""
        args = _mapped(_as_numbers, args)
        known = ~self._gaps(args[:1])
        if not known.any():
            raise NoValues
        found = _Evaluation(self.index[known], {})._as_rows(
            function(*self._on(known, args), **options)
        )
        is_wide = isinstance(found, Wide)
        values = np.full((len(known), *np.shape(found.values)[1:]), np.nan)
        values[known] = found.values
        return found._replace(values=values) if is_wide else pd.Series(values, self.index)

    def _as_rows(self, value: Any) -> Any:
        """What has one entry or one row for each of the table's, as a Series or `Wide`."""
        if isinstance(value, FactorValues):
            about, value = value.__formulaic_metadata__, value.__wrapped__
            if isinstance(value, dict) or np.ndim(value) == 2:
                wide = self._as_rows(value)
                redundant = wide.fields.index(about.drop_field) if about.spans_intercept else None
                return Wide(wide.values, list(about.column_names or wide.fields), redundant)
            value = pd.Categorical(value) if about.kind.value == "categorical" else value
        if isinstance(value, Coded | Wide | pd.Series):
            return self._aligned(value)
        if isinstance(value, dict | pd.DataFrame):
            fields = list(value)
            return Wide(np.column_stack([self._aligned(value[f]) for f in fields]), fields)
        has_entries = isinstance(value, list | tuple | range) or hasattr(type(value), "__array__")
        if not has_entries or np.shape(value)[:1] != (len(self.index),):
            return value
        if np.ndim(value) == 2:
            return Wide(np.asarray(value), list(range(np.shape(value)[1])))
        is_array = hasattr(value, "__array__") and not isinstance(value, pd.Categorical)
        return pd.Series(np.asarray(value) if is_array else value, self.index)

    def _aligned(self, value: Any) -> Any:
        """A Series of the caller's is matched by its labels, as pandas would."""
        if not isinstance(value, pd.Series) or self._is_rows(value):
            return value
        has_all = value.index.is_unique and self.index.isin(value.index).all()
        return value.reindex(self.index) if has_all else value

    def _is_rows(self, value: Any) -> bool:
        return isinstance(value, pd.Series) and value.index.equals(self.index)

    def _gaps(self, values: Any) -> Any:
        gaps = [x.isna().to_numpy() for x in values if self._is_rows(x)]
        gaps += [pd.isna(x).any(axis=1) for x in values if self._is_block(x)]
        return np.any([np.zeros(len(self.index), bool), *gaps], axis=0)

    def _is_block(self, value: Any) -> bool:
        return isinstance(value, np.ndarray) and value.ndim == 2 and len(value) == len(self.index)

    def _on(self, rows: Any, values: Any) -> Any:
        return _mapped(lambda x: x[rows] if self._is_rows(x) or self._is_block(x) else x, values)


class NoValues(ValueError):
    """A transform was given only missing values."""


def _mapped(function: Callable[[Any], Any], value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_mapped(function, item) for item in value)
    if type(value) is dict:
        return {k: v if k == "_state" else _mapped(function, v) for k, v in value.items()}
    return function(value)


def _leaves(value: Any) -> list[Any]:
    found: list[Any] = []
    _mapped(found.append, value)
    return found


def _is_boolean(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind == "b"


def _is_the_callers(function: Callable[..., Any]) -> bool:
    package = str(function.__module__).partition(".")[0]
    return package not in ("numpy", "pandas", "scipy", "formulaic", "jax_bqr")


def _as_nullable(value: Any) -> Any:
    is_numbers = isinstance(value, pd.Series) and value.dtype.kind in "fiu"
    return value.astype("Float64") if is_numbers else _unwrapped(value)


def _with_false_in_gaps(value: Any) -> Any:
    return value.fillna(False).astype(bool) if _is_boolean(value) else value


def _unwrapped(value: Any) -> Any:
    return value.values if isinstance(value, Coded | Wide) else value


def _as_numbers(value: Any) -> Any:
    """Booleans count as zero and one. Text would be repeated or joined, which R refuses."""
    value = _unwrapped(value)
    if isinstance(value, pd.Series) and pd.api.types.infer_dtype(value) == "string":
        raise TypeError("arithmetic needs numbers")
    return value.astype(float) if _is_boolean(value) else value
