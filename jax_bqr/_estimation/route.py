"""How a likelihood of one variance is evaluated, from the size of the batch.

`likelihood.py` asks it.
"""

import enum

from jax_bqr._backend.batching import Batch
from jax_bqr._backend.route import unless_forced

# From so many fits on, matrix products over the batch repay compiling a second search.
_FEWEST_SUMMED_MEMBERS = 64


class Rotated(enum.Enum):
    BY_ROWS = enum.auto()  # Gram–Schmidt on the rotated rows
    BY_SUMS = enum.auto()  # weighted sums of squares, and the rows for members where those cancel


def choose(batch: Batch) -> Rotated:
    is_large = batch.members >= _FEWEST_SUMMED_MEMBERS
    return unless_forced(Rotated.BY_SUMS if is_large else Rotated.BY_ROWS)
