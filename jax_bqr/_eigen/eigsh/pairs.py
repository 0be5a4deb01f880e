"""The eigenpairs that `eigsh` returns: factor, iterate, check. Nothing here is differentiated."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import (
    column_inner,
    column_norms,
    nan_unless,
    nonzero,
    probe_weights,
    sign,
)
from jax_bqr._backend import loops
from jax_bqr._eigen.derivative import Eigenpairs, Shift, anchors
from jax_bqr._eigen.eigsh import massless
from jax_bqr._eigen.eigsh.assessment import Outcome, Run, assess
from jax_bqr._eigen.eigsh.lanczos_basis import Iterated
from jax_bqr._eigen.eigsh.restarted import Goal, basis_size, lanczos_with_restarts
from jax_bqr._eigen.eigsh.shifted import (
    is_stored,
    row_sizes,
    shifted_inverse,
    stored_diagonal,
)
from jax_bqr._eigen.pencil import Balanced, Pencil, balance, diagonal_sizes
from jax_bqr._eigen.residuals import Check, check_pairs
from jax_bqr._gram.passes import gram_passes
from jax_bqr._operators.compiled import compiled
from jax_bqr._operators.operator import Identity, Operator, Stored

# How often the shift may move away from values that swamp the wanted ones.
_MOST_MOVES = 4
# A solve magnifies the errors along a pair whose Ritz value is this many times larger.
_MAGNIFYING = 2
# The residuals, over `tol`, at which a vector needs a solve, and at which a solve has spoiled it.
_POOR_VECTOR, _SPOILED_VECTOR = 16, 64


class Options(NamedTuple):
    k: int
    which: str
    max_iter: int
    has_solve: bool  # the user's, which is then the pencil's preconditioner


class Report(NamedTuple):
    converged: Array
    residual_norms: Array
    iterations: Array


class Solution(NamedTuple):
    pairs: Eigenpairs
    sound: Array
    report: Report
    inverse: Operator | None  # if it was made here
    shift: Shift | None  # that of the inverse, which need not be the one given


class _Refinement(NamedTuple):
    checked: tuple[Array, Array, Check]
    worst: Any  # of the residuals, over what is allowed
    is_poor: Array  # the vectors that are to go through a solve
    is_first: Any


@compiled(0, 1, differentiable=False)
def eigenpairs(
    options: Options,
    for_derivative: bool,
    pencil: Pencil,
    start: Array,
    shift: Array | None,
    tol: Array,
) -> Solution:
    (A, B, given, _), like = pencil, start[:, 0]
    masses, B_is_hermitian = diagonal_sizes(B, like, stored_diagonal(B, like))
    known = row_sizes(A, B, 0 * tol, like) if is_stored(A) and is_stored(B) else None
    stiffnesses, A_is_hermitian = diagonal_sizes(A, like, known)
    valid = A_is_hermitian & B_is_hermitian & ~B.has_invalid_weights(like)
    valid &= (masses > 0).all() if shift is None else True

    start = jnp.where(jnp.isfinite(start), start, 0)
    start /= nonzero(column_norms(jnp.sqrt(masses)[:, None] * start))
    start @= probe_weights(start.shape[1], start.dtype)
    balanced = balance(pencil, masses, stiffnesses, valid, largest=False)
    run = _iterate(options, balanced, masses, start, shift, tol)

    found, inverse = run.found, given if run.inverse is None else run.inverse
    if shift is not None and options.which != "LM":
        run = run._replace(
            found=found._replace(others=massless.by_solve(found.others, inverse, B, masses))
        )
    X, quotients, check = _checked_vectors(options, balanced, run, inverse, masses, tol)
    values, resolution, sound = assess(
        Outcome(balanced, run, quotients, check, tol), options.which, inverse, shift
    )

    units, size = balanced.units, balanced.size
    norms = size * column_norms(check.residuals / units)
    X = X * units * sign(anchors(X * units)).conj()
    order = jnp.argsort(jnp.where((found.X != 0).any(axis=0), values, jnp.inf))
    values, X, resolution, sound, norms = (
        indexing.columns(part, order)
        for part in (values * size, X, resolution * size, sound, norms)
    )
    lightest = jnp.where(masses > 0, masses, masses.max()).min()
    units = jax.lax.rsqrt(jnp.where(masses > 0, masses, lightest))[:, None]
    report = Report(found.complete & sound.all(), norms, found.iterations)
    around = None if shift is None else _around_shift(options, run, masses, order)
    if run.inverse is not None:
        sound, report = _after_freeing(inverse.last_use(for_derivative), X, (sound, report))
    return Solution(Eigenpairs(values, X, resolution, units), sound, report, run.inverse, around)


def _after_freeing(last_use: Operator, X: Array, results: Any) -> Any:
    """An empty solve frees a factor on the host. XLA removes it unless the results depend on it."""
    never = last_use(0 * X[:, :1])[0, 0].real > 0
    return jax.tree.map(lambda x: jnp.where(never, jnp.zeros_like(x), x), results)


def _around_shift(options: Options, run: Run, masses: Array, order: Array) -> Shift:
    if options.which == "LM":
        return Shift(run.shift)
    found = run.found
    is_beyond = (found.other_values[:, None] / nonzero(found.values) > _MAGNIFYING).any(axis=0)
    # Massless rows stand for infinite eigenvalues, which lie beyond all others.
    is_outermost = (is_beyond | (options.which == "SM")) & (masses > 0).all()
    values = run.shift + 1 / nonzero(jnp.nan_to_num(found.other_values))
    return Shift(run.shift, found.others, values, indexing.columns(is_outermost, order))


def _iterate(
    options: Options,
    pencil: Balanced,
    masses: Array,
    start: Array,
    shift: Array | None,
    tol: Array,
) -> Run:
    (A, B, given, _), valid = pencil.given, pencil.hermitian
    typical = pencil.typical_stiffness * pencil.size * (shift is None)
    # Filtering hides the values far from the shift, so it is done only if they are not wanted, or
    # if B has rows of zeros.
    filters = (shift is not None) & ((options.which == "LM") | (masses == 0).any())
    stored = Stored.like(start[:, None] * np.zeros(basis_size(len(start), options.k), tol.dtype), B)

    def run(shift: Array | None, can_move: Any = False) -> Run:
        own, is_valid = None, valid
        if not options.has_solve and shift is not None:
            own, shift = shifted_inverse(A, B, shift, start)
        elif not options.has_solve and not isinstance(B, Identity):
            own, nudged = shifted_inverse(B, Identity(), 0 * tol, start)
            is_valid &= nudged == 0

        def apply(v: Array, Bv: Array) -> Array:
            return nan_unless(is_valid, (own or given)(A(v) if shift is None else Bv))

        goal = Goal(options.k, options.which, tol, options.max_iter, can_move)
        operator = Iterated(apply, stored, masses, shift is not None, typical, filters)
        return Run(lanczos_with_restarts(operator, goal, start), own, shift)

    if shift is None or options.has_solve or options.which not in ("LA", "SA"):
        return run(shift)

    def attempt(last: Run) -> Run:
        found, inverse, moved, _ = run(last.shift + last.found.move, last.attempts < _MOST_MOVES)
        iterations = last.found.iterations + found.iterations
        # An empty solve frees a factor that is given up.
        unused = loops.update_if(found.move != 0, inverse.last_use(), 0 * start)
        found = found._replace(iterations=iterations, X=found.X + unused[:, None])
        return Run(found, inverse, moved, last.attempts + 1)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, shift))
    first = blank._replace(shift=shift, attempts=np.int32(0))
    last: Run = loops.repeat_while(
        lambda r: (r.attempts == 0) | (r.found.move != 0), attempt, first
    )
    return last


def _checked_vectors(
    options: Options, pencil: Balanced, run: Run, inverse: Operator, masses: Array, tol: Array
) -> tuple[Array, Array, Check]:
    """In the pencil's units, with their Rayleigh quotients.

    Lanczos leaves out what B does not see. If that shows in the residuals, one solve restores it.
    """
    found, B = run.found, pencil.given.B

    def checked(X: Array) -> tuple[Array, Array, Check]:
        AX, BX = pencil.A(X), pencil.B(X)
        quotients = column_inner(X, AX)
        return X, quotients, check_pairs(pencil, X, AX, BX, quotients)

    if run.shift is None:
        return checked(found.X / pencil.units)

    def solved(is_poor: Array, _: Array) -> Array:
        # The solve magnifies the errors along pairs nearer the shift, so they are projected out.
        X, live = inverse(B(found.X) / nonzero(found.values)), (found.X != 0).any(axis=0)
        if options.which == "LM":
            return gram_passes(X, B, live).Q
        # Not all of those pairs are known, so a vector that needs no solve keeps its value.
        X = gram_passes(jnp.where(is_poor, X, found.X), B, live, found.others).Q
        direct = massless.by_equilibrium(found.X, X, pencil, masses)
        is_magnified = jnp.nanmax(jnp.abs(found.other_values)) > _MAGNIFYING * jnp.abs(found.values)
        return jnp.where(is_magnified & jnp.isfinite(direct).all(axis=0), direct, X)

    # For pairs far from the shift that solve can do more harm than good. So they are allowed more
    # before it is tried, and the better of the two sets of vectors is kept.
    are_far, offsets = options.which != "LM", run.eigenvalues(found.values, pencil.size)[1]
    relative = _POOR_VECTOR * tol + are_far * tolerances.eigenpair(tol.dtype) / 2

    def refine(last: _Refinement) -> _Refinement:
        solves = last.is_poor.any()
        X = loops.update_if(solves, functools.partial(solved, last.is_poor), found.X)
        new = _, _, check = checked(X / pencil.units)
        excess = jnp.where(found.converged, check.excess, 0)
        rounding = tolerances.ROW_NOISE * check.rounding
        errors = excess / (relative * offsets + rounding)
        # What the solve leaves lies along nearer pairs, so it is as large an error in the vector.
        is_spoiled = are_far & last.is_poor & (excess > _SPOILED_VECTOR * tol * offsets + rounding)
        is_worse = ~last.is_first & ((errors.max() > last.worst) | is_spoiled.any())
        best = loops.select(is_worse, last.checked, new)
        return _Refinement(best, errors.max(), (errors > 1) & ~solves, np.False_)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(checked, found.X))
    is_poor = jnp.full(options.k, (masses == 0).any())
    start = _Refinement(blank, np.zeros((), tol.dtype), is_poor, np.True_)
    return loops.repeat_while(
        lambda last: last.is_first | last.is_poor.any(), refine, start
    ).checked
