"""The eigenpairs that `eigsh` returns: factor, iterate, check. Nothing here is differentiated."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    column_inner,
    column_norms,
    nan_unless,
    nonzero,
    probe_weights,
    sign,
)
from jax_bqr._backend import loops, sharding
from jax_bqr._eigen import massless
from jax_bqr._eigen.derivative import Eigenpairs, Shift, anchors
from jax_bqr._eigen.lanczos_basis import Iterated
from jax_bqr._eigen.pencil import Balanced, Pencil, balance, diagonal_sizes
from jax_bqr._eigen.residuals import Check, check_pairs, clearances, is_blurred, is_meaningful
from jax_bqr._eigen.restarted import Found, Goal, basis_size, lanczos_with_restarts
from jax_bqr._eigen.shifted import (
    factor_precision,
    is_stored,
    row_sizes,
    shifted_inverse,
    stored_diagonal,
)
from jax_bqr._gram.passes import gram_passes
from jax_bqr._operators.operator import Identity, Operator, Stored
from jax_bqr._operators.program import compiled

# How often the shift may move away from values that swamp the wanted ones.
_MOST_MOVES = 4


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


class _Run(NamedTuple):
    found: Found
    inverse: Any
    shift: Any
    attempts: Any = np.int32(1)


class _Trip(NamedTuple):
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
    values, resolution, sound = _assess(
        options.which, balanced, run, inverse, quotients, check, shift, tol
    )

    units, size = balanced.units, balanced.size
    norms = size * column_norms(check.residuals / units)
    X = X * units * sign(anchors(X * units)).conj()
    order = jnp.argsort(jnp.where((found.X != 0).any(axis=0), values, jnp.inf))
    values, X, resolution, sound, norms = (
        sharding.take_columns(part, order)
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


def _around_shift(options: Options, run: _Run, masses: Array, order: Array) -> Shift:
    if options.which == "LM":
        return Shift(run.shift)
    found = run.found
    is_beyond = (found.other_values[:, None] / nonzero(found.values) > 2).any(axis=0)
    # Massless rows stand for infinite eigenvalues, which lie beyond all others.
    is_outermost = (is_beyond | (options.which == "SM")) & (masses > 0).all()
    values = run.shift + 1 / nonzero(jnp.nan_to_num(found.other_values))
    return Shift(run.shift, found.others, values, sharding.take_columns(is_outermost, order))


def _iterate(
    options: Options,
    pencil: Balanced,
    masses: Array,
    start: Array,
    shift: Array | None,
    tol: Array,
) -> _Run:
    (A, B, given, _), valid = pencil.given, pencil.hermitian
    typical = pencil.softness * pencil.size * (shift is None)
    # Filtering hides the values far from the shift, so it is done only if they are not wanted, or
    # if B has rows of zeros.
    filters = (shift is not None) & ((options.which == "LM") | (masses == 0).any())
    stored = Stored.like(start[:, None] * np.zeros(basis_size(len(start), options.k), tol.dtype), B)

    def run(shift: Array | None, can_move: Any = False) -> _Run:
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
        return _Run(lanczos_with_restarts(operator, goal, start), own, shift)

    if shift is None or options.has_solve or options.which not in ("LA", "SA"):
        return run(shift)

    def attempt(last: _Run) -> _Run:
        found, inverse, moved, _ = run(last.shift + last.found.move, last.attempts < _MOST_MOVES)
        iterations = last.found.iterations + found.iterations
        # An empty solve frees a factor that is given up.
        unused = loops.update_if(found.move != 0, inverse.last_use(), 0 * start)
        found = found._replace(iterations=iterations, X=found.X + unused[:, None])
        return _Run(found, inverse, moved, last.attempts + 1)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(run, shift))
    first = blank._replace(shift=shift, attempts=np.int32(0))
    last: _Run = loops.repeat_while(
        lambda r: (r.attempts == 0) | (r.found.move != 0), attempt, first
    )
    return last


def _estimates(run: _Run, ritz_values: Array, size: Array) -> tuple[Array, Array]:
    """The eigenvalues that these stand for, and their distances from the shift, over `size`."""
    if run.shift is None:
        return ritz_values / size, jnp.abs(ritz_values) / size
    offsets = 1 / nonzero(ritz_values) / size
    return run.shift / size + offsets, jnp.abs(offsets)


def _checked_vectors(
    options: Options, pencil: Balanced, run: _Run, inverse: Operator, masses: Array, tol: Array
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
        is_magnified = jnp.nanmax(jnp.abs(found.other_values)) > 2 * jnp.abs(found.values)
        return jnp.where(is_magnified & jnp.isfinite(direct).all(axis=0), direct, X)

    # For pairs far from the shift that solve can do more harm than good. So they are allowed more
    # before it is tried, and the better of the two sets of vectors is kept.
    are_far, offsets = options.which != "LM", _estimates(run, found.values, pencil.size)[1]
    relative = 16 * tol + are_far * tolerances.eigenpair(tol.dtype) / 2

    def trip(last: _Trip) -> _Trip:
        solves = last.is_poor.any()
        X = loops.update_if(solves, functools.partial(solved, last.is_poor), found.X)
        new = _, _, check = checked(X / pencil.units)
        excess = jnp.where(found.converged, check.excess, 0)
        errors = excess / (relative * offsets + 4 * check.rounding)
        # What the solve leaves lies along nearer pairs, so it is as large an error in the vector.
        is_spoiled = are_far & last.is_poor & (excess > 64 * tol * offsets + 4 * check.rounding)
        is_worse = ~last.is_first & ((errors.max() > last.worst) | is_spoiled.any())
        best = loops.select(is_worse, last.checked, new)
        return _Trip(best, errors.max(), (errors > 1) & ~solves, np.False_)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(checked, found.X))
    is_poor = jnp.full(options.k, (masses == 0).any())
    start = _Trip(blank, np.zeros((), tol.dtype), is_poor, np.True_)
    return loops.repeat_while(lambda last: last.is_first | last.is_poor.any(), trip, start).checked


def _assess(
    which: str,
    pencil: Balanced,
    run: _Run,
    inverse: Operator,
    quotients: Array,
    check: Check,
    given_shift: Array | None,
    tol: Array,
) -> tuple[Array, Array, Array]:
    """The values, the distance within which each counts as tied, and whether each pair is sound."""
    found, eps = run.found, tolerances.eps(tol.dtype)
    estimates, offsets = _estimates(run, found.values, pencil.size)
    other_values = _estimates(run, found.other_values, pencil.size)[0]
    is_loose = tol > 2 * tolerances.ritz_pair(tol.dtype)  # as for a solve that is itself iterative
    distances = offsets
    if given_shift is not None:  # a shift that has moved away from a pair must not excuse it
        from_given = jnp.minimum(offsets, jnp.abs(estimates - given_shift / pencil.size))
        distances = jnp.where(run.attempts > 1, from_given, offsets)
    allowed = jnp.maximum(100 * tol * is_loose, tolerances.eigenpair(tol.dtype)) * distances
    if run.shift is None:  # Lanczos is then accurate beside the largest value
        largest = jnp.nanmax(jnp.abs(other_values), initial=1)
        allowed += check.rounding + 12 * eps * largest
        # A zero inherits the residuals of the pairs locked before it, which its gap makes harmless.
        gaps = clearances(quotients, other_values, 4 * (check.noise + check.excess))
        allowed += tol * jnp.minimum(gaps, largest)
    else:
        allowed += tolerances.SOLVE_ERROR / tolerances.ROW_NOISE * check.rounding
    # A solve for another shift gives true eigenvectors, but the wrong estimates.
    is_confirmed = check.excess + jnp.abs(quotients - estimates) <= allowed
    # The wanted values may be small beside the iterated operator's largest.
    if which != "LM" and (run.shift is not None or not pencil.given.B.is_diagonal):
        own = tolerances.SOLVE_ERROR * (check.noise + eps * pencil.softness)
        share = tolerances.VISIBLE_MIXING * tol
        if run.shift is None:  # the stiffest row sets the errors, and neighbours may go unseen
            own, share = jnp.maximum(own, 8 * eps * pencil.stiffest), share / 25
        allowed = 3 * tol * offsets + own
        is_confirmed &= is_loose | ~is_blurred(quotients, other_values, check, allowed, share)

    values, noise, resolution = quotients, check.noise, check.rounding
    if run.shift is None:
        gaps = jnp.maximum(jnp.abs(values), gaps)
        noise += check.excess**2 / jnp.maximum(gaps, check.excess + eps**2)
        resolution += check.excess
    gain = factor_precision(inverse, tol.dtype) / eps
    if run.shift is not None and gain < 1:
        # A factor in double precision resolves values relative to their distance from the shift.
        is_nearer = 4 * eps * offsets < noise
        values = jnp.where(is_nearer, estimates, quotients)
        noise = jnp.where(is_nearer, gain * noise + eps * offsets, noise)
        # Even so, a cluster that rounding A could have split is a tie if it stands far apart.
        cluster = jnp.minimum(resolution, eps**0.5 * clearances(values, other_values, resolution))
        resolution = jnp.maximum(cluster, gain * resolution + 4 * eps * jnp.abs(values))
    resolution += (tolerances.ritz_pair(tol.dtype) + tol**2) * offsets * found.spread
    values = jnp.where(found.converged & is_confirmed, values, estimates)
    sound = (
        found.converged & is_confirmed & is_meaningful(pencil, values, other_values, noise, offsets)
    )
    return values, resolution, sound
