"""The basis of restarted Lanczos, and what `restarted.py` does to it.

An iteration calls `expand`, `rayleigh_ritz` and sometimes `restart`. All arrays have room for m
vectors, and counts say how much of them is in use.

B cannot see a vector's part in its null space, and the recurrence magnifies that part at each step.
On rows where B is zero it is simply cleared. Any other null space needs `_purified`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import abs2, adjoint, hermitian_part, nonzero, on_diagonal
from jax_bqr._algebra.rows import combine
from jax_bqr._backend import lapack, loops, masks, reductions
from jax_bqr._backend.powers import power_of_two
from jax_bqr._gram.schmidt import orthogonalize
from jax_bqr._operators.operator import Stored


class Iterated(NamedTuple):
    """The operator whose eigenpairs are sought: B⁻¹A, or (A − σB)⁻¹B if `is_inverse`."""

    apply: Callable[[Array, Array], Array]  # to v, which comes with Bv
    B: Stored
    masses: Array  # about B's diagonal
    is_inverse: bool
    typical: Any  # a value of B⁻¹A that a few stiff rows do not raise. Zero for an inverse.
    filters_seeds: Any  # whether a seed is multiplied once, which clears it of B's null space


class Basis(NamedTuple):
    """The first `size` vectors of V have the images VH. The first `locked` are eigenvectors.

    The others are active. They descend from a seed: the start, or a random vector.
    """

    V: Array
    H: Any
    size: Any
    locked: Any
    B_next: Array  # B times vector number `size`
    has_next: Any
    seeds: Any  # the number used
    seed_norm: Any  # of the first active vector, while all the others descend from it, or zero
    cancellation: Any  # in vᴴBv, for the next vector
    usual_cancellation: Any  # that of the last seed or purified vector
    age: Any  # the vectors added since that one
    exhausted: Any  # there is no further direction
    valid: Any

    @classmethod
    def empty(cls, blank: Array) -> "Basis":
        """`blank` is a block of m + 1 zero vectors."""
        m, no, zero = blank.shape[-2] - 1, np.False_, np.int32(0)
        H, norm = jnp.zeros((m + 1, m), blank.dtype), np.zeros((), blank.real.dtype)
        return cls(
            blank, H, zero, zero, blank[..., 0, :], no, zero, norm, norm, norm, zero, no, np.True_
        )

    @property
    def is_locked(self) -> Any:
        return np.arange(self.H.shape[1], dtype=np.int32) < self.locked

    @property
    def is_active(self) -> Any:
        return ~self.is_locked & (np.arange(self.H.shape[1], dtype=np.int32) < self.size)


class Ritz(NamedTuple):
    """The locked pairs, then the active ones, then empty slots."""

    values: Any
    vectors: Any  # in the basis
    couplings: Any  # to the next vector. Their moduli are the norms of the residuals.
    skew: Any  # the residuals that are due to errors in the operator, which make H non-Hermitian


def expand(basis: Basis, operator: Iterated, start: Array, steps: int) -> Basis:
    """Add up to `steps` vectors."""
    stop = jnp.minimum(basis.size + steps, basis.H.shape[1])

    def has_room(basis: Basis) -> Any:
        return (basis.size < stop) & ~basis.exhausted & basis.valid

    def add(basis: Basis) -> Basis:
        return _add_vector(basis, operator, start)

    if not operator.is_inverse or operator.B.is_diagonal:  # without a shift, B is definite
        return loops.repeat_while(has_room, add, basis)

    def is_polluted(basis: Basis) -> Any:
        # Purifying costs a vector, so the basis must have gained two.
        limit = tolerances.NULL_GROWTH * basis.usual_cancellation
        return basis.has_next & (basis.age >= 2) & (basis.cancellation > limit)

    basis = loops.repeat_while(lambda b: has_room(b) & ~is_polluted(b), add, basis)
    return loops.update_if(is_polluted(basis), lambda b: _purified(b, operator), basis)


def _purified(basis: Basis, operator: Iterated) -> Basis:
    """One vector fewer, spanning the images of the active ones, which lack B's null space.

    H already holds those images, so this is a QR step with a shift of zero (Meerbergen and Spence).
    """
    slot, rows = np.arange(len(basis.H), dtype=np.int32), operator.B.rows
    is_locked = slot < basis.locked
    images = jnp.where(is_locked[:, None] | basis.is_locked, on_diagonal(basis.H), basis.H)
    rotation = jnp.pad(lapack.qr(images)[0], ((0, 0), (0, 1))) * (slot < basis.size)
    size, V = basis.size - 1, combine(basis.V, rotation)
    H = adjoint(rotation) @ basis.H @ rotation[:-1, :-1] * (slot[:-1] < size)
    v = indexing.vector(V, size)
    cancellation = jnp.maximum((rows.store(operator.masses) * abs2(v)).sum(), 1)
    return basis._replace(
        V=V,
        H=H,
        size=size,
        B_next=operator.B(v),
        seed_norm=jnp.zeros_like(basis.seed_norm),
        cancellation=cancellation,
        usual_cancellation=cancellation,
        age=np.int32(0),
    )


def _add_vector(last: Basis, operator: Iterated, start: Array) -> Basis:
    """The image of the last vector, or else a new seed."""
    (V, H, j), B, is_seed = last[:3], operator.B, ~last.has_next
    rows, slot = B.rows, np.arange(len(H), dtype=np.int32)
    masses = rows.store(operator.masses)

    def seeded(_: Any) -> tuple[Array, Array]:
        random = B.B.rows.scrambled(start, 1, stream=10, draw=last.seeds)[:, 0]
        is_given = (last.seeds == 0) & reductions.any_true(start != 0)
        seed = rows.store(jnp.where(is_given, start, random / jnp.sqrt(nonzero(operator.masses))))
        # Project the seed off the basis first, since the solve amplifies locked directions.
        seed -= combine(V, jnp.where(slot < j, rows.coefficients(V, B(seed)), 0))
        return seed, B(seed)

    v, Bv = loops.update_if(is_seed, seeded, (indexing.vector(V, j), last.B_next))
    w = rows.store(operator.apply(rows.vector(v), rows.vector(Bv)))
    w = jnp.where(masses == 0, 0, jnp.where(is_seed & ~operator.filters_seeds, v, w))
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
    found = new.settled & (new.square > tolerances.SUM_ERROR * tolerances.eps(w.dtype) * terms)
    norm = jnp.where(found, jnp.sqrt(new.square), 0)
    x, Bx = (jnp.where(found, y / norm, 0) for y in (new.x, new.x if new.Bx is None else new.Bx))
    column = unit * (new.along + alpha * (slot == j) + norm * (slot == target))
    H = jnp.where(~is_seed & (slot[:-1] == j), (column + beta * (slot == before))[:, None], H)
    valid = (new.square >= -tolerances.indefinite(w.dtype) * terms) & (terms < jnp.inf)
    # The caller's start may lie in the null space of B.
    exhausted = is_seed & ~found & (last.seeds > 0)
    V, seeds = indexing.with_vector(V, target, x), last.seeds + is_seed
    seed_norm = jnp.where(is_seed, (j == last.locked) * unit * norm, last.seed_norm)
    cancellation = jnp.where(found, jnp.maximum(terms / new.square, 1), 1)
    usual = jnp.where(is_seed, cancellation, last.usual_cancellation)
    pollution = cancellation, usual, (last.age + 1) * ~is_seed
    return Basis(
        V, H, target, last.locked, Bx, found, seeds, seed_norm, *pollution, exhausted, valid
    )


def rayleigh_ritz(basis: Basis) -> Ritz:
    locked, active = basis.is_locked, basis.is_active
    H = jnp.where(active[:, None] & active, basis.H[:-1], 0)
    unit = power_of_two(jnp.abs(H).sum(axis=0).max())
    H /= unit
    # Other slots get values beyond either end, so that the active pairs stay between them.
    padding = on_diagonal(H) * jnp.where(locked, -4, 4 * ~active)
    values, vectors = lapack.eigh(hermitian_part(H) + padding)
    vectors = jnp.where(active[:, None] & active, vectors, on_diagonal(H) & locked)
    values = jnp.where(locked, jnp.diagonal(basis.H).real, active * values * unit)
    skew = unit * jnp.sqrt(reductions.squares((H - adjoint(H)) @ vectors, axis=0))
    return Ritz(values, vectors, active * (indexing.get(basis.H, basis.size) @ vectors), skew)


def restart(basis: Basis, operator: Iterated, ritz: Ritz, kept: Array, locks: Array) -> Basis:
    """Shrink the basis to the `kept` Ritz vectors, in order.

    If `locks`, they are all locked, and a new seed follows. Otherwise the recurrence goes on from
    the same next vector, which is Wu and Simon's thick restart.
    """
    m, count, carries = len(kept), kept.sum(dtype=np.int32), basis.has_next & ~locks
    slot = np.arange(m + 1, dtype=np.int32)
    goes_to = kept[:, None] & ((kept * masks.upper(m, m).T).sum(axis=1)[:, None] - 1 == slot[:m])
    values, couplings = ((goes_to * x[:, None]).sum(axis=0) for x in (ritz.values, ritz.couplings))
    rotation = jnp.pad(ritz.vectors @ goes_to.astype(basis.H.dtype), (0, 1))
    rotation += carries & (slot[:, None] == basis.size) & (slot == count)
    # H holds the vectors' images, so one step of the power method is free. Without it, the error
    # of a locked vector would be magnified by its own large value in later products.
    padded = jnp.pad(values, (0, 1))
    sizes, images = jnp.abs(padded), basis.H @ rotation[:m] / nonzero(padded)
    is_large = (slot >= basis.locked) & (sizes > 64 * operator.typical)
    # A smaller pair takes only the part along the next vector. The rest is magnified noise.
    is_taken = (64 * sizes > (is_large * sizes).max()) | (slot[:, None] == basis.size)
    images = jnp.where(is_large & is_taken, images, rotation)
    rotation = jnp.where(locks, lapack.qr(images)[0] * (slot < count), rotation)
    return basis._replace(
        V=combine(basis.V, rotation),
        H=jnp.where(
            carries & (slot[:, None] == count), couplings, masks.diagonal(m + 1, m) * values
        ),
        size=count,
        locked=jnp.where(locks, count, basis.locked),
        has_next=carries,
        seed_norm=jnp.zeros_like(basis.seed_norm),
        exhausted=np.False_,
    )
