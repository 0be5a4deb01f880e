"""Differentiable Cholesky, QR and triangular inverses, on top of `_backend/lapack.py`.

Covariances, likelihoods and derivative rules call them, since JAX differentiates that code.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_bqr._algebra.arrays import adjoint, hermitian_part, on_diagonal, upper_triangle
from jax_bqr._backend import lapack
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import quick_inner


@jax.custom_jvp
def upper_inverse(R: Array) -> Array:
    """Z = R⁻¹ with |ZR − I| ≤ k·u·|Z||R|, the side that bounds the residual X − (XZ)R."""
    return lapack.inverse(R)


@upper_inverse.defjvp
@full_precision
def _upper_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    Z = upper_inverse(*primals)
    return Z, -Z @ upper_triangle(tangents[0]) @ Z


@jax.custom_jvp
def cholesky(G: Array) -> Array:
    """The upper triangular R with RᴴR = G, for a Hermitian G. NaN if G is not definite."""
    return lapack.cholesky_and_inverse(G)[0]


@cholesky.defjvp
@full_precision
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    R = cholesky(*primals)
    Z = upper_inverse(R)
    return R, upper_half(adjoint(Z) @ hermitian_part(tangents[0]) @ Z) @ R


def upper_half(S: Array) -> Array:
    """The upper triangular M with a real diagonal and M + Mᴴ = S."""
    return jnp.where(on_diagonal(S), S.real / 2, upper_triangle(S))


@jax.custom_jvp
def euclidean_qr(A: Array) -> tuple[Array, Array]:
    """The thin A = QR, with a real diagonal of either sign. Differentiable unless A is wide."""
    return lapack.qr(A)


@euclidean_qr.defjvp
@full_precision
def _euclidean_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    Q, R = euclidean_qr(*primals)
    Y = tangents[0] @ upper_inverse(R)
    M = upper_half(2 * hermitian_part(quick_inner(Q, Y)))
    return (Q, R), (Y - Q @ M, M @ R)
