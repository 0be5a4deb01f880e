"""Solves min ‖Ax − b‖_B for `derivative.py`: makes the triangle, finds its rank, and refines."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import abs2, nonzero
from jax_bqr._backend import lean, sharding
from jax_bqr._backend.batching import Batch, by_batch, in_cache_sized_chunks, replace_where
from jax_bqr._least_squares import route
from jax_bqr._least_squares.inexact import from_euclidean
from jax_bqr._least_squares.problem import BasicSolution, Design
from jax_bqr._least_squares.projection import qr_then_project, qr_then_refine, sweep_then_project
from jax_bqr._least_squares.refinement import Refined, refine
from jax_bqr._least_squares.route import Factoring, Route
from jax_bqr._least_squares.sweep import sweep, unrolled_sweep
from jax_bqr._least_squares.triangle import Triangle, is_final, is_full_rank
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.operator import Identity
from jax_bqr._qr.rank import RoundingErrors, errors_of_norms

_DEPENDS_ON_B = BasicSolution._make(f in ("x", "residual_norms") for f in BasicSolution._fields)


def _sweep_both(b: Array, design: Design) -> Triangle:
    both = design.whitened(jnp.concatenate([design.A.T, b.T]).T)
    return sweep(both, design.A.shape[1]).triangle


_BY_SWEEP: dict[Factoring, Callable[[Array, Design], Triangle]] = {
    Factoring.SWEEP: _sweep_both,
    Factoring.UNROLLED_SWEEP: unrolled_sweep,
    Factoring.SWEEP_THEN_PROJECT: sweep_then_project,
}
_BY_QR = {Factoring.QR_THEN_PROJECT: qr_then_project, Factoring.QR_THEN_REFINE: qr_then_refine}


@compiled(differentiable=False)
def basic_values(b: Array, design: Design) -> BasicSolution:
    # Inside shard_map, every route must give its results the same type.
    design = design._replace(A=sharding.vary_with(design.A, design, b))
    A, B, b = design.A, design.B, sharding.vary_with(b, design)
    if B.rtol:
        return by_batch(_inexact_solver, b, design, varying=_DEPENDS_ON_B)
    problem = route.Problem(len(A), A.shape[1], b.shape[1], B.is_diagonal and B.rows.are_local(A))

    def solver(batch: Batch) -> Callable[..., BasicSolution]:
        return functools.partial(_solve, route.choose(problem, batch))

    return by_batch(solver, b, design, varying=_DEPENDS_ON_B)


def _inexact_solver(batch: Batch) -> Callable[..., BasicSolution]:
    def solve(b: Array, design: Design) -> BasicSolution:
        plain = design._replace(B=Identity())
        problem = route.Problem(
            len(b), plain.A.shape[1], b.shape[1], plain.B.rows.are_local(plain.A)
        )
        return from_euclidean(
            _solve(route.choose(problem, batch), b, plain), b, design, batch.shared
        )

    return solve


@compiled(0, differentiable=False)
def _solve(chosen: Route, b: Array, design: Design) -> BasicSolution:
    if chosen.screened and chosen.factoring in (Factoring.SWEEP, Factoring.UNROLLED_SWEEP):
        unpivoted = functools.partial(_unpivoted, _BY_SWEEP[chosen.factoring])
        solution, final = in_cache_sized_chunks(unpivoted, b, design)
        return replace_where(~final, functools.partial(_solve, route.SINGLE), solution, b, design)

    if chosen.factoring in _BY_QR:
        triangle, errors = _BY_QR[chosen.factoring](b, design)
    else:
        triangle = _BY_SWEEP[chosen.factoring](b, design)
        errors = errors_of_norms(design.A, design.B, triangle.column_norms())
    errors = _with_rcond(errors, design, triangle.column_norms())
    if lean.is_lean() and len(triangle.R) == triangle.R.shape[1]:
        solution = triangle.at_full_rank()
        solution = lean.give_up_where(~is_full_rank(solution, errors), solution)
    else:
        solution = triangle.at_any_rank(errors)
    arguments = b, design, solution.x, solution.Z
    if chosen.screened:
        first = Refined(solution.x, solution.residual_norms)
        refined = replace_where(~is_final(solution, errors, len(b)), refine, first, *arguments)
    else:
        refined = refine(*arguments)
    return solution._replace(x=refined.x, residual_norms=refined.residual_norms)


def _unpivoted(
    make: Callable[[Array, Design], Triangle], b: Array, design: Design
) -> tuple[BasicSolution, Array]:
    triangle = make(b, design)
    solution, norms = triangle.at_full_rank(), jnp.sqrt(abs2(triangle.R).sum(axis=0))
    errors = _with_rcond(errors_of_norms(design.A, design.B, norms), design, norms)
    return solution, is_final(solution, errors, len(b)) & (norms > 0).all()


def _with_rcond(errors: RoundingErrors, design: Design, norms: Array) -> RoundingErrors:
    if design.rcond is None:
        return errors
    return errors._replace(scales=nonzero(norms), tolerance=design.rcond)
