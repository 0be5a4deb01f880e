"""The Cholesky factor of G = YᴴBY, and whether YR⁻¹ will be B-orthonormal to working accuracy.

This is the one Gram pass of both `passes.py` and `_householder/basis.py`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import abs2, adjoint, diagonal, hermitian_part, on_diagonal
from jax_bqr._backend import lapack
from jax_bqr._backend.loops import any_member, repeat_while
from jax_bqr._backend.reductions import squares, total


class GramFactor(NamedTuple):
    """G ≈ RᴴR and Z = R⁻¹. Both are the identity on columns that are not live."""

    R: Array
    Z: Array
    excess: Array  # trace(G⁻¹) − k, for G scaled to a unit diagonal
    skewed: Array  # G is far from Hermitian
    usable: Array  # False if G is indefinite, not finite, or out of range

    @property
    def final(self) -> Array:
        """Whether YZ is B-orthonormal to working accuracy."""
        return self.usable & (self.excess <= tolerances.gram_excess(self.R.shape[0]))

    @property
    def needs_refinement(self) -> Array:
        """Whether the product YZ could leave too large a residual Y − (YZ)R."""
        k = self.R.shape[0]
        return ~(k + self.excess <= tolerances.inverse_growth(k) ** 2)


class _Attempt(NamedTuple):
    R: Any
    Z: Any
    trace: Any  # of the inverse of what was factored, scaled to a unit diagonal
    earlier_trace: Any  # of the attempt before, which tells whether this one was shifted
    count: Any


def factor_gram(
    G: Array,
    n: int,
    live: Array | None = None,
    *,
    caution: float = 1.0,
    avoid_threads: bool = True,
    rtol: float = 0,
) -> GramFactor:
    """Factor a Gram matrix of n-vectors, shifted only if it is too near to singular.

    `caution` multiplies the shift. `avoid_threads` is as in `lapack`, and `rtol` is that of B.
    """
    k, identity = len(G), on_diagonal(G)
    if live is not None:
        G = jnp.where(live[:, None] & live, G, identity.astype(G.dtype))

    # Cholesky's errors follow each column's norm. So G needs no scaling, but its measures do.
    pivots = diagonal(G).real
    lowest, highest = tolerances.gram_range(G.dtype, n)
    norms = jnp.sqrt(jnp.where((pivots >= lowest) & (pivots <= highest), pivots, -1))
    sizes, skews = (abs2(M / (norms[:, None] * norms)) for M in (G, G - adjoint(G)))

    # The shift must exceed the errors in G: those of summing it, which follow its norm, and those
    # of the product with B, of which the skew part is a sample.
    unit = tolerances.gram_shift(G.dtype)
    shift = caution * jnp.sqrt(total(unit**2 * jnp.minimum(sizes, 1) + skews) + 3 * k * unit**2)

    def too_singular(trace: Array) -> Any:
        return ~((trace <= k + tolerances.gram_excess(k)) | (trace * shift <= 1))

    def attempt(last: _Attempt) -> _Attempt:
        shifted = G * (1 + jnp.where(identity & too_singular(last.trace), shift, 0))
        R, Z = lapack.cholesky_and_inverse(hermitian_part(shifted), avoid_threads=avoid_threads)
        return _Attempt(R, Z, squares(norms[:, None] * Z), last.trace, last.count + 1)

    def unfinished(last: _Attempt) -> Any:
        # A batch repeats as one: the members that need no shift get the same factor again.
        return (last.count == 0) | ((last.count == 1) & any_member(too_singular(last.trace)))

    blank, untried = np.zeros(G.shape, G.dtype), np.zeros((), pivots.dtype)
    end = repeat_while(unfinished, attempt, _Attempt(blank, blank, untried, untried, np.int32(0)))
    excess = jnp.where(too_singular(end.earlier_trace), jnp.inf, end.trace - k)
    skewed = shift > caution * tolerances.asymmetry(G.dtype, rtol, k)
    return GramFactor(end.R, end.Z, excess, skewed, jnp.isfinite(end.trace))
