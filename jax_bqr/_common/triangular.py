"""Small triangular factors and their inverses, with their derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_bqr._common import lapack
from jax_bqr._common.arrays import adjoint, full_precision, hermitian_part, inner, on_diagonal, sign


@jax.custom_jvp
def upper_inverse(R: Array) -> Array:
    """Z = R⁻¹ with |ZR − I| ≤ k·u·|Z||R|, the side that bounds the residual X − (XZ)R."""
    return lapack.inverse(R)


@upper_inverse.defjvp
@full_precision
def _upper_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    Z = upper_inverse(*primals)
    return Z, -Z @ jnp.triu(tangents[0]) @ Z


@jax.custom_jvp
def cholesky(G: Array) -> Array:
    """The upper triangular R with RᴴR = G, for a Hermitian G. NaN if G is not definite."""
    return lapack.cholesky(G)


@cholesky.defjvp
@full_precision
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    R = cholesky(*primals)
    Z = upper_inverse(R)
    return R, upper_half(adjoint(Z) @ hermitian_part(tangents[0]) @ Z) @ R


def upper_half(S: Array) -> Array:
    """The upper triangular M with a real diagonal and M + Mᴴ = S."""
    return jnp.where(on_diagonal(S), S.real / 2, jnp.triu(S))


def euclidean_factor(A: Array) -> Array:
    """R of a tall A = QR, with a non-negative diagonal. Not differentiable."""
    R = lapack.r_of_qr(A)
    return sign(R.diagonal()).conj()[:, None] * R


@jax.custom_jvp
def euclidean_qr(A: Array) -> tuple[Array, Array]:
    """The thin A = QR, with a real diagonal of either sign. Differentiable unless A is wide."""
    return lapack.qr(A)


@euclidean_qr.defjvp
@full_precision
def _euclidean_qr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    Q, R = euclidean_qr(*primals)
    Y = tangents[0] @ upper_inverse(R)
    M = upper_half(2 * hermitian_part(inner(Q, Y)))
    return (Q, R), (Y - Q @ M, M @ R)
