"""The hypotheses of Type III tests, by Goodnight's construction, which SAS and lmerTest use.

Write the model with an indicator for every level. A term's hypothesis is the set of estimable
functions that involve only it and the terms that contain it, and that are orthogonal to the
hypotheses of those. With no empty cell, it says that the term's equally weighted means are equal.

`result.py` calls it for `anova()`.
"""

from typing import Any, NamedTuple

import formulaic
import numpy as np
from numpy.typing import NDArray

from jax_bqr._formula import columns
from jax_bqr._formula.design import Design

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


def hypotheses(design: Design) -> dict[str, NDArray[Any]]:
    """For each term but the intercept, the rows C of its hypothesis C·coef = 0."""
    X, terms = design.fixed.values, design.fixed.spec.terms
    factors = {f: _factor_block(design, f) for f in design.fixed.spec.factors if f.expr != "1"}
    blocks = []
    for term in terms:
        blocks.append(_Block(np.ones((len(X), 1)), np.zeros(1, int)))
        for factor in term.factors:
            blocks[-1] = blocks[-1].times(factors[factor]) if factor in factors else blocks[-1]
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

    if sum(term.degree > 0 for term in terms) == 1:
        # lmerTest then writes the same hypothesis sequentially, which moves its degrees of freedom.
        triangle = np.asarray(np.linalg.qr(R[:, basis], mode="r")) * norms[basis]
        functions = triangle / triangle.diagonal()[:, None] @ functions

    found = {}
    for i, (term, block) in enumerate(zip(terms, blocks, strict=True)):
        own = functions[owners[basis] == i]
        above = functions[[block.lies_in(blocks[owner]) for owner in owners[basis]]]
        if len(above):
            own = own - np.linalg.lstsq(above.T, own.T)[0].T @ above
        if term.degree:
            rows = own[:, basis] @ to_coef
            scaled = rows / norms[len(owners) :]
            found[str(term)] = rows * (abs(scaled) > _DEPENDENT * abs(scaled).max(initial=0))
    return found


def _factor_block(design: Design, factor: Any) -> _Block:
    """The reference is the level that sorts first, whatever the order of the categories."""
    matrix = design.matrix([formulaic.parser.types.Term([factor])])
    name, state = frozenset([factor.expr]), matrix.spec.factor_contrasts.get(factor)
    if state is None:
        return _Block(matrix.values, np.zeros(matrix.values.shape[1], int), numeric=name)
    indicators = matrix.values
    if np.isin(indicators, (0, 1)).all() and (indicators.sum(axis=1) == 1).all():
        indicators = indicators[:, columns.in_order(list(state.levels))]
    else:  # contrasts of the user's own
        codes = np.unique(indicators, axis=0, return_inverse=True)[1]
        indicators = np.eye(codes.max() + 1)[codes]
    return _Block(indicators, np.eye(1, indicators.shape[1], dtype=int)[0], categorical=name)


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
