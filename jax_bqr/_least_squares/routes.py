"""The basic solution of min ‖Ax − b‖_B, by the route that suits its size. Not differentiated.

With a diagonal B, a small or narrow problem is eliminated directly and refined, and a large
batch gets one sweep first. Every other problem, and a batch that shares A and B, goes through
A = QR.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bqr._backend import batching, sharding
from jax_bqr._backend.products import inner_with_shared
from jax_bqr._backend.sums import LONGEST_REDUCTION
from jax_bqr._common import tolerances
from jax_bqr._common.arrays import abs2, column_norms, identity_like
from jax_bqr._least_squares.elimination import eliminate
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._least_squares.refinement import Refined, checked_squares, is_sensitive, refine
from jax_bqr._least_squares.sweep import sweep
from jax_bqr._operators.operator import Operator
from jax_bqr._operators.program import compiled
from jax_bqr._qr.methods import Auto
from jax_bqr._qr.rank import column_noise
from jax_bqr._qr.routes import unpivoted_qr

# With fewer entries in all, every fit is refined.
_FEWEST_LARGE_ENTRIES = 2**15
# Beyond these, products of blocks beat k steps on vectors.
_MOST_DIRECT_WORK = 2**19
_MOST_NARROW_COLUMNS = 8
# Products of blocks need larger chunks than steps on vectors do.
_SHARED_CACHE_BYTES = 2**20

_DEPENDS_ON_B = BasicSolution(True, True, False, False, False, False)  # type: ignore[arg-type]


@compiled(differentiable=False)
def basic_values(b: Array, design: Design) -> BasicSolution:
    (n, k), r = design.A.shape, b.shape[1]
    design = design._replace(A=sharding.vary_with(design.A, design))
    b = sharding.vary_with(b, design)
    direct = design.B.is_diagonal and sharding.is_local(design.A) and 0 < r <= _MOST_NARROW_COLUMNS
    direct = direct and (k <= _MOST_NARROW_COLUMNS or n * k * k <= _MOST_DIRECT_WORK)
    if not direct:
        return _by_qr(b, design)

    def choose(members: int) -> Callable[..., BasicSolution]:
        large = members > 1 and members * n * k >= _FEWEST_LARGE_ENTRIES
        return _by_sweep if large and k < n else _by_elimination

    usual = functools.partial(batching.by_batch_size, choose)
    return batching.unless_only_first_varies(usual, _by_qr, _DEPENDS_ON_B, b, design)


def _by_elimination(b: Array, design: Design) -> BasicSolution:
    A, roots = design.A, design.root_weights()[:, None]
    tolerance = tolerances.dependence(A.dtype, *A.shape) if design.rcond is None else design.rcond
    whitened, target = (roots * design.on_kept_rows(V) for V in (A, b))
    solution, _ = eliminate(whitened, target, tolerance)
    return _replace(solution, refine(b, design, solution.x, solution.Z))


def _by_sweep(b: Array, design: Design) -> BasicSolution:
    solution, trusted = batching.in_cache_sized_chunks(sweep, b, design)
    return batching.replace_where(~trusted, _by_elimination, solution, b, design)


def _by_qr(b: Array, design: Design) -> BasicSolution:
    A, b, B = design.on_kept_rows(design.A), design.on_kept_rows(b), design.B
    Q, R = unpivoted_qr(A, B, None, Auto(), True)
    norms = column_norms(R)
    noise, tolerance = column_noise(A, B, norms)
    tolerance = tolerance if design.rcond is None else design.rcond
    small, unexplained = eliminate(R, identity_like(R[:, : len(R)]), tolerance, noise)

    along, squares = _project(b, Q, B)
    squares += abs2(unexplained @ along).sum(axis=0)
    solution = small._replace(x=small.x @ along, residual_norms=jnp.sqrt(squares))
    in_range = ((squares > tolerances.smallest_square(A.dtype, len(A))) & (squares < jnp.inf)).all()
    doubtful = ~in_range | is_sensitive(solution, norms, len(A))
    n, r = b.shape

    def choose(members: int) -> Callable[..., Refined]:
        many = members * r > 1 and members * r * n >= _FEWEST_LARGE_ENTRIES
        return _refine_some if many else _refine_all

    first = Refined(solution.x, solution.residual_norms)
    return _replace(
        solution, batching.by_batch_size(choose, doubtful, first, b, design, solution.Z)
    )


def _project(b: Array, Q: Array, B: Operator) -> tuple[Array, Array]:
    """QᴴBb and the squares of the residuals."""
    if B.is_diagonal and len(b) > LONGEST_REDUCTION:
        # A sum in pieces stores its terms, and for a whole batch those need fresh pages.
        return batching.in_cache_sized_chunks(_project_on, b, Q, B(Q), B, cache=_SHARED_CACHE_BYTES)
    return _project_on(b, Q, B(Q), B)


def _project_on(b: Array, Q: Array, BQ: Array, B: Operator) -> tuple[Array, Array]:
    """With b on the left, a batch needs no transposing."""
    along = inner_with_shared(b, BQ).conj()
    rest = (b.T - along @ Q.T).T
    return along.T, checked_squares(rest, B(rest), B)


def _refine_all(_: Array, first: Refined, b: Array, design: Design, Z: Array) -> Refined:
    return refine(b, design, first.x, Z)


def _refine_some(doubtful: Array, first: Refined, b: Array, design: Design, Z: Array) -> Refined:
    return batching.replace_where(doubtful, refine, first, b, design, first.x, Z)


def _replace(solution: BasicSolution, refined: Refined) -> BasicSolution:
    return solution._replace(x=refined.x, residual_norms=refined.residual_norms)
