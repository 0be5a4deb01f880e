"""How the triangle of [A b] is made and read, from what is known while tracing.

`solution.py` asks it.
"""

import enum
from typing import NamedTuple

from jax_bqr._backend.batching import Batch
from jax_bqr._backend.route import unless_forced

# With fewer entries in all, skipping work for the easy members does not repay compiling a test.
_FEWEST_SCREENED_ENTRIES = 2**15
# Beyond both of these, products of blocks beat k steps on vectors.
_MOST_SWEPT_WORK = 2**19
_MOST_NARROW_COLUMNS = 8
# Up to this many columns, one array for each is twice as fast as a loop, and no slower to compile.
_MOST_UNROLLED = 9


class Factoring(enum.Enum):
    SWEEP = enum.auto()
    UNROLLED_SWEEP = enum.auto()
    SWEEP_THEN_PROJECT = enum.auto()
    QR_THEN_PROJECT = enum.auto()
    QR_THEN_REFINE = enum.auto()


class Route(NamedTuple):
    factoring: Factoring
    screened: bool  # test each member of a batch, and pivot and refine only those that need it


SINGLE = Route(Factoring.SWEEP, screened=False)
FEWEST_PRODUCTS = Route(Factoring.QR_THEN_REFINE, screened=False)
ROUTES = tuple(
    Route(factoring, screened)
    for factoring in Factoring
    for screened in (False, True)
    if factoring is not (Factoring.QR_THEN_REFINE if screened else Factoring.UNROLLED_SWEEP)
)


class Problem(NamedTuple):
    n: int
    k: int
    r: int
    weighted: bool  # B is diagonal, and one device holds all rows


def allows(problem: Problem, batch: Batch, route: Route) -> bool:
    if route.factoring in (Factoring.SWEEP, Factoring.UNROLLED_SWEEP):
        return problem.weighted and not batch.shared and problem.r > 0
    return problem.weighted or route.factoring is not Factoring.SWEEP_THEN_PROJECT


def choose(problem: Problem, batch: Batch) -> Route:
    n, k, r, _ = problem
    fits = batch.members * r
    has_many_fits = fits > 1 and fits * n >= _FEWEST_SCREENED_ENTRIES
    if not problem.weighted and 0 < (fits if batch.shared else r) <= k:
        best = FEWEST_PRODUCTS
    elif not problem.weighted or (k > _MOST_NARROW_COLUMNS and n * k * k > _MOST_SWEPT_WORK):
        best = Route(Factoring.QR_THEN_PROJECT, has_many_fits)
    elif batch.shared or not 0 < r <= _MOST_NARROW_COLUMNS:
        best = Route(Factoring.SWEEP_THEN_PROJECT, has_many_fits)
    elif batch.members > 1 and k < n and batch.members * n * k >= _FEWEST_SCREENED_ENTRIES:
        factoring = Factoring.UNROLLED_SWEEP if k + r <= _MOST_UNROLLED else Factoring.SWEEP
        best = Route(factoring, screened=True)
    else:
        best = SINGLE
    return next(route for route in (unless_forced(best), best) if allows(problem, batch, route))
