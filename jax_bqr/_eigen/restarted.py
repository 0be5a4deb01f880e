"""Thick-restart Lanczos (Wu and Simon) for an operator that is self-adjoint in B's inner product.

One start finds one copy of a multiple eigenvalue. So when the wanted pairs have converged they are
locked, and a new run starts from a random vector, until a run has settled on nothing wanted.
Locking also sets aside values so large that their rounding errors would swamp the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import abs2, hermitian_part, nonzero, on_diagonal
from jax_bqr._algebra.rows import combine
from jax_bqr._backend import lapack, loops, masks, reductions
from jax_bqr._backend.powers import power_of_two
from jax_bqr._gram.schmidt import orthogonalize
from jax_bqr._operators.operator import Operator, Stored

_STEPS_PER_ITERATION = 6


class Problem(NamedTuple):
    apply: Callable[[Array, Array], Array]  # to v, which comes with Bv
    B: Operator
    masses: Array  # about B's diagonal
    is_inverse: bool  # small values then matter as much as large ones
    k: int
    which: str
    tol: Array


class _Basis(NamedTuple):
    """The first `size` vectors of V have the images VH. The first `locked` are eigenvectors."""

    V: Array
    H: Any
    size: Any
    locked: Any
    B_next: Array  # B times vector number `size`
    has_next: Any
    seeds: Any
    seed_norm: Any  # of the first active vector, while all the others descend from it, or zero
    exhausted: Any  # there is no further direction
    valid: Any


class _Ritz(NamedTuple):
    """The locked pairs, then the active ones, then empty slots."""

    values: Any
    vectors: Any
    wanted: Any
    converged: Any


class _State(NamedTuple):
    basis: _Basis
    ritz: _Ritz
    largest: Any  # value so far
    finished: Any
    iterations: Any


class Found(NamedTuple):
    """By falling modulus. Pairs that do not exist are zero."""

    values: Array
    X: Array
    converged: Array
    others: Array  # locked vectors that are not wanted, among zero columns
    complete: Array  # no wanted pair can be missing
    iterations: Array


def lanczos_with_restarts(problem: Problem, start: Array, max_iter: int) -> Found:
    """A `start` of zero stands for a random one."""
    (n,), k, real = start.shape, problem.k, start.real.dtype
    m = min(n, max(2 * k + 12, 32))
    blank = jnp.zeros_like(start)[:, None] * np.zeros(m + 1, real)
    B = Stored.like(blank, problem.B)
    rows, no, zero = B.rows, np.False_, np.int32(0)

    def iterate(last: _State) -> _State:
        stop = jnp.minimum(last.basis.size + _STEPS_PER_ITERATION, m)
        basis = loops.repeat_while(
            lambda b: (b.size < stop) & ~b.exhausted & b.valid,
            lambda b: _step(b, problem, B, start),
            last.basis,
        )
        return _rayleigh_ritz(last._replace(basis=basis), problem, n)

    V, H, flags = rows.store(blank), jnp.zeros((m + 1, m), start.dtype), np.zeros(m, bool)
    basis = _Basis(V, H, zero, zero, V[..., 0, :], no, zero, np.zeros((), real), no, np.True_)
    ritz = _Ritz(np.zeros(m, real), H[:m], flags, flags)
    end = loops.repeat_while(
        lambda s: ~s.finished & s.basis.valid & (s.iterations < max_iter),
        iterate,
        _State(basis, ritz, np.zeros((), real), no, zero),
    )

    values, vectors, wanted, converged = end.ritz
    chosen = (_ranks(jnp.where(wanted, jnp.abs(values), -1))[:, None] == np.arange(k)) & wanted[
        :, None
    ]
    unwanted = ~wanted & (np.arange(m) < end.basis.locked)
    V = end.basis.V[..., :m, :]
    return Found(
        (chosen * values[:, None]).sum(axis=0),
        rows.columns(combine(V, vectors @ chosen.astype(vectors.dtype))),
        (chosen & converged[:, None]).any(axis=0) & end.basis.valid,
        rows.columns(V) * unwanted,
        end.finished & end.basis.valid,
        end.iterations,
    )


def _step(last: _Basis, problem: Problem, B: Stored, start: Array) -> _Basis:
    """One more vector: the image of the last one, or else a new seed."""
    (V, H, j), rows, is_seed = last[:3], B.rows, ~last.has_next
    slot, masses = np.arange(len(H), dtype=np.int32), rows.store(problem.masses)

    def seeded(_: Any) -> tuple[Array, Array]:
        random = problem.B.rows.scrambled(start, 1, stream=10, draw=last.seeds)[:, 0]
        is_given = (last.seeds == 0) & reductions.any_true(start != 0)
        seed = rows.store(jnp.where(is_given, start, random / jnp.sqrt(nonzero(problem.masses))))
        return seed, B(seed)

    v, Bv = loops.update_if(is_seed, seeded, (indexing.vector(V, j), last.B_next))
    w = rows.store(problem.apply(rows.vector(v), rows.vector(Bv)))
    # An inverse clears a seed of B's null space. Any other operator could clear a wanted vector.
    w = jnp.where(masses == 0, 0, w if problem.is_inverse else jnp.where(is_seed, v, w))
    unit = power_of_two(jnp.abs(jnp.sqrt(masses) * w).max())

    # After the three-term recurrence, one pass over the basis usually suffices.
    before = jnp.maximum(j - 1, 0)
    beta = jnp.where(
        is_seed | (j == last.locked), 0, indexing.get(indexing.get(H, j), before).conj()
    )
    w = w / unit - beta / unit * indexing.vector(V, before)
    alpha = jnp.where(is_seed, 0, rows.coefficients(Bv[..., None, :], w)[0])
    target = j + ~is_seed
    new = orthogonalize(w - alpha * v, V, slot < target, B, sure_passes=0)

    terms = (masses * abs2(new.x)).sum()
    found = new.settled & (new.square > tolerances.eps(w.dtype) * terms)
    norm = jnp.where(found, jnp.sqrt(new.square), 0)
    x, Bx = (jnp.where(found, y / norm, 0) for y in (new.x, new.x if new.Bx is None else new.Bx))
    column = unit * (new.along + alpha * (slot == j) + norm * (slot == target)) + beta * (
        slot == before
    )
    H = jnp.where(~is_seed & (slot[:-1] == j), column[:, None], H)
    valid = (new.square >= -tolerances.indefinite(w.dtype) * terms) & (terms < jnp.inf)
    # A given start may be one that B does not see.
    exhausted = is_seed & ~found & (last.seeds > 0)
    V, seeds = indexing.with_vector(V, target, x), last.seeds + is_seed
    seed_norm = jnp.where(is_seed, (j == last.locked) * unit * norm, last.seed_norm)
    return _Basis(V, H, target, last.locked, Bx, found, seeds, seed_norm, exhausted, valid)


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


def _rules_out_more(problem: Problem, values: Array, wanted: Array, weights: Array) -> Array:
    """Whether a random seed would have had to be nearly orthogonal to any further wanted vector.

    Its component along one of value τ, beyond the Ritz values θ, is at most |Σ weights/(τ − θ)|.
    """
    if problem.which == "LM":
        edges = jnp.where(wanted, jnp.abs(values), jnp.inf).min() * np.array([1, -1], values.dtype)
    else:  # the wanted values next to those of this run
        middle = jnp.where(weights != 0, values, -jnp.inf).max()
        sides = np.array(
            {"LA": [1], "SA": [-1], "BE": [1, -1][: problem.k]}[problem.which], values.dtype
        )[:, None]
        beyond = wanted & (sides * (values - middle) > 0)
        edges = sides[:, 0] * jnp.where(beyond, sides * values, jnp.inf).min(axis=1)
    components = jnp.abs(
        jnp.where(weights != 0, weights / (edges[:, None] - values), 0).sum(axis=1)
    )
    typical = jnp.abs(edges) if problem.is_inverse else 1
    return ((components <= tolerances.MISSED_PAIR * typical) & jnp.isfinite(edges)).all()


def _rayleigh_ritz(last: _State, problem: Problem, n: int) -> _State:
    basis, m, eps = last.basis, last.basis.H.shape[1], tolerances.eps(last.basis.H.dtype)
    slot = np.arange(m, dtype=np.int32)
    locked, used = slot < basis.locked, slot < basis.size
    active = used & ~locked

    # Other slots get values beyond either end, so that the active pairs stay between them.
    H = jnp.where(active[:, None] & active, hermitian_part(basis.H[:m]), 0)
    unit = power_of_two(jnp.abs(H).sum(axis=0).max())
    values, vectors = lapack.eigh(H / unit + on_diagonal(H) * jnp.where(locked, -2, 2 * ~used))
    vectors = jnp.where(active[:, None] & active, vectors, on_diagonal(H) & locked)
    values = jnp.where(locked, jnp.diagonal(basis.H).real, active * values * unit)
    couplings = active * (indexing.get(basis.H, basis.size) @ vectors)
    residuals, sizes = jnp.abs(couplings), jnp.abs(values)

    top, reach = (active * sizes).max(), jnp.maximum(problem.tol / eps, 100)
    largest = top if problem.is_inverse else jnp.maximum(top, last.largest)
    allowed = problem.tol * sizes + (0 if problem.is_inverse else eps * largest)
    swamped = active & (sizes * reach < top) & problem.is_inverse
    converged = used & (residuals <= allowed) & ~swamped

    merit: Any = np.int32(m)
    settled: Any = np.True_
    for scores, count in _ends(values, problem.which, problem.k):
        # A locked pair yields only to one that is clearly ahead of it.
        scores = jnp.where(used, scores + 4 * locked * (allowed + 4 * eps * sizes), -jnp.inf)
        ranks = _ranks(scores)
        merit, lead = (
            jnp.minimum(merit, ranks - count),
            jnp.where(ranks < count, scores, jnp.inf).min() - scores,
        )
        is_next = ranks == jnp.where(active, ranks, m).min()
        margins = jnp.where(is_next, tolerances.MISSED_PAIR, 1) * lead
        settled &= (~active | (residuals <= jnp.maximum(margins, allowed))).all()
    wanted = used & (merit < 0)
    if problem.which != "SM":
        weights = basis.seed_norm * indexing.get(vectors, basis.locked).conj() * couplings
        settled |= (basis.seed_norm > 0) & _rules_out_more(problem, values, wanted, weights)

    exhausted = basis.exhausted | (basis.size == n)
    all_found = ~(wanted & ~converged).any() & (exhausted | (wanted.sum() == problem.k))
    finished = all_found & (exhausted | (settled & ~(wanted & active).any()))
    dominant = problem.is_inverse & (sizes > reach * jnp.where(wanted, sizes, jnp.inf).min())
    is_blocked = (wanted & swamped).any() & ~(active & (sizes == top) & ~converged).any()
    locks = ~finished & ((all_found & (wanted & active).any()) | is_blocked)

    # A restart keeps the wanted pairs, and fills half of the remaining room with the next best.
    room, pending = m - basis.locked, (wanted & active).sum(dtype=np.int32)
    next_best = _ranks(jnp.where(active, -merit, -2 * m)) < jnp.minimum(
        (room + pending) // 2, room - 1
    )
    kept = jnp.where(locks, converged & (wanted | dominant), locked | (active & next_best))
    ritz = _Ritz(values, vectors, wanted, converged)

    def restart(old: tuple[_Basis, _Ritz]) -> tuple[_Basis, _Ritz]:
        count, carries = kept.sum(dtype=np.int32), basis.has_next & ~locks
        every = np.arange(m + 1, dtype=np.int32)
        goes_to = kept[:, None] & ((kept * masks.upper(m, m).T).sum(axis=1)[:, None] - 1 == slot)
        moved = _Ritz(
            (goes_to * values[:, None]).sum(axis=0),
            on_diagonal(H).astype(H.dtype),
            *((goes_to & flags[:, None]).any(axis=0) for flags in (wanted, converged)),
        )
        rotation = jnp.pad(vectors @ goes_to.astype(H.dtype), (0, 1))
        rotation += carries & (every[:, None] == basis.size) & (every == count)
        arrow = jnp.where(
            carries & (every[:, None] == count), (goes_to * couplings[:, None]).sum(axis=0), 0
        )
        new = basis._replace(
            V=combine(old[0].V, rotation),
            H=arrow + masks.diagonal(m + 1, m) * moved.values,
            size=count,
            locked=jnp.where(locks, count, basis.locked),
            has_next=carries,
            seed_norm=jnp.zeros_like(basis.seed_norm),
            exhausted=np.False_,
        )
        return new, moved

    basis, ritz = loops.update_if(locks | (~finished & (basis.size == m)), restart, (basis, ritz))
    return _State(basis, ritz, largest, finished, last.iterations + 1)
