"""Thick-restart Lanczos (Wu and Simon) for `eigsh`: which pairs are wanted, and when to stop.

One start finds one copy of a multiple eigenvalue. So when the wanted pairs have converged they are
locked, and a new run starts from a random vector, until a run has settled on nothing wanted.
Locking also sets aside values so large that their rounding errors would swamp the others.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.rows import combine
from jax_bqr._backend import loops, masks
from jax_bqr._eigen.eigsh.lanczos_basis import Basis, Iterated, Ritz, expand, rayleigh_ritz, restart

# The basis has room for 2k vectors and a few more, and for a small k for enough to converge fast.
_SPARE_VECTORS, _SMALLEST_BASIS = 12, 32
# The fewest vectors to add between two small eigenproblems.
_FEWEST_STEPS = 6
# However tight `tol` is, values this many times apart are found in one run.
_LEAST_REACH = 100
# A locked pair yields to an active one that leads by this many times its errors.
_CLEAR_LEAD = 4
# A shift moves only away from values that are this many times nearer to it than the wanted ones.
_WORTH_A_MOVE = 32
# It then goes one part in so many of the way to the nearest wanted value, so that it passes none.
_MOVE_DIVISOR = 8
# The rounding errors of a Ritz value, in units of eps times the largest.
_RITZ_ERROR = 16


class Goal(NamedTuple):
    k: int
    which: str
    tol: Array
    max_iter: int
    can_move: Any = False  # whether the caller can move the shift away from unwanted values


class Found(NamedTuple):
    """The wanted pairs of the iterated operator, by falling modulus. Missing ones are zero."""

    values: Array
    X: Array
    converged: Array
    others: Array  # locked vectors that are not wanted, among zero columns
    other_values: Array  # the Ritz values that are not wanted, among NaN
    spread: Array  # the range of the values that were seen, over each one's modulus, up to one
    complete: Array  # no wanted pair can be missing
    iterations: Array
    move: Array  # if not zero, the run gave up: the shift should move this far, past no eigenvalue


class _RitzStatus(NamedTuple):
    """What is known of each Ritz pair."""

    place: Any  # in the order of preference: negative for the wanted ones
    converged: Any
    swamped: Any  # by the rounding errors of a much larger active value
    settled: Any  # one flag: this run will find nothing more that is wanted


class _Range(NamedTuple):
    """Of the Ritz values that have been active."""

    low: Any
    high: Any


class _State(NamedTuple):
    basis: Basis
    ritz: Ritz
    status: _RitzStatus
    seen: _Range
    finished: Any
    move: Any
    iterations: Any


def lanczos_with_restarts(operator: Iterated, goal: Goal, start: Array) -> Found:
    """A `start` of zero stands for a random one."""
    (n,), real, rows = start.shape, start.real.dtype, operator.B.rows
    m = basis_size(n, goal.k)

    def iterate(last: _State) -> _State:
        # The small eigenproblem costs m³, so a large basis takes more steps between two of them.
        basis = expand(last.basis, operator, start, max(_FEWEST_STEPS, goal.k // 4))
        ritz = rayleigh_ritz(basis)
        seen = _widened(last.seen, ritz.values, basis.is_active)
        status = _status(basis, ritz, seen, goal, operator)
        finished, locks, kept = _plan(basis, ritz, status, goal, n, operator.typical)
        move = last.move
        if goal.can_move is not False:
            locks, move = _move_in_place_of_locking(basis, ritz, status, goal, locks)
        seen = loops.select(locks, unseen, seen)  # errors follow the active values alone
        iterations = last.iterations + 1
        goes_on = ~finished & (move == 0) & (iterations < goal.max_iter)
        restarts = goes_on & (locks | (basis.size == m))
        basis = loops.update_if(
            restarts, lambda old: restart(old, operator, ritz, kept, locks), basis
        )
        return _State(basis, ritz, status, seen, finished, move, iterations)

    basis = Basis.empty(rows.store(jnp.zeros_like(start)[:, None] * np.zeros(m + 1, real)))
    zeros, flags, zero, no = np.zeros(m, real), np.zeros(m, bool), np.zeros((), real), np.False_
    ritz = Ritz(zeros, basis.H[:m], basis.H[m], zeros)
    status, unseen = (
        _RitzStatus(np.zeros(m, np.int32), flags, flags, no),
        _Range(zero + np.inf, zero - np.inf),
    )
    end = loops.repeat_while(
        lambda s: ~s.finished & s.basis.valid & (s.move == 0) & (s.iterations < goal.max_iter),
        iterate,
        _State(basis, ritz, status, unseen, no, zero, np.int32(0)),
    )

    values, place = end.ritz.values, end.status.place
    wanted, V = place < 0, end.basis.V[..., :m, :]
    chosen = wanted[:, None] & (
        _ranks(jnp.where(wanted, jnp.abs(values), -1))[:, None] == np.arange(goal.k)
    )
    found, seen = (chosen * values[:, None]).sum(axis=0), _widened(end.seen, values, wanted)
    return Found(
        found,
        rows.columns(combine(V, end.ritz.vectors @ chosen.astype(V.dtype))),
        (chosen & end.status.converged[:, None]).any(axis=0) & end.basis.valid,
        rows.columns(V) * (~wanted & end.basis.is_locked),
        jnp.where(~wanted & (place < m), values, jnp.nan),
        jnp.fmin((seen.high - seen.low) / jnp.abs(found), 1),
        end.finished & end.basis.valid,
        end.iterations,
        end.move,
    )


def basis_size(n: int, k: int) -> int:
    return min(n, max(2 * k + _SPARE_VECTORS, _SMALLEST_BASIS))


def _widened(seen: _Range, values: Array, active: Array) -> _Range:
    return _Range(
        jnp.minimum(seen.low, jnp.where(active, values, jnp.inf).min()),
        jnp.maximum(seen.high, jnp.where(active, values, -jnp.inf).max()),
    )


def _reach(tol: Array) -> Array:
    """How many times smaller than the largest active value one may be, and still meet `tol`."""
    return jnp.maximum(tol / tolerances.eps(tol.dtype), _LEAST_REACH)


def _status(basis: Basis, ritz: Ritz, seen: _Range, goal: Goal, operator: Iterated) -> _RitzStatus:
    locked, active, eps = basis.is_locked, basis.is_active, tolerances.eps(goal.tol.dtype)
    m, used, is_inverse = len(locked), locked | active, operator.is_inverse
    residuals, sizes = jnp.abs(ritz.couplings), jnp.abs(ritz.values)

    # A constant added to the operator changes no vector, so it must not loosen the tolerance.
    allowed = goal.tol * jnp.minimum(sizes, jnp.maximum(seen.high - seen.low, 0))
    allowed += eps * (sizes if is_inverse else jnp.maximum(jnp.maximum(seen.high, -seen.low), 0))
    # Near a multiple eigenvalue the errors of a solve are large, though harmless. They can keep
    # a full basis from doing better.
    floors = jnp.where((basis.size == m) & is_inverse, ritz.skew, 0)
    is_accurate = residuals <= allowed + floors

    place: Any = np.int32(m)
    settled: Any = np.True_
    for scores, count in _ends(ritz.values, goal.which, goal.k):
        errors = allowed + tolerances.ROW_NOISE * eps * sizes
        scores = jnp.where(used, scores + _CLEAR_LEAD * locked * errors, -jnp.inf)
        ranks = _ranks(scores)
        place = jnp.minimum(place, ranks - count)
        lead = jnp.where(ranks < count, scores, jnp.inf).min() - scores
        is_next = ranks == jnp.where(active, ranks, m).min()
        # No active pair may be able to overtake a wanted one, and the best must be far from it.
        # With only one end to watch, it is enough that the best has converged.
        margins = jnp.where(is_next, tolerances.MISSED_PAIR, 1) * lead
        is_behind = ~active | is_accurate | (residuals <= margins)
        settled &= is_behind.all() | ((goal.which != "LM") & (is_next & is_accurate).any())
    place = jnp.where(used, place, m)
    if goal.which != "SM":
        settled |= _rules_out_more(basis, ritz, place < 0, goal, operator.filters_seeds)

    # Without room to lock the larger values, the pairs are as good as they will get.
    has_room = (locked & (place >= 0)).sum(dtype=np.int32) < (m - goal.k) // 3
    is_small = jnp.maximum(sizes, operator.typical) * _reach(goal.tol) < (active * sizes).max()
    swamped = active & is_small & has_room
    return _RitzStatus(place, used & is_accurate & ~swamped, swamped, settled)


def _plan(
    basis: Basis, ritz: Ritz, status: _RitzStatus, goal: Goal, n: int, typical: Array
) -> tuple[Array, Array, Array]:
    """Whether the search is finished, whether to lock now, and which pairs a restart keeps."""
    active, wanted, converged = basis.is_active, status.place < 0, status.converged
    m, sizes, pending = len(active), jnp.abs(ritz.values), wanted & active

    exhausted = basis.exhausted | (basis.size == n)
    all_found = ~(wanted & ~converged).any() & (exhausted | (wanted.sum() == goal.k))
    finished = all_found & (exhausted | (status.settled & ~pending.any()))
    largest_is_ready = ~(active & (sizes == (active * sizes).max()) & ~converged).any()
    is_blocked = (wanted & status.swamped).any() & largest_is_ready
    locks = ~finished & ((all_found & pending.any()) | is_blocked)
    smallest = jnp.maximum(jnp.where(wanted, sizes, jnp.inf).min(), typical)
    dominant = sizes > _reach(goal.tol) * smallest

    # A restart keeps the wanted pairs, and fills half of the remaining room with the next best.
    room = m - basis.locked
    count = jnp.minimum((room + pending.sum(dtype=np.int32)) // 2, room - 1)
    best = active & (_ranks(jnp.where(active, -status.place, -2 * m)) < count)
    return (
        finished,
        locks,
        jnp.where(locks, converged & (wanted | dominant), basis.is_locked | best),
    )


def _move_in_place_of_locking(
    basis: Basis, ritz: Ritz, status: _RitzStatus, goal: Goal, locks: Array
) -> tuple[Array, Array]:
    """For "LA" and "SA", where values on the other side of the shift swamp the wanted ones.

    There may be too many to lock, as in a large null space. A full basis shows how far away the
    nearest wanted value is at least, and the shift moves a safe part of that way.
    """
    side, sizes = 1 if goal.which == "LA" else -1, jnp.abs(ritz.values)
    reach = jnp.where(status.place < len(sizes), side * ritz.values + jnp.abs(ritz.couplings), 0)
    bound = jnp.where(side * ritz.values > 0, reach, 0).max()
    # With too few values on that side, the wanted ones go on from the far end of the other.
    # The swamping values may count as wanted too, only because they fill the basis.
    wanted = status.place < 0
    bound = jnp.maximum(
        bound, jnp.where(wanted & (_WORTH_A_MOVE * sizes < sizes.max()), sizes, 0).max()
    )
    bound += _RITZ_ERROR * tolerances.eps(sizes.dtype) * sizes.max()
    # Even values too small to swamp the others bring the errors of a nearly singular solve.
    largest_wanted = jnp.maximum(bound, jnp.where(wanted, sizes, 0).max())
    are_dwarfed = tolerances.DWARFING_VALUE * largest_wanted < sizes.max()
    is_needed = are_dwarfed | (wanted & status.swamped).any()
    helps = goal.can_move & is_needed & (_WORTH_A_MOVE * bound < sizes.max())
    is_full = (basis.size == len(sizes)) | basis.exhausted
    return locks & ~helps, jnp.where(helps & is_full, side / (_MOVE_DIVISOR * bound), 0)


def _ranks(scores: Array) -> Any:
    """Zero for the highest. Of equal scores, the earlier comes first."""
    earlier = ~masks.upper(len(scores), len(scores))
    ahead = (scores > scores[:, None]) | ((scores == scores[:, None]) & earlier)
    return ahead.sum(axis=1, dtype=np.int32)


def _ends(values: Array, which: str, k: int) -> list[tuple[Array, int]]:
    """Scores, each with the number of its highest that are wanted."""
    if which == "BE":
        return [(values, k - k // 2), *[(-values, k // 2)][: k - 1]]
    scores = jnp.abs(values) if which[1] == "M" else values
    return [(scores if which[0] == "L" else -scores, k)]


def _rules_out_more(basis: Basis, ritz: Ritz, wanted: Array, goal: Goal, is_filtered: Any) -> Any:
    """Whether a random seed would have had to be nearly orthogonal to any further wanted vector.

    Its component along one of value τ, beyond the Ritz values θ, is at most |Σ weights/(τ − θ)|.
    """
    values = ritz.values
    weights = basis.seed_norm * indexing.get(ritz.vectors, basis.locked).conj() * ritz.couplings
    signs = {"LM": [1, -1], "LA": [1], "SA": [-1], "BE": [1, -1][: goal.k]}[goal.which]
    sides = np.array(signs, values.dtype)
    if goal.which == "LM":
        edges = jnp.where(wanted, jnp.abs(values), jnp.inf).min() * sides
    else:  # the wanted values next to those of this run
        middle = jnp.where(weights != 0, values, -jnp.inf).max()
        beyond = wanted & (sides[:, None] * (values - middle) > 0)
        edges = sides * jnp.where(beyond, sides[:, None] * values, jnp.inf).min(axis=1)
    components = jnp.abs(
        jnp.where(weights != 0, weights / (edges[:, None] - values), 0).sum(axis=1)
    )
    # A filtered seed has been multiplied by the values, which hides those near zero.
    typical = jnp.where(is_filtered, sides * edges, 1)
    is_small = (components <= tolerances.MISSED_PAIR * typical) & jnp.isfinite(edges)
    return (basis.seed_norm > 0) & is_small.all()
