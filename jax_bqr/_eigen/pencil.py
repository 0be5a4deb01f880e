"""Rescales Ax = λBx for both solvers, so that B has rows of size one and A has none larger."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import adjoint, nonzero, scrambled
from jax_bqr._backend import loops, reductions
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.reductions import squares
from jax_bqr._backend.sums import inner, quick_inner
from jax_bqr._operators.operator import Identity, Operator

_PROBES = 6
# Each round halves the logarithm of the ratio between the units of coupled unknowns.
_BALANCING_ROUNDS = 10
# Unknowns whose units differ by more than this factor get Jacobi's preconditioner by default.
_MIXED_UNITS = 8


class Pencil(NamedTuple):
    """Ax = λBx on the B-orthogonal complement of Y, whose columns are B-orthonormal or zero."""

    A: Operator
    B: Operator
    preconditioner: Operator
    Y: Array | None


class Balanced(NamedTuple):
    """A pencil whose vectors are x / `units` and whose eigenvalues are λ / `size`.

    `size` is negative when the largest eigenvalues are wanted.
    """

    given: Pencil
    units: Array  # (n, 1)
    size: Array
    typical_stiffness: Array  # a typical Aᵢᵢ/Bᵢᵢ, which a few stiff rows do not raise
    stiffest: Array  # the largest
    hermitian: Array
    scaling: Array  # (n, 1): the preconditioner, if none was given
    Y: Array | None
    BY: Array | None

    def A(self, V: Array) -> Array:
        return self.units * self.given.A(self.units * V) / self.size

    def B(self, V: Array) -> Array:
        return self.units * self.given.B(self.units * V)

    def precondition(self, R: Array) -> Array:
        if isinstance(self.given.preconditioner, Identity):
            return self.scaling * R
        return self.given.preconditioner(R / self.units) / self.units

    def without_reactions(self, R: Array) -> Array:
        """Residuals less the forces that hold the constraints."""
        return R if self.Y is None or self.BY is None else R - self.BY @ inner(self.Y, R)


def balance(
    pencil: Pencil, masses: Array, stiffnesses: Array, hermitian: Array, *, largest: bool
) -> Balanced:
    """`masses` and `stiffnesses` are the `diagonal_sizes` of B and of A."""
    both = (masses != 0) & (stiffnesses != 0)
    ratios = jnp.where(both, stiffnesses / nonzero(masses), 0)
    size = power_of_two(reductions.largest(ratios, axis=0))
    terms = jnp.where(np.array([True, False]), 1, size / nonzero(ratios)[:, None])
    # Take both sums in one reduction, to compile less.
    count, reciprocals = jnp.where(both[:, None], terms, 0).sum(axis=0)
    typical_stiffness = jnp.where(count > 0, count / reciprocals, 1)
    # Rows far stiffer than the rest, such as supports by penalty, are scaled as if massless.
    cap = jnp.minimum(
        power_of_two(typical_stiffness / tolerances.penalty(typical_stiffness.dtype)), 1
    )
    cap = jnp.ones_like(cap) if largest else cap
    size, typical_stiffness = size * cap, typical_stiffness / cap
    masses = jnp.maximum(masses, stiffnesses / size)
    units = 1 / power_of_two(jnp.sqrt(masses) / 2)[:, None]
    Y, BY = (None, None) if pencil.Y is None else (pencil.Y / units, units * pencil.B(pencil.Y))
    jacobi = 1 / nonzero(
        masses if largest else stiffnesses / size + typical_stiffness * masses / 16
    )
    mixed = reductions.largest(units[:, 0], axis=0) > _MIXED_UNITS * units.min()
    scaling = jnp.where(mixed, jacobi[:, None], 1) / units / units
    size = -size if largest else size
    return Balanced(pencil, units, size, typical_stiffness, 1 / cap, hermitian, scaling, Y, BY)


def diagonal_sizes(M: Operator, like: Array, known: Array | None = None) -> tuple[Array, Array]:
    """About |diag(M)|, in whatever units, and whether M appears to be Hermitian.

    Scaling rows and columns by its root gives rows of norm one (Ruiz's iteration, with probes).
    A `known` diagonal needs no iteration.
    """
    if M.is_diagonal:
        entries = M.diagonal(like)
        return jnp.abs(entries), (
            jnp.abs(entries.imag) <= tolerances.asymmetry(like.dtype) * jnp.abs(entries)
        ).all()
    probes = scrambled(like, _PROBES, stream=4)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scales = 1 / jnp.sqrt(nonzero(state[0]))[:, None]
        images = scales * M(scales * probes)
        return nonzero(state[0]) * jnp.abs(images).mean(axis=1), images

    if known is None:
        start = jnp.ones_like(probes[:, 0].real), probes
        sizes, images = loops.fori(0, _BALANCING_ROUNDS, step, start)
    else:
        sizes, images = known, step(known, (known, probes))[1]
    G = quick_inner(probes, images)
    return sizes, squares(G - adjoint(G)) <= tolerances.asymmetry(G.dtype) ** 2 * squares(images)
