"""What a `Design` offers to the tables, for a fit that was stored in format 4."""

import importlib
from functools import cached_property
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from numpy.typing import NDArray

from jax_bqr._formula import columns
from jax_bqr._formula.coding import Matrix
from jax_bqr._formula.columns import Column, Table
from jax_bqr._formula.design import Grouping, NewRows, RandomPart
from jax_bqr._formula.variables import UNSEEN, require_finite
from jax_bqr._formula.version_4 import syntax

_R_NAMES = {"factor": TRANSFORMS["C"], "sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "pi": np.pi}


class StoredDesign:
    def __init__(self, stored: dict[str, Any]):
        modules = {name: importlib.import_module(path) for name, path in stored["modules"].items()}
        self._scope = _R_NAMES | stored["scope"] | modules
        self._data = {name: Column(*parts) for name, parts in stored["data"].items()}
        self._parsed = syntax.parse(stored["formula"])
        term_lists = [self._parsed.fixed, *(term.terms for term in self._parsed.random)]
        self._matrices = list(map(self._matrix, term_lists))

    @cached_property
    def fixed(self) -> Matrix:
        return _plain(self._matrices[0])

    @cached_property
    def random(self) -> list[RandomPart]:
        names = [term.grouping for term in self._parsed.random]
        groupings = (Grouping.of(":".join(own), [self._data[n] for n in own]) for own in names)
        return list(map(RandomPart, map(_plain, self._matrices[1:]), groupings))

    @property
    def terms(self) -> dict[str, dict[str, Column]]:
        return {
            str(term) * bool(term.degree): {
                factor.expr: self._variable(factor) for factor in term.factors if factor.expr != "1"
            }
            for term in self._matrices[0].model_spec.terms
        }

    def on_table(self, table: Table, with_random: bool) -> NewRows:
        parts = zip(self._parsed.random, self._matrices[1:], self.random, strict=True)
        random = [
            (self._on_table(Z, table), part.grouping.find(list(map(table.column, term.grouping))))
            for term, Z, part in (parts if with_random else ())
        ]
        return NewRows(self._on_table(self._matrices[0], table), 0, random)

    def _variable(self, factor: Any) -> Column:
        matrix = self._matrix([formulaic.parser.types.Term([factor])])
        values, state = np.asarray(matrix, float), matrix.model_spec.factor_contrasts.get(factor)
        if state is None:
            return Column(values)
        if np.isin(values, (0, 1)).all() and (values.sum(axis=1) == 1).all():
            return Column(values.argmax(axis=1), list(state.levels))
        codes = np.unique(values, axis=0, return_inverse=True)[1]  # of the user's own contrasts
        return Column(codes, list(range(codes.max() + 1)))

    def _matrix(self, terms: list[Any]) -> Any:
        spec = formulaic.ModelSpec(formulaic.Formula(terms), na_action="ignore", output="numpy")
        return self._evaluate(spec, self._data, len(next(iter(self._data.values())).values))

    def _on_table(self, matrix: Any, table: Table) -> NDArray[Any]:
        spec = matrix.model_spec
        names, others = syntax.names_in(f for f in spec.factors if f.eval_method.value != "literal")
        data = {n: self._recoded(n, table) for n in [*names, *others] if n in self._data}
        rows = ~np.any([np.zeros(table.row_count(), bool), *(c.missing for c in data.values())], 0)
        values = np.full((len(rows), matrix.shape[1]), np.nan)
        if rows.any():
            data = {name: column.take(rows) for name, column in data.items()}
            self._require_seen(spec, data, int(rows.sum()))
            values[rows] = np.asarray(self._evaluate(spec, data, int(rows.sum())), float)
            require_finite(values, str(spec.formula))
        return values

    def _require_seen(self, spec: Any, data: dict[str, Column], length: int) -> None:
        """Formulaic only warns of a new level, and codes it as the reference."""
        for factor, state in spec.factor_contrasts.items():
            term = formulaic.Formula([formulaic.parser.types.Term([factor])])
            alone = formulaic.ModelSpec(
                term, na_action="ignore", output="numpy", transform_state=spec.transform_state
            )
            found = self._evaluate(alone, data, length)
            new, has_level = found.model_spec.factor_contrasts[factor].levels, found.any(axis=1)
            if (columns.positions(new, list(state.levels)) < 0).any() or not has_level.all():
                raise ValueError(f"{factor.expr!r} has a level that the fit has not seen.")

    def _recoded(self, name: str, table: Table) -> Column:
        old, new = self._data[name], table.column(name)
        if old.levels is None:
            return Column(columns.require_numbers(new, f"Column {name!r}"))
        codes = new.codes_among(old.levels, UNSEEN)
        if (codes == UNSEEN).any():
            raise ValueError(
                f"Column {name!r} has a level that the fit has not seen. Its levels are "
                f"{old.levels[:12]}."
            )
        return old._replace(values=codes)

    def _evaluate(self, spec: Any, data: dict[str, Column], length: int) -> Any:
        factors = [factor for term in spec.formula for factor in term.factors]
        roles = {syntax.plain_column(factor): "factor" for factor in factors}
        roles |= {factor.expr: "bare" for factor in factors}
        series = {name: _as_series(column, roles.get(name)) for name, column in data.items()}
        try:
            with np.errstate(all="ignore"):
                frame = pd.DataFrame(series, index=pd.RangeIndex(length))
                return spec.get_model_matrix(frame, context=self._scope)
        except (FormulaicError, TypeError) as error:
            raise ValueError(f"The terms {spec.formula} cannot be evaluated. {error}") from error


def _plain(matrix: Any) -> Matrix:
    return Matrix(np.asarray(matrix, float), list(matrix.model_spec.column_names))


def _as_series(column: Column, role: str | None) -> Any:
    """The column is used "bare", or as a "factor" through C, or else only in expressions."""
    if column.levels is None:
        # So that C(k) names its levels 1 and 2, and not 1.0 and 2.0.
        is_label = role == "factor" and (column.values % 1 == 0).all()
        return column.values.astype(np.int64) if is_label else column.values
    if role is None and all(isinstance(level, bool) for level in column.levels):
        return np.array(column.levels)[column.values]
    return pd.Categorical.from_codes(column.values, column.levels)
