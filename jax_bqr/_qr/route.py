"""Which shortcut the default tries first, from what is known while tracing.

`shortcut`, in `batching.py`, asks it.
"""

import enum
from typing import NamedTuple

from jax_bqr._backend.batching import Batch
from jax_bqr._backend.route import unless_forced

# Up to this n·k², k steps on vectors cost less than Gram passes. Their sums are in one piece.
_MOST_DIRECT_WORK = 2**16
_MOST_DIRECT_ROWS = 1024
# From so many members on, LAPACK's cost for each outweighs that of a scan's steps.
_FEWEST_SCANNED_MEMBERS = 64
# With fewer entries in all, saving a pass or two does not repay compiling the sketch.
_FEWEST_SKETCHED_ENTRIES = 2**17


class Route(enum.Enum):
    PASSES = enum.auto()
    SKETCH = enum.auto()
    LAPACK = enum.auto()
    GRAM_SCHMIDT = enum.auto()


class Problem(NamedTuple):
    n: int
    k: int
    local: bool  # one device holds all rows
    weighted: bool  # B is diagonal, and every column is live


def allows(problem: Problem, route: Route) -> bool:
    if route in (Route.LAPACK, Route.GRAM_SCHMIDT):
        return problem.local and problem.weighted
    return problem.local or route is Route.PASSES  # a sketch would move rows between devices


def choose(problem: Problem, batch: Batch) -> Route:
    n, k = problem.n, problem.k
    if problem.weighted and n <= _MOST_DIRECT_ROWS and n * k * k <= _MOST_DIRECT_WORK:
        best = Route.GRAM_SCHMIDT if batch.members >= _FEWEST_SCANNED_MEMBERS else Route.LAPACK
    else:
        best = Route.SKETCH if batch.members * n * k >= _FEWEST_SKETCHED_ENTRIES else Route.PASSES
    return next(r for r in (unless_forced(best), best, Route.PASSES) if allows(problem, r))
