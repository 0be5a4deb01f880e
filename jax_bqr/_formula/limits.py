"""Refuses a design that cannot be fitted, before `model.py` builds it."""

import math
from collections.abc import Mapping

from jax_bqr._covariances.layout import device_memory
from jax_bqr._formula.syntax import Parsed, Term

_MOST_COLUMNS = 10_000
# The copies of X, in double precision, that coding and fitting it hold at once.
_COPIES = 3
# A term of up to so many effects in each group may have more of them than there are rows.
_FEW_EFFECTS = 32


def require_few_columns(*options: object) -> None:
    """For the options that say how many columns a spline or a polynomial has."""
    if any(isinstance(option, int) and option > _MOST_COLUMNS for option in options):
        raise ValueError(f"it asks for more than the limit of {_MOST_COLUMNS:,} columns")


def require_size(
    parsed: Parsed,
    labels: Mapping[str, str],
    widths: Mapping[str, int],
    levels: Mapping[str, int],
    rows: int,
) -> None:
    """`widths` has each variable's columns beside an intercept, and `levels` its labels."""

    def name(term: Term) -> str:
        return ":".join(labels[code] for code in term)

    def count(terms: list[Term]) -> tuple[int, Term]:
        """At least so many columns, and the term with the most."""
        sizes = {term: math.prod(widths[code] for code in term) for term in terms}
        return sum(sizes.values()), max(sizes, key=sizes.__getitem__, default=())

    for terms in parsed.fixed, *(random.terms for random in parsed.random):
        columns, widest = count(terms)
        if columns > _MOST_COLUMNS or _COPIES * 8 * rows * columns > device_memory():
            raise ValueError(
                f"The design has {columns:,} columns of {rows:,} rows, and {name(widest)} alone "
                f"has {count([widest])[0]:,}. The limit is {_MOST_COLUMNS:,} columns, and what "
                "fits in memory. Drop interactions, or write an identifier as (1 | id)."
            )
    for terms, grouping in parsed.random:
        (columns, widest), groups = count(terms), max(levels[code] for code in grouping)
        if columns > _FEW_EFFECTS and columns * groups > rows:
            raise ValueError(
                f"({name(widest)} | {name(grouping)}) has {columns * groups:,} random effects for "
                f"{rows:,} rows. For one variance in place of a matrix, write "
                f"(1 | {name(grouping)}:{name(widest)})."
            )
