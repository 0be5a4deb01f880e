"""The compact WY form H₁H₂⋯Hₖ = I − 2WTWᴴB, with T upper triangular.

The named methods apply their reflections and form Q through it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import indexing
from jax_bqr._algebra.arrays import adjoint, nonzero, on_diagonal, upper_triangle
from jax_bqr._algebra.rows import Rows, combine
from jax_bqr._backend import lapack


class CompactWY(NamedTuple):
    """W and BW hold one vector per row. Unused rows are zero."""

    W: Array
    BW: Array
    T: Array

    @classmethod
    def empty(cls, like: Array) -> "CompactWY":
        k = like.shape[-2]
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((k, k), like.dtype))

    def with_capacity(self, k: int) -> "CompactWY":
        extra = (0, k - len(self.T))
        padding = [(0, 0)] * (self.W.ndim - 2) + [extra, (0, 0)]
        return CompactWY(
            jnp.pad(self.W, padding), jnp.pad(self.BW, padding), jnp.pad(self.T, extra)
        )

    def append(self, i: Array, w: Array, Bw: Array, rows: Rows) -> "CompactWY":
        """Multiply on the right by reflection i, whose w has B norm one or zero."""
        W, BW = indexing.with_vector(self.W, i, w), indexing.with_vector(self.BW, i, Bw)
        here = np.arange(len(self.T)) == i
        column = jnp.where(here, 1, -2 * (self.T @ rows.coefficients(BW, indexing.vector(W, i))))
        return CompactWY(W, BW, jnp.where(here, column[:, None], self.T))

    def apply(self, x: Array, rows: Rows) -> Array:
        """H₁⋯Hₖx."""
        return x - 2 * combine(self.W, self.T @ rows.coefficients(self.BW, x))

    def apply_inverse(self, x: Array, rows: Rows) -> Array:
        """Hₖ⋯H₁x."""
        return x - 2 * combine(self.W, adjoint(self.T) @ rows.coefficients(self.BW, x))

    def accumulate(self, U: Array, phases: Array, rows: Rows, *, half: bool = True) -> Array:
        """The block whose vector i is phaseᵢ times H₁⋯Hᵢuᵢ if `half`, else H₁⋯Hₖuᵢ."""
        overlaps = rows.inner(rows.columns(self.BW), rows.columns(U))
        overlaps = upper_triangle(overlaps) if half else overlaps
        return (U - 2 * combine(self.W, self.T @ overlaps)) * phases[:, None]


def reflect_targets(W: Array, BW: Array, U: Array, rows: Rows, *, half: bool) -> Array:
    """`CompactWY.accumulate` for matrices (n, k), where T is not yet known."""
    T = triangular_factor(rows.inner(BW, W, careful=True), avoid_threads=False)
    overlaps = rows.inner(BW, U)
    return U - W @ (2 * T @ (upper_triangle(overlaps) if half else overlaps))


def triangular_factor(gram: Array, *, avoid_threads: bool = True) -> Array:
    """T from WᴴBW. The columns of W may have any length."""
    inverse = jnp.where(on_diagonal(gram), nonzero(gram.real), 2 * upper_triangle(gram))
    return lapack.inverse(inverse, avoid_threads=avoid_threads)
