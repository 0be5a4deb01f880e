"""From terms to the columns of a matrix.

Formulaic decides which factors of a term get contrasts, so that the columns are independent. It
sees only how many variables there are, and of what kind.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jax_bqr._formula.syntax import Term
from jax_bqr._formula.variables import Variable

# A product of variables, each with a flag for whether it has contrasts in place of indicators.
Block = tuple[tuple[str, bool], ...]


class Matrix(NamedTuple):
    values: NDArray[Any]
    names: list[str]


def blocks_of(terms: list[Term], variables: Mapping[str, Variable]) -> list[Block]:
    codes = list(dict.fromkeys(itertools.chain(*terms)))
    numbered = tuple(tuple(map(codes.index, term)) for term in terms)
    spans_one = tuple(variables[code].reduction is not None for code in codes)
    _require_what_R_spans(terms, variables)
    found = _by_formulaic(numbered, spans_one)
    return [tuple((codes[i], is_reduced) for i, is_reduced in block) for block in found]


@functools.lru_cache(256)
def _by_formulaic(terms: tuple[tuple[int, ...], ...], spans_one: tuple[bool, ...]) -> Any:
    if not terms:
        return ()
    kinds = [pd.Categorical([0, 1]) if flag else [0.0, 1.0] for flag in spans_one]
    table = pd.DataFrame({f"v{i}": kind for i, kind in enumerate(kinds)}, pd.RangeIndex(2))
    texts = [":".join(f"v{i}" for i in term) or "1" for term in terms]
    spec = formulaic.Formula(texts, _ordering="none").get_model_matrix(table).model_spec
    return tuple(
        tuple((int(part.factor.expr[1:]), part.reduced) for part in scoped.factors)
        for structure in spec.structure
        for scoped in structure.scoped_terms
    )


def _require_what_R_spans(terms: list[Term], variables: Mapping[str, Variable]) -> None:
    """R gives a factor contrasts if the rest of its term lies within any earlier one.

    With numbers in that earlier term, it then leaves out columns that nothing else supplies, and
    the model changes with the reference level. Formulaic would fit a larger one.
    """

    def pieces(term: Term, whole: set[str]) -> set[frozenset[str]]:
        """Indicators span both a constant and contrasts."""
        choices = ([(), (code,)] if code in whole else [(code,)] for code in term)
        return {frozenset(itertools.chain(*choice)) for choice in itertools.product(*choices)}

    by_R: set[frozenset[str]] = set()
    needs_constant = () not in terms
    factors = [[code for code in term if variables[code].is_factor] for term in terms]
    for i, (term, own) in enumerate(zip(terms, factors, strict=True)):
        earlier = [set(), *map(set, terms[:i])]
        whole = {code for code in own if not any(set(term) - {code} <= e for e in earlier)}
        if needs_constant and own:  # R takes the factor that the formula names first
            whole.add(min(own, key=list(variables).index))
            needs_constant = False
        by_R |= pieces(term, whole)
    for term, own in zip(terms, factors, strict=True):
        if lacking := pieces(term, set(own)) - by_R:
            lower = min(lacking, key=len)
            name, other = (
                ":".join(variables[code].label for code in term if code in part)
                for part in (term, lower)
            )
            raise ValueError(
                f"R would code {name} as if {other or 'an intercept'} were in the model, so its "
                f"fit would depend on the reference level. Add {other or 'one'}."
            )


def matrix(
    blocks: list[Block], variables: Mapping[str, Variable], values: Mapping[str, Any], rows: int
) -> Matrix:
    """For the variables' `values` on so many rows. A block's first variable changes fastest."""
    parts, names = [np.zeros((rows, 0))], []
    for block in blocks:
        product, labels = np.ones((rows, 1)), [""]
        for code, is_reduced in block:
            variable = variables[code]
            own = variable.columns(values[code], is_reduced)
            product = (own[:, :, None] * product[:, None]).reshape(rows, -1)
            fields = (is_reduced and variable.reduced_names) or variable.names
            labels = [f"{label}:{field}" for field in fields for label in labels]
        parts.append(product)
        names += [label[1:] or "Intercept" for label in labels]
    return Matrix(np.concatenate(parts, axis=1), names)
