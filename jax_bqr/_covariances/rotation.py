"""Whitening I + λM by the eigenvectors of M, with derivatives that never pass through them.

Those are not differentiable where eigenvalues repeat. They are held fixed, and a change in M
enters through the series of (I + F)^-½ and log det(I + F). They go to third order, which the
second derivative of an estimate needs, and a derivative of higher order is NaN.

`Kinship` calls it, and `_estimation/kinship_family.py` reads its `Spectrum`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jax_bqr._algebra import tolerances
from jax_bqr._algebra.arrays import diagonal, hermitian_part, identity_like
from jax_bqr._backend import lapack
from jax_bqr._backend.linear import sparse_jvp, unchanged
from jax_bqr._backend.precision import full_precision
from jax_bqr._backend.sums import sum_rows


class Spectrum(NamedTuple):
    values: Array
    vectors: Array
    valid: Array

    @classmethod
    def of(cls, M: Array, is_graded: bool) -> "Spectrum":
        """Eigenvalues that could be zeros but for the rounding of M count as zero.

        The rows of a graded M differ in size, so that `eigh` would lose its small eigenvalues.
        """
        largest, skew = jnp.abs(M).max(), jnp.abs(M - M.T).max()
        sound = (largest < jnp.inf) & (skew <= tolerances.ROUNDED_KINSHIP * largest)
        M = jnp.where(sound, hermitian_part(M), 0)
        error = tolerances.singular_value_noise(M.dtype, len(M))
        if is_graded:
            values, vectors, sizes = _by_inverse(M)
        else:
            values, vectors = lapack.eigh(M)
            sizes = jnp.abs(values).max()
        slack = tolerances.ROUNDED_KINSHIP * (
            diagonal(M) @ vectors**2 if is_graded else values.mean()
        )
        is_zero = (values > -jnp.abs(slack) - error * sizes) & (values < error * sizes / 8)
        return cls(jnp.where(is_zero, 0, values), vectors, sound)


def _by_inverse(M: Array) -> tuple[Array, Array, Array]:
    """The eigenpairs, and the sizes to which the values' errors are proportional.

    (I + M/c)⁻¹ has M's eigenvectors. With c amid M's diagonal, it resolves both ends alike.
    """
    entries = diagonal(M)
    count = jnp.maximum((entries > 0).sum(), 1).astype(M.dtype)
    middle = jnp.exp(jnp.log(jnp.where(entries > 0, entries, 1)).sum() / count)
    Z = lapack.cholesky_and_inverse(identity_like(M) + M / middle, avoid_threads=False)[1]
    is_definite = jnp.isfinite(Z).all()
    values, vectors = lapack.eigh(jnp.where(is_definite, Z @ Z.T, M))
    inverted = middle * (1 / jnp.maximum(values, tolerances.eps(M.dtype)) - 1)
    sizes = jnp.where(is_definite, 4 * (middle + entries @ vectors**2), jnp.abs(values).max())
    return jnp.where(is_definite, inverted, values), vectors, sizes


def whiten(strength: Array, M: Array, spectrum: Spectrum, V: Array) -> Array:
    """With V on the left, a batch of them is one product."""
    scales = lax.rsqrt(1 + strength * spectrum.values)
    rows = (V.T @ spectrum.vectors.astype(V.dtype)) * scales
    whitened: Array = _moving(_whitened_series, rows, strength, M, spectrum).T
    return whitened


def logdet(strength: Array, M: Array, spectrum: Spectrum) -> Array:
    fixed = sum_rows(jnp.log(1 + strength * spectrum.values))
    moving: Array = _moving(_logdet_series, fixed, strength, M, spectrum)
    return moving


def _whitened_series(rows: Array, strength: Array, M: Array, spectrum: Spectrum) -> Array:
    scales, change = lax.rsqrt(1 + strength * spectrum.values), _change(M, spectrum)
    total = term = rows
    for ratio in (-1 / 2, -3 / 4, -5 / 6):  # of successive binomial coefficients
        term = ratio * strength * ((term * scales) @ change) * scales
        total += term
    return total + nan_from_order(4, change.sum())


def _logdet_series(fixed: Array, strength: Array, M: Array, spectrum: Spectrum) -> Array:
    weights, change = strength / (1 + strength * spectrum.values), _change(M, spectrum)
    F = weights[:, None] * change
    series = diagonal(F).sum() - (F * F.T).sum() / 2 + (F @ F * F.T).sum() / 3
    return fixed + series + nan_from_order(4, change.sum())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def nan_from_order(order: int, x: Array) -> Array:
    """Zero, as are its derivatives below that order."""
    return jnp.full_like(x, 0 if order else jnp.nan)


@nan_from_order.defjvp
def _nan_from_order_jvp(order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = nan_from_order(max(order - 1, 0), *primals)
    return nan_from_order(order, *primals), slope * tangents[0]


def _change(M: Array, spectrum: Spectrum) -> Array:
    return spectrum.vectors.T @ (M - lax.stop_gradient(M)) @ spectrum.vectors


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _moving(series: Callable[..., Array], fixed: Array, *args: Any) -> Array:
    """The series equals its first term, so only a derivative pays for the others."""
    return fixed


@full_precision
def _moving_jvp(series: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    value, tangent = sparse_jvp(series, primals, tangents)
    return value, unchanged(value) if tangent is None else tangent


_moving.defjvp(_moving_jvp, symbolic_zeros=True)
