"""One reflection H = I − 2wwᴴB: the steps that Algorithms 1 and 2 share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._common import tolerances
from jax_bqr._common.arrays import abs2, inner, power_of_two, safe_sqrt, sign
from jax_bqr._householder import rows
from jax_bqr._householder.basis import Basis
from jax_bqr._operators.operator import Operator, scale_rows


class Targets(NamedTuple):
    """A `Basis` with one vector per row."""

    U: Array
    BU: Array
    row_scales: Array
    live: Array

    @classmethod
    def of(cls, basis: Basis) -> "Targets":
        return cls(basis.U.T, basis.BU.T, basis.row_scales, basis.live)

    def first(self, count: int) -> "Targets":
        return Targets(self.U[:count], self.BU[:count], self.row_scales, self.live[:count])

    def split(self, x: Array, count: Array) -> tuple[Array, Array]:
        """The B-components of x along the first `count` targets, and what remains of x."""
        r = jnp.where(jnp.arange(self.live.size) < count, rows.coefficients(self.BU, x), 0)
        return r, x - rows.combine(self.U, r)


class Reflection(NamedTuple):
    """Hx = norm · phase · uᵢ. For a zero x, w = 0 and H = I."""

    w: Array
    Bw: Array
    norm: Array
    phase: Array
    indefinite: Array


def column_scale(x: Array, targets: Targets) -> Array:
    """A power of two by which to divide x, or each of its columns, to keep xᴴBx in range."""
    sizes = jnp.maximum(jnp.abs(x.real), jnp.abs(x.imag)) if jnp.iscomplexobj(x) else jnp.abs(x)
    return power_of_two(scale_rows(targets.row_scales, sizes).max(axis=0))


def reflection(
    x: Array,
    i: Array,
    B: Operator,
    targets: Targets,
    reorthogonalize: bool = True,
    drop_noise: bool = False,
) -> Reflection:
    """The reflection that maps x, B-orthogonal to the earlier targets, onto target i.

    With `drop_noise`, an x whose B norm is lost in rounding errors counts as zero.
    """
    u, Bu = rows.get(targets.U, i), rows.get(targets.BU, i)

    # The paper reorthogonalizes w. As uᵢ needs none, doing it to x is the same projection, and
    # keeps what it removes out of r_ii. An x that it mostly removes was only rounding errors.
    floor: Array | float = tolerances.smallest_square(x.dtype, 1)
    if reorthogonalize:
        overlap, x = targets.split(x, i)
        floor += tolerances.SURVIVING_FRACTION**2 * abs2(overlap).sum()

    # r_ii = ‖x‖_B, from the only product with B.
    Bx = B(x)
    square = inner(x, Bx).real
    noise = lax.stop_gradient(abs2(targets.row_scales * x).sum() if B.cancels else square)
    indefinite = square < -tolerances.indefinite(x.dtype) * noise
    if drop_noise:
        floor += tolerances.eps(x.dtype) * noise
    zero = (jnp.abs(square) <= floor) | ~rows.get(targets.live, i)
    norm = safe_sqrt(jnp.where(zero, 0, jnp.abs(square)))

    # w = x − norm·phase·u, normalised. The phase rules out cancellation in w, in its length,
    # and in Bw, which therefore follows from Bx and Bu.
    along_u = inner(Bu, x)
    phase = -sign(along_u)
    length = jnp.sqrt(jnp.where(zero, 1, 2 * norm * (norm - (phase.conj() * along_u).real)))
    scale = jnp.where(zero, 0, 1 / length)
    w, Bw = (x - norm * phase * u) * scale, (Bx - norm * phase * Bu) * scale
    return Reflection(w, Bw, norm, phase, indefinite)
