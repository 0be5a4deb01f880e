"""The hypotheses of Type III tests, by Goodnight's construction, which SAS and lmerTest use.

Write the model with an indicator for every level. A term's hypothesis is the set of estimable
functions that involve only it and the terms that contain it, and that are orthogonal to the
hypotheses of those. With no empty cell, it says that the term's equally weighted means are equal.

`tables.py` calls it for `anova()`.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from jax_bqr._formula import columns
from jax_bqr._formula.columns import Column

# What is left of a column, relative to its norm, if it depends on others.
_DEPENDENT = 1e-10


class _Block(NamedTuple):
    """The columns of a factor or a term. Those that involve no reference level come first."""

    values: NDArray[Any]
    references: NDArray[np.int_]  # how many each column involves
    categorical: frozenset[str] = frozenset()
    numeric: frozenset[str] = frozenset()

    def times(self, other: "_Block") -> "_Block":
        values = (self.values[:, :, None] * other.values[:, None]).reshape(len(self.values), -1)
        references = np.add.outer(self.references, other.references).ravel()
        order = np.argsort(references, kind="stable")
        names = self.categorical | other.categorical, self.numeric | other.numeric
        return _Block(values[:, order], references[order], *names)

    def lies_in(self, other: "_Block") -> bool:
        return self.categorical < other.categorical and self.numeric == other.numeric


def is_sequential(terms: Mapping[str, Any]) -> bool:
    """With one term, lmerTest writes the same hypothesis in a way that depends on the rows.

    That moves its degrees of freedom a little.
    """
    return sum(map(bool, terms.values())) == 1


def hypotheses(
    terms: Mapping[str, Mapping[str, Column]], X: NDArray[Any], rows: Any = slice(None)
) -> dict[str, NDArray[Any]]:
    """For each term but the intercept, the rows C of its hypothesis C·coef = 0, on these `rows`."""
    rows = np.arange(len(X))[rows]
    rows = rows if is_sequential(terms) else _spanning_rows(terms, rows)
    X, blocks = X[rows], []
    for variables in terms.values():
        blocks.append(_Block(np.ones((len(X), 1)), np.zeros(1, int)))
        for name, column in variables.items():
            blocks[-1] = blocks[-1].times(_block_of(name, column.take(rows)))
    if not blocks:
        return {}
    owners = np.repeat(np.arange(len(terms)), [block.values.shape[1] for block in blocks])

    # One triangle stands in for the n rows.
    both = np.column_stack([*(block.values for block in blocks), X])
    norms = np.linalg.norm(both, axis=0)
    norms[norms == 0] = 1
    R = np.asarray(np.linalg.qr(both / norms, mode="r"))
    basis = _independent_columns(R[:, : len(owners)])
    coordinates = np.linalg.lstsq(R[:, basis], R)[0]
    coordinates *= (abs(coordinates) > 10 * _DEPENDENT) * norms / norms[basis, None]
    functions, to_coef = coordinates[:, : len(owners)], coordinates[:, len(owners) :]

    if is_sequential(terms):
        triangle = np.asarray(np.linalg.qr(R[:, basis], mode="r")) * norms[basis]
        functions = triangle / triangle.diagonal()[:, None] @ functions

    found = {}
    for i, (term, block) in enumerate(zip(terms, blocks, strict=True)):
        own = functions[owners[basis] == i]
        above = functions[[block.lies_in(blocks[owner]) for owner in owners[basis]]]
        if len(above):
            own = own - np.linalg.lstsq(above.T, own.T)[0].T @ above
        if terms[term]:
            C = own[:, basis] @ to_coef
            scaled = C / norms[len(owners) :]
            found[term] = C * (abs(scaled) > _DEPENDENT * abs(scaled).max(initial=0))
    return found


def _spanning_rows(terms: Mapping[str, Mapping[str, Column]], rows: NDArray[Any]) -> NDArray[Any]:
    """A few rows of each cell, of which its others are combinations. They suffice."""
    cells, products = np.zeros(len(rows), int), {(): np.ones((len(rows), 1))}
    factors = {n: c for variables in terms.values() for n, c in variables.items() if c.levels}
    for factor in factors.values():
        cells = np.unique(
            cells * len(factor.levels or []) + factor.values[rows], return_inverse=True
        )[1]
    for variables in terms.values():
        numbers = [_block_of(n, c.take(rows)) for n, c in variables.items() if n not in factors]
        key: Any = tuple(name for name in variables if name not in factors)
        if key not in products:
            products[key] = functools.reduce(_Block.times, numbers).values
    N = np.column_stack(list(products.values()))
    N /= np.linalg.norm(N, axis=0) + np.finfo(float).tiny
    chosen = []
    for cell in np.split(np.argsort(cells, kind="stable"), np.cumsum(np.bincount(cells))[:-1]):
        chosen += cell[
            scipy.linalg.qr(N[cell].T, mode="r", pivoting=True)[1][: N.shape[1]]
        ].tolist()
    return np.asarray(rows[np.sort(chosen)])


def _block_of(name: str, column: Column) -> _Block:
    """The reference is the level that sorts first, whatever the order of the categories."""
    if column.levels is None:
        values = column.values.reshape(len(column.values), -1)
        return _Block(values, np.zeros(values.shape[1], int), numeric=frozenset([name]))
    order = np.array(columns.in_order(column.levels))
    indicators = 1.0 * (column.values[:, None] == order[np.isin(order, column.values)])
    references = np.eye(1, indicators.shape[1], dtype=int)[0]
    return _Block(indicators, references, categorical=frozenset([name]))


def _independent_columns(A: NDArray[Any]) -> list[int]:
    """Those of norm one or zero that do not depend on the ones before them.

    In NumPy, since it needs double precision whatever JAX's is, and should compile nothing.
    """
    chosen, Q = [], A[:, :0]
    for j, column in enumerate(A.T):
        for _ in range(2):
            column = column - Q @ (column @ Q)
        if (norm := np.linalg.norm(column)) > _DEPENDENT:
            chosen.append(j)
            Q = np.column_stack([Q, column / norm])
    return chosen
