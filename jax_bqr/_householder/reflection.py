"""One reflection H = I − 2wwᴴB: the steps that Algorithms 1 and 2 share, numbered as in 1."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import indexing, tolerances
from jax_bqr._algebra.arrays import safe_sqrt, sign
from jax_bqr._algebra.rows import Rows, combine
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.reductions import squares
from jax_bqr._householder.basis import Basis
from jax_bqr._operators.operator import Operator


class Targets(NamedTuple):
    """A `Basis` with one vector per row."""

    U: Array
    BU: Array
    row_scales: Array
    live: Array

    @classmethod
    def of(cls, basis: Basis, rows: Rows) -> "Targets":
        return cls(
            rows.store(basis.U), rows.store(basis.BU), rows.store(basis.row_scales), basis.live
        )

    def first(self, count: int) -> "Targets":
        U, BU = self.U[..., :count, :], self.BU[..., :count, :]
        return Targets(U, BU, self.row_scales, self.live[:count])

    def split(self, x: Array, count: Array, rows: Rows) -> tuple[Array, Array]:
        """The B-components of x along the first `count` targets, and what remains of x."""
        r = jnp.where(np.arange(self.live.size) < count, rows.coefficients(self.BU, x), 0)
        return r, x - combine(self.U, r)


class Reflection(NamedTuple):
    """Hx = norm · phase · uᵢ. For a zero x, w = 0 and H = I."""

    w: Array
    Bw: Array
    w_along_u: Array
    norm: Array
    phase: Array
    indefinite: Array


def safe_scale(x: Array, row_scales: Array, rows: Rows) -> Array:
    """A power of two by which to divide x, or each of its columns, to keep xᴴBx in range."""
    sizes = jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)) if jnp.iscomplexobj(x) else jnp.abs(x)
    return power_of_two(rows.largest((row_scales * sizes).max(axis=0)))


def reflection(
    x: Array,
    i: Array,
    B: Operator,
    targets: Targets,
    *,
    reorthogonalize: bool = True,
    drop_noise: Array | None = None,
) -> Reflection:
    """The reflection that maps x, B-orthogonal to the earlier targets, onto target i.

    Where `drop_noise` is true, an x whose B norm is lost in rounding errors counts as zero.
    """
    u, Bu = indexing.vector(targets.U, i), indexing.vector(targets.BU, i)

    # Line 9 reorthogonalizes w = x − uᵢ against the earlier targets. uᵢ is orthogonal to them, so
    # we do it to x, before taking its norm. If that removes most of x, x counts as zero.
    floor: Array | float = tolerances.smallest_square(x.dtype, 1)
    if reorthogonalize:
        overlap, x = targets.split(x, i, B.rows)
        floor += tolerances.SURVIVING_FRACTION**2 * squares(lax.stop_gradient(overlap))

    # Lines 2 to 4: r_ii = ‖x‖_B, from the only product with B.
    Bx = B(x)
    partners = [Bx, Bu] if B.is_diagonal else [Bx, Bu, targets.row_scales**2 * x]
    products = B.rows.coefficients(jnp.stack(partners, -2), x)
    square, along_u = products[0].real, products[1]
    noise = lax.stop_gradient(square if B.is_diagonal else products[2].real)
    indefinite = square < -tolerances.indefinite(x.dtype) * noise
    if drop_noise is not None:
        floor += drop_noise * tolerances.eps(x.dtype) * noise
    zero = (jnp.abs(square) <= floor) | ~indexing.get(targets.live, i)
    norm = safe_sqrt(jnp.where(zero, 0, jnp.abs(square)))

    # Lines 6 to 10: w = x − norm·phase·u, normalised. The phase rules out cancellation in w, in
    # its length, and in Bw, which therefore follows from Bx and Bu.
    phase = -sign(along_u)
    # ‖x‖² is taken as it was summed, since the square of its root has more rounding errors.
    squared_length = jnp.abs(square) + norm * (norm - 2 * (phase.conj() * along_u).real)
    length = jnp.sqrt(jnp.where(zero, 1, squared_length))
    scale = jnp.where(zero, 0, 1 / length)
    w, Bw = (x - norm * phase * u) * scale, (Bx - norm * phase * Bu) * scale
    return Reflection(w, Bw, (along_u - norm * phase) * scale, norm, phase, indefinite)
