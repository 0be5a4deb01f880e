"""A formula's matrices on one table, and the same coding applied to another.

A `Design` holds the values of its variables and what their transforms learnt, as plain arrays. So a
pickle holds nothing of Formulaic's or pandas', whose own formats change.

`model.py` makes one, and the result keeps it for predictions and tests.
"""

import dataclasses
import re
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jax_bqr._formula import coding, columns
from jax_bqr._formula.coding import Block, Matrix
from jax_bqr._formula.columns import Column, Table
from jax_bqr._formula.syntax import Parsed, Term
from jax_bqr._formula.variables import UNSEEN, Variable, evaluate, is_rowwise, require_finite


class Grouping(NamedTuple):
    name: str
    codes: NDArray[np.int_]
    parts: list[Column]  # the factors whose combinations these are, with a row for each group

    @classmethod
    def of(cls, name: str, factors: list[Column]) -> "Grouping":
        factors = [factor.as_factor() for factor in factors]
        firsts, codes = _combinations([factor.values for factor in factors])
        if len(firsts) < 2:
            raise ValueError(f"The grouping {name!r} has only one level.")
        return cls(name, codes, [factor.take(firsts) for factor in factors])

    @property
    def levels(self) -> list[tuple[Any, ...]]:
        labels = ([(part.levels or [])[code] for code in part.values] for part in self.parts)
        return list(zip(*labels, strict=True))

    def find(self, factors: list[Column]) -> NDArray[np.int_]:
        """The group of each of these rows, or −1 for one that was not seen."""
        pairs = zip(self.parts, factors, strict=True)
        both = [np.r_[own.values, new.codes_among(own.levels or [])] for own, new in pairs]
        firsts, codes = _combinations(both)
        count = len(self.parts[0].values)
        return np.where(firsts < count, firsts, -1)[codes[count:]]


def _combinations(factors: list[NDArray[np.int_]]) -> tuple[NDArray[np.int_], NDArray[np.int_]]:
    """The first row of each distinct combination of codes, in order, and each row's number."""
    codes = np.zeros(len(factors[0]), int)
    for factor in factors:
        pairs = codes * (factor.max() + 2) + factor + 1
        _, firsts, codes = np.unique(pairs, return_index=True, return_inverse=True)
    return firsts, codes


class RandomPart(NamedTuple):
    Z: Matrix
    grouping: Grouping


class NewRows(NamedTuple):
    X: NDArray[Any]
    offset: Any
    random: list[tuple[NDArray[Any], NDArray[np.int_]]]  # each term's Z, and each row's group


@dataclasses.dataclass
class Design:
    """Its matrices have only the `rows` that are used."""

    parsed: Parsed
    variables: dict[str, Variable]  # by their code
    blocks: list[list[Block]]  # of X, and then of each Z
    data: dict[str, Column]  # the columns that the variables were made from
    rows: NDArray[np.bool_]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @cached_property
    def fixed(self) -> Matrix:
        return self._matrix(self.blocks[0])

    @cached_property
    def random(self) -> list[RandomPart]:
        terms = self.parsed.random
        groupings = {term.grouping: self._grouping(term.grouping) for term in terms}
        pairs = zip(terms, self.blocks[1:], strict=True)
        return [RandomPart(self._matrix(blocks), groupings[t.grouping]) for t, blocks in pairs]

    @property
    def offset(self) -> Any:
        return sum(self._used(code).values for code in self.parsed.offsets)

    @property
    def terms(self) -> dict[str, dict[str, Column]]:
        """By label, each fixed term's variables. The intercept has none."""
        terms = {}
        for term in self.parsed.fixed:
            labels = (self.variables[code].label for code in term)
            # A column that is named a:b must not pass for the interaction.
            label = ":".join(f"`{x}`" if ":" in x and x in self.data else x for x in labels)
            terms[label] = {code: self._used(code) for code in term}
        return terms

    def labels_of_all_rows(self) -> NDArray[np.int_]:
        """The first random term's group for each row of the table, dropped or not, or −1."""
        factors = [self.variables[code].column for code in self.parsed.random[0].grouping]
        known = [
            factor._replace(values=np.maximum(factor.values, -1)) if factor.levels else factor
            for factor in factors
        ]
        return self.random[0].grouping.find(known)

    def on_table(self, table: Table, with_random: bool) -> NewRows:
        """A row with a missing value is NaN."""
        parts = list(zip(self.parsed.random, self.blocks[1:], self.random, strict=True))
        parts = parts if with_random else []
        all_blocks = [self.blocks[0], *(blocks for _, blocks, _ in parts)]
        codes = [code for blocks in all_blocks for block in blocks for code, _ in block]
        values = {c: self.recoded(c, table) for c in dict.fromkeys(codes + self.parsed.offsets)}
        groups = [
            part.grouping.find([self._on_table(code, table) for code in term.grouping])
            for term, _, part in parts
        ]
        n = table.row_count()
        X, *Zs = (coding.matrix(blocks, self.variables, values, n).values for blocks in all_blocks)
        offset = sum(values[code] for code in self.parsed.offsets)
        return NewRows(X, offset, list(zip(Zs, groups, strict=True)))

    def _used(self, code: str) -> Column:
        return self.variables[code].column.take(self.rows)

    def _matrix(self, blocks: list[Block]) -> Matrix:
        values = {code: self._used(code).values for block in blocks for code, _ in block}
        return coding.matrix(blocks, self.variables, values, int(self.rows.sum()))

    def _grouping(self, term: Term) -> Grouping:
        labels = (self.variables[code].label for code in term)
        names = (re.sub(r"^(?:C|factor)\((?:`([^`]*)`|([\w.]+))\)$", r"\1\2", x) for x in labels)
        return Grouping.of(":".join(names), [self._used(code) for code in term])

    def recoded(self, code: str, table: Table, refuses_unseen: bool = True) -> NDArray[Any]:
        variable, new = self.variables[code], self._on_table(code, table)
        if variable.column.levels is None:
            numbers = columns.require_numbers(new, f"Column {variable.label!r}")
            require_finite(numbers, variable.label)
            return numbers
        codes = new.codes_among(variable.column.levels, UNSEEN)
        if refuses_unseen and (codes == UNSEEN).any():
            new = new.as_factor()
            level = (new.levels or [])[new.values[codes == UNSEEN][0]]
            raise ValueError(
                f"{variable.label!r} has the level {level!r}, which the fit has not seen. Its "
                f"levels are {variable.column.levels[:12]}."
            )
        return codes

    def _on_table(self, code: str, table: Table) -> Column:
        variable = self.variables[code]
        names = list(variable.expression.columns.values())
        if code in variable.expression.columns:
            return table.column(names[0])
        data = {name: _like(self.data[name], table.column(name), name) for name in names}
        if variable.is_rowwise:
            index = pd.RangeIndex(table.row_count())
            values = evaluate(variable.expression, variable.label, data, index)
            # The fit's table may not have shown it, if it had no gap to fill or outlier to clip.
            if is_rowwise(variable.expression, values, data, index):
                return values.column
        if not self._is_own(table):
            raise ValueError(
                f"{variable.label!r} depends on the other rows of the table, so it has no value "
                "for new ones. Make it a column of both tables, or use center(), scale(), poly() "
                "or bs(), which remember the fit's."
            )
        column = variable.column
        return column._replace(values=np.maximum(column.values, -1)) if column.levels else column

    def _is_own(self, table: Table) -> bool:
        """Whether this is the table that was fitted, as far as its columns tell."""
        shared = {name: old for name, old in self.data.items() if name in table.names}
        for name, old in shared.items():
            new = table.column(name)
            found = new.values if old.levels is None else new.codes_among(old.levels, UNSEEN)
            if not np.array_equal(found, old.values, equal_nan=True):
                return False
        return bool(shared)


def _like(old: Column, new: Column, name: str) -> Column:
    """A new table's column in the type that the fit's had, with its labels and their order."""
    if old.levels is None:
        if new.levels and all(isinstance(level, str) for level in new.levels):
            numbers = pd.to_numeric(pd.Series(new.levels), errors="coerce").to_numpy(float)
            if not np.isnan(numbers).any():
                return Column(np.append(numbers, np.nan)[new.values])
        return Column(columns.require_numbers(new, f"Column {name!r}"))
    new, levels = new.as_factor(), list(old.levels)
    labels = new.levels or []
    places = columns.positions(labels, old.levels)
    for i in np.unique(new.values[~new.missing]):
        if places[i] < 0 and old.is_ordered:
            raise ValueError(f"{name!r} has the level {labels[i]!r}, which the fit has not seen.")
        if places[i] < 0:
            places[i], levels = len(levels), [*levels, labels[i]]
        elif columns.plain(labels[i]) == levels[places[i]] and isinstance(labels[i], pd.Interval):
            levels[places[i]] = labels[i]  # which is stored as text
    return old._replace(values=np.append(places, -1)[new.values], levels=levels)
