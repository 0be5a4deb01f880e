"""Helpers on arrays for every layer: norms, triangles, signs, NaN, and fixed random blocks."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_bqr._backend import masks, reductions
from jax_bqr._backend.powers import power_of_two
from jax_bqr._backend.sums import sum_rows

Result = TypeVar("Result")


def array_namespace(*arrays: Any) -> Any:
    """NumPy if they are all on the host, where an operation needs no compiling, and else JAX."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


def adjoint(A: Array) -> Array:
    return A.conj().T


def hermitian_part(A: Array) -> Array:
    return (A + adjoint(A)) / 2


def abs2(x: Array) -> Array:
    """|x|², smooth at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def column_inner(X: Array, Y: Array) -> Array:
    """Re xⱼᴴyⱼ for each pair of columns."""
    return sum_rows((X.conj() * Y).real)


def nonzero(x: Array) -> Array:
    """`x` with its zeros replaced by one, as a divisor."""
    return jnp.where(x == 0, 1, x)


def sign(z: Array) -> Array:
    """z / |z|, with sign(0) = 1."""
    z = nonzero(z)
    return z / jnp.abs(z) if jnp.iscomplexobj(z) else jnp.sign(z)


def column_norms(X: Array) -> Array:
    """Euclidean norms along axis 0, free of overflow, with derivative zero at zero."""
    scale = power_of_two(jnp.abs(X).max(axis=0, initial=0))
    return scale * safe_sqrt(sum_rows(abs2(X / scale)))


def safe_sqrt(x: Array) -> Array:
    """Square root with derivative zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(nonzero(x)))


def on_diagonal(A: Array) -> Any:
    return masks.diagonal(*A.shape[-2:])


def diagonal(A: Array) -> Array:
    """The diagonal as a slice, which fuses with its neighbours."""
    m, k = A.shape
    return lax.slice(A.reshape(-1), (0,), (max(min(m, k) * (k + 1) - k, 0),), (k + 1,))


def upper_triangle(A: Array, offset: int = 0) -> Array:
    return jnp.where(masks.upper(*A.shape, offset=offset), A, 0)


def identity_like(A: Array) -> Array:
    return jnp.add(jnp.zeros_like(A), on_diagonal(A).astype(A.dtype))


def with_real_diagonal(R: Array) -> Array:
    """The upper triangle of R, with rounding errors cleared from its diagonal's phase."""
    return upper_triangle(jnp.where(on_diagonal(R), R.real, R) if jnp.iscomplexobj(R) else R)


def pad_columns(A: Array, width: int) -> Array:
    return jnp.pad(A, ((0, 0), (0, width - A.shape[1])))


def leading_run(flags: Array) -> Array:
    """True up to the first False."""
    position = np.arange(flags.size)
    return reductions.smallest(jnp.where(flags, flags.size, position)) > position


def nan_unless(valid: Array, tree: Result) -> Result:
    """Turn every floating leaf, and its derivative, into NaN where `valid` is False."""

    def spoil(leaf: Any) -> Any:
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        return leaf * array_namespace(valid).where(valid, 1, np.nan).astype(leaf.real.dtype)

    spoiled: Result = jax.tree.map(spoil, tree)
    return spoiled


def scrambled(like: Array, columns: int, stream: int = 0, first_row: Any = 0) -> Array:
    """A fixed pseudo-random block with the rows and dtype of `like`.

    Entries are ±[0.5, 1.5) and hash their own position, so they depend neither on the
    shape nor on JAX's random configuration, and each device makes its own rows.
    Blocks from different streams are unrelated.
    """
    rows = lax.iota(np.uint32, len(like)) + first_row + np.uint32(0x9E3779B9 * (stream + 1) % 2**32)
    bits = _hash(_hash(rows)[:, None] ^ _hash(np.arange(1, columns + 1, dtype=np.uint32) + stream))
    uniform: Array = (bits >> 8).astype(jnp.int32).astype(like.real.dtype) * 2.0**-23 - 1
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5)).astype(like.dtype)


def probe_weights(k: int, dtype: Any) -> Any:
    """Fixed coefficients of order one, with no pattern that data is likely to share."""
    uniform = _hash(np.arange(1, k + 1, dtype=np.uint32)) / 2**31 - 1
    return (uniform + np.sign(uniform) / 2).astype(dtype)


def _hash(bits: Any) -> Any:
    # Multipliers and shifts of MurmurHash3's finalizer.
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(multiplier)
    return bits ^ (bits >> 16)
