"""The triangle of [A b] for many b: `solution.py` factors A once, and projects each b."""

import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import on_diagonal
from jax_bqr._algebra.rows import LOCAL
from jax_bqr._backend import lapack, route
from jax_bqr._backend.batching import in_cache_sized_chunks
from jax_bqr._backend.sums import inner
from jax_bqr._least_squares.problem import Design
from jax_bqr._least_squares.sweep import sweep
from jax_bqr._least_squares.triangle import Triangle
from jax_bqr._operators.operator import Identity
from jax_bqr._qr.algorithms import Need, unpivoted_qr
from jax_bqr._qr.methods import Auto
from jax_bqr._qr.rank import RoundingErrors, column_errors


def sweep_then_project(b: Array, design: Design) -> Triangle:
    """The sweep's k steps on b are one product with Q(I + L)⁻ᴴ, where L is below QᴴQ's diagonal."""
    triangle, Q = sweep(design.whitened(design.A), design.A.shape[1])
    overlaps = LOCAL.inner(Q.T, Q.T)
    dual = Q.T @ lapack.inverse(jnp.where(on_diagonal(overlaps), 1, overlaps))
    plain = design._replace(B=Identity())
    return Triangle(triangle.R, *_project(design.whitened(b), Q.T, dual, plain))


def qr_then_project(b: Array, design: Design) -> tuple[Triangle, RoundingErrors]:
    Q, R, errors = _factored(design)
    return Triangle(R, *_project(design.on_kept_rows(b), Q, design.B(Q), design)), errors


def qr_then_refine(b: Array, design: Design) -> tuple[Triangle, RoundingErrors]:
    """With the fewest products, for few b: B multiplies b and not Q, and the rest is left unknown.

    The refinement that must follow finds its norm.
    """
    Q, R, errors = _factored(design)
    along = inner(Q, design.B(design.on_kept_rows(b)))
    return Triangle(R, along, jnp.zeros_like(along[0].real)), errors


def _factored(design: Design) -> tuple[Array, Array, RoundingErrors]:
    A = design.on_kept_rows(design.A)
    Q, R = unpivoted_qr(A, design.B, None, Auto(), Need.FIT)
    return Q, R, column_errors(A, design.B, Q, R)


def _project(b: Array, Q: Array, dual: Array, design: Design) -> tuple[Array, Array]:
    if design.B.is_diagonal and route.reduction_piece(len(b)):
        # A long sum stores its terms first, which for the whole batch would overflow the cache.
        return in_cache_sized_chunks(_along_and_rest, b, Q, dual, design, of_blocks=True)
    return _along_and_rest(b, Q, dual, design)


def _along_and_rest(b: Array, Q: Array, dual: Array, design: Design) -> tuple[Array, Array]:
    """With b on the left, a batch needs no transposing."""
    along = inner(b, dual).conj()
    rest = (b.T - along @ Q.T).T
    return along.T, jnp.sqrt(design.squares(rest, design.B(rest)))
