"""Turns the weights, covariance or precision of `gls` into one `NoiseModel` on the kept rows.

That is a whitening map and then an inner product, of which either may be the identity.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import (
    abs2,
    adjoint,
    diagonal,
    hermitian_part,
    identity_like,
    nan_unless,
    on_diagonal,
    scrambled,
)
from jax_bqr._algebra.triangular import cholesky, upper_inverse
from jax_bqr._backend.sums import inner
from jax_bqr._covariances.causes import Cause
from jax_bqr._covariances.covariance import Covariance, Whitening, keeps_all, on_kept, sum_of_logs
from jax_bqr._operators.operator import Dense, Diagonal, Identity, Operator, Sized


class NoiseModel(NamedTuple):
    """Σ⁻¹ = WᴴBW on the rows in `keep`. `logdet` is that of all of Σ, and zero if unknown."""

    keep: Any
    W: Whitening | None
    B: Operator
    logdet: Array
    valid: Array
    cause: Any  # a `Cause`, if it is not valid

    def whiten(self, V: Array) -> Array:
        """WV. Only where B is zero may that hold NaN from a dropped row."""
        if self.W is None:
            return V if self.B.is_diagonal else on_kept(self.keep, V)
        return self.W.apply(on_kept(self.keep, V))

    def standardize(self, V: Array) -> Array:
        """B^½WV, for a diagonal B."""
        if self.W is not None:
            return self.whiten(V)
        return (
            on_kept(self.keep, V)
            * jnp.sqrt(on_kept(self.keep, self.B.diagonal(V).real, 1))[:, None]
        )

    def solve(self, V: Array) -> Array:
        V = on_kept(self.keep, V)
        return self.B(V) if self.W is None else self.W.solve(V)

    @property
    def by_row(self) -> bool:
        """Whether `standardize` gives one innovation for each row."""
        return self.B.is_diagonal if self.W is None else self.W.by_row


def _whitened(keep: Any, W: Whitening, cause: Any) -> NoiseModel:
    return NoiseModel(keep, W, Identity(), W.logdet, jnp.isfinite(W.logdet), cause)


def from_covariance(covariance: Covariance | Array, keep: Any, dtype: np.dtype[Any]) -> NoiseModel:
    if isinstance(covariance, Covariance):
        W = covariance._checked_whitening(keep, dtype)
        cause = covariance._cause(keep, jnp.finfo(dtype).dtype) if W.cause is None else W.cause
        return _whitened(keep, W, cause)
    covariance = covariance.astype(dtype)
    if covariance.ndim == 1:
        return from_weights(1 / on_kept(keep, covariance, 1), keep)._replace(cause=Cause.VARIANCES)
    if not keeps_all(keep):
        covariance = jnp.where(keep[:, None] & keep, covariance, identity_like(covariance))
    R, Z, valid = _factor(covariance)
    logdet = nan_unless(valid, 2 * sum_of_logs(diagonal(R).real))
    return _whitened(
        keep, Whitening(functools.partial(inner, Z), logdet, by_row=True), Cause.MATRIX
    )


def from_weights(weights: Array, keep: Any) -> NoiseModel:
    weights = on_kept(keep, weights.real)
    keep = weights != 0
    logdet = -sum_of_logs(jnp.where(keep, weights, 1))
    return NoiseModel(keep, None, Diagonal(weights), logdet, jnp.isfinite(logdet), Cause.WEIGHTS)


def has_determinant(B: Operator) -> bool:
    return isinstance(B, Identity | Diagonal | Dense)


def from_precision(B: Operator, keep: Any, logdet: Array | None, like: Array) -> NoiseModel:
    """`logdet` is log det B if the user gave it. Rows where B is zero count as dropped."""
    real, valid = like.real.dtype, jnp.array(True)
    if logdet is None:
        logdet = jnp.zeros((), real)
        match B:
            case Identity():
                B = B if keeps_all(keep) else Diagonal(keep.astype(real))
                return NoiseModel(keep, None, B, jnp.zeros((), real), valid, Cause.NONE)
            case Diagonal(weights):
                return from_weights(weights, keep)._replace(cause=Cause.PRECISION)
            case Dense(matrix):
                return _by_operator(matrix) if keeps_all(keep) else _by_schur(matrix, keep)
    if not keeps_all(keep):
        raise ValueError(
            "mask cannot be exact with a precision that is sparse, a function, or comes with "
            "precision_logdet: deleting rows takes a Schur complement, not a submatrix. Pass "
            "covariance=, a dense precision alone, or the precision of the kept rows."
        )
    if B.rtol:
        return NoiseModel(keep, None, B, -jnp.asarray(logdet, real), valid, Cause.INEXACT)
    B = B if B.is_diagonal else Sized.of(B, like)
    keep = (B.sizes if isinstance(B, Sized) else lax.stop_gradient(B.diagonal(like))) != 0
    return NoiseModel(keep, None, B, -jnp.asarray(logdet, real), valid, Cause.PRECISION)


def _by_operator(matrix: Array) -> NoiseModel:
    """A dense precision, which may be singular, as a function may. Its determinant is then NaN."""
    empty = (matrix == 0).all(axis=0) & (matrix == 0).all(axis=1)
    filled = jnp.where(empty[:, None] | empty, identity_like(matrix), matrix)
    R, _, is_definite = _factor(filled)
    ridge = on_diagonal(filled) * filled * tolerances.indefinite(matrix.dtype)
    is_semidefinite = _factor(lax.stop_gradient(filled + ridge))[2]
    logdet = nan_unless(is_definite, -2 * sum_of_logs(diagonal(R).real))
    return NoiseModel(
        ~empty, None, Dense(matrix), logdet, is_definite | is_semidefinite, Cause.PRECISION
    )


def _by_schur(matrix: Array, keep: Any) -> NoiseModel:
    """With dropped rows ordered first, the Cholesky factor ends in the Schur complement's."""
    empty = (matrix == 0).all(axis=0) & (matrix == 0).all(axis=1)
    keep = keep & ~empty
    order = jnp.argsort(keep)
    matrix = jnp.where(empty[:, None] | empty, identity_like(matrix), matrix)
    R, _, valid = _factor(matrix[order][:, order])
    R = jnp.where(keep[order][:, None], R, identity_like(R))
    logdet = nan_unless(valid, -2 * sum_of_logs(diagonal(R).real))
    return _whitened(keep, Whitening(lambda V: R @ V[order], logdet), Cause.PRECISION)


def _factor(matrix: Array) -> tuple[Array, Array, Array]:
    """R with RᴴR = matrix, R⁻¹, and whether the matrix is Hermitian and numerically definite."""
    deviations = lax.stop_gradient(jnp.sqrt(diagonal(matrix).real))
    scaled = matrix / deviations[:, None] / deviations
    R = cholesky(hermitian_part(scaled))
    Z = upper_inverse(R)

    # Cholesky often succeeds on a singular matrix, so estimate λ_min by inverse iteration.
    probe = inner(Z, scrambled(Z, 1))
    smallest = abs2(probe).sum() / abs2(Z @ probe).sum()
    size, skew = jnp.abs(scaled).sum(axis=0), jnp.abs(scaled - adjoint(scaled))
    definite = smallest > tolerances.singular(R.dtype) * size.max()
    hermitian = skew.max() <= tolerances.asymmetry(R.dtype)
    return R * deviations, Z / deviations[:, None], definite & hermitian
