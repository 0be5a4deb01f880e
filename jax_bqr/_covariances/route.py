"""How the dense factor of crossed terms is made, from what is known while tracing.

`factor.py` and `_estimation/term_family.py` ask it.
"""

import enum

from jax_bqr._backend.route import unless_forced

# Up to these, indicator columns are cheap to hold and to factor.
_MOST_INDICATOR_ENTRIES = 2**23
_MOST_QR_WORK = 2**27
# A scattered addition costs as much as this many operations in a matrix product.
_SCATTER_COST = 100
# A pair of rows takes the memory of this many entries of the table.
_PAIR_MEMORY = 2


class Crossed(enum.Enum):
    QR = enum.auto()  # of the whitened indicator columns
    GRAM_BY_TABLE = enum.auto()  # Cholesky, with the innermost groups as a dense table
    GRAM_BY_PAIRS = enum.auto()  # the same, summed over pairs of rows in an innermost group


def _suits_pairs(nested: int, crossed: int, pair_terms: int) -> bool:
    """One large group has far more pairs than the table has entries, or than int32 can count."""
    room = min(max(nested * crossed, _MOST_INDICATOR_ENTRIES * 8) // _PAIR_MEMORY, 2**31 - 1)
    return _SCATTER_COST * pair_terms < nested * crossed**2 and pair_terms < room


def choose(n: int, nested: int, crossed: int, pair_terms: int | None) -> Crossed:
    """For so many effects of each kind. `pair_terms` is None if the labels were traced."""
    work = (nested + crossed) * crossed**2
    if n * crossed <= _MOST_INDICATOR_ENTRIES and work <= _MOST_QR_WORK:
        best = Crossed.QR
    elif pair_terms is not None and _suits_pairs(nested, crossed, pair_terms):
        best = Crossed.GRAM_BY_PAIRS
    else:
        best = Crossed.GRAM_BY_TABLE
    chosen = unless_forced(best)
    return best if chosen is Crossed.GRAM_BY_PAIRS and pair_terms is None else chosen
